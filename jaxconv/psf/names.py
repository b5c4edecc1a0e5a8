"""PSFs given as text: the seven classic filters, and models such as `gaussian:sigma=2`."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, as_float, check_finite, is_traced
from jaxconv.core.errors import InputError, check_name, unknown_name
from jaxconv.psf.families import rotation, shake, speckle
from jaxconv.psf.limits import Within, check_psf_size
from jaxconv.psf.lines import lorentzian, voigt
from jaxconv.psf.models import box, disk, gaussian, moffat, motion
from jaxconv.psf.optics import MICROSCOPES, airy
from jaxconv.psf.pupil import zernike
from jaxconv.psf.units import Quantity, in_micrometres, in_samples, read_quantity

MODELS: dict[str, Any] = {
    model.__name__: model for model in (gaussian, disk, motion, moffat, airy, lorentzian, voigt)
} | MICROSCOPES
FAMILIES: dict[str, Any] = {model.__name__: model for model in (shake, speckle, rotation)}
# Only those of MODELS have parameters to fit.
_NAMED: dict[str, Any] = MODELS | FAMILIES | {"box": box, "zernike": zernike}
ESTIMATED = ("auto", "shake", "stars", "beads")  # Names that need the data, and have no model.
EXAMPLES = {"na": 1.4, "wavelength": 0.52, "index": 1.515, "spacing": "0.2x0.08x0.08"}
EXAMPLES |= {"excitation": 0.92, "thickness": 4}
_WIDTHS = ("sigma", "fwhm", "radius", "length", "gamma")  # In samples, unless they have a unit.
_LENGTHS = ("wavelength", "excitation", "spacing", "depth", "thickness")  # In µm by default.
_COUNTS = ("size", "ndim", "oversample", "seed", "grid", "shape")

FILTERS = {
    "BOX": np.ones((3, 3)) / 9,
    "GUS": np.outer([1, 2, 1], [1, 2, 1]) / 16,
    "EDA": np.array([[1, 0, -1], [0, 0, 0], [-1, 0, 1]]),
    "EDB": np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]),
    "EDC": np.array([[-1, -1, -1], [-1, 8, -1], [-1, -1, -1]]),
    "SHP": np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]]),
    "EMB": np.array([[-2, -1, 0], [-1, 1, 1], [0, 1, 2]]),
}


def model_name(text: str) -> str:
    """What stands before a model's parameters, spelt as in `MODELS`."""
    return text.partition(":")[0].strip().lower().replace("-", "_")


def is_named(text: str) -> bool:
    """Whether the text is meant as a filter or a model, and not as a path."""
    known = text.upper() in FILTERS or model_name(text) in MODELS
    return known or bool(re.fullmatch(r"[A-Za-z]{2,}(:[^/\\]*)?", text))


def parse(text: str) -> tuple[str, dict[str, Quantity]]:
    """The model's name, and its parameters as written, from `name:key=value,...`."""
    name, _, rest = (piece.strip() for piece in text.partition(":"))
    if model_name(text) not in _NAMED:
        raise InputError(unknown_name("PSF", name, dict.fromkeys([*_NAMED, *FILTERS, *ESTIMATED])))
    known, given = dict(inspect.signature(_NAMED[model_name(text)]).parameters), {}
    known.pop("key", None)  # A text gives a seed.
    for item in filter(str.strip, rest.split(",")):
        key, equals, value = (piece.strip() for piece in item.partition("="))
        if not equals or key in given:
            raise InputError(f"Cannot read {text!r}. Give each key once, as in disk:radius=2.5.")
        given[check_name(f"{name} parameter", key, known)] = read_quantity(key, value)
    return model_name(text), given


def family_members(text: str, count: int, disjoint: bool = False) -> list[str]:
    """The texts of so many members of a seeded family. There are none if it is no family.

    They start at the text's seed or, to share none with those of other seeds, at `count` times it.
    """
    name, colon, rest = text.partition(":")
    if not colon or name.strip().lower() not in FAMILIES:
        return []
    given = parse(text)[1]
    first = _argument("seed", given["seed"], 1, None) if "seed" in given else 0
    first *= count if disjoint else 1
    others = [
        item for item in rest.split(",") if item.partition("=")[0].strip() not in ("", "seed")
    ]
    return [f"{name}:{','.join([*others, f'seed={first + i}'])}" for i in range(count)]


def _argument(key: str, given: Quantity, ndim: int, spacing: Quantity | None) -> Any:
    """A parameter as its model takes it."""
    values: tuple[float, ...] = given.values
    if key in _LENGTHS:
        values = in_micrometres(key, given)
    elif key in _WIDTHS and given.unit not in ("", "px"):
        samples = in_samples(key, given, spacing, len(values) if len(values) > 1 else ndim)
        round_pixels = len(values) == 1 and np.allclose(samples, samples[0], rtol=0.01, atol=0)
        values = tuple(map(float, [samples.mean()] if round_pixels else samples))
    elif given.unit and (key, given.unit) != ("angle", "deg") and key not in _WIDTHS:
        raise InputError(f"{key} takes no unit. Leave out {given.unit}.")
    if key in _COUNTS:
        if not all(value.is_integer() for value in values):
            raise InputError(f"Cannot read {key}: it takes whole numbers.")
        values = tuple(map(int, values))
    if len(values) > 1 and key in _COUNTS and key not in ("size", "grid", "shape"):
        raise InputError(f"{key} must be one number, not {len(values)}.")
    return values[0] if len(values) == 1 else values


def build(
    name: str,
    given: Mapping[str, Quantity],
    ndim: int | None = None,
    data_shape: Shape | None = None,
    spacing: Quantity | None = None,
) -> Array:
    """A model's PSF. `spacing` converts widths that have a unit, and `data_shape` limits it."""
    signature = inspect.signature(_NAMED[name]).parameters
    if "shape" in signature and data_shape is not None:
        given = {"shape": Quantity(tuple(map(float, data_shape[-2:]))), **given}
    missing = [k for k, p in signature.items() if p.default is p.empty and k not in given]
    if missing:
        example = ",".join(f"{key}={EXAMPLES.get(key, 2)}" for key in missing)
        raise InputError(f"The {name} model needs {', '.join(missing)}, as in {name}:{example}.")
    rank = _argument("ndim", given["ndim"], 1, None) if "ndim" in given else ndim or 2
    values = {key: _argument(key, value, rank, spacing) for key, value in given.items()}
    if "ndim" in signature and not any(isinstance(value, tuple) for value in values.values()):
        values.setdefault("ndim", ndim)
    if data_shape is not None and (size := values.get("size")) is not None:
        check_psf_size(size if np.ndim(size) else [size] * min(rank, 32), data_shape)
    elif data_shape is not None and name in MODELS:
        values["size"] = Within(data_shape)
    return _NAMED[name](**values)


def named(text: str, ndim: int | None = None) -> Array:
    """The PSF that a filter's name or a model's text stands for.

    Args:
        text: BOX, GUS, EDA, EDB, EDC, SHP or EMB, or a model as `name:key=value,...`, with values
            per axis joined by `x`.
        ndim: The model's rank, where the text does not give one.

    Returns:
        The filter as it is, or the model with a sum of 1.

    >>> jc.psf.named("gaussian:sigma=1x2").shape, jc.psf.named("EMB").shape
    ((9, 17), (3, 3))
    """
    return as_psf(str(text), ndim)


def _from_text(text: str, ndim: int | None, data_shape: Shape | None) -> Array:
    if text.upper() in FILTERS:
        return as_float(FILTERS[text.upper()])
    if text.lower() in ESTIMATED:
        raise InputError(
            f"The PSF {text!r} is estimated from blurred data, which only deblur and estimate_psf "
            "do. Here, give an array, a file or a model such as gaussian:sigma=2."
        )
    return build(*parse(text), ndim, data_shape)


def as_psf(psf: Any, ndim: int | None = None, data_shape: Shape | None = None) -> Array:
    """A checked PSF, from an array or from text. `data_shape` limits the size of a model."""
    psf = _from_text(psf, ndim, data_shape) if isinstance(psf, str) else as_float(psf, "The PSF")
    if psf.ndim == 0 or psf.size == 0:
        raise InputError(f"The PSF is empty (shape {psf.shape}). Give it at least one sample.")
    check_finite(psf, "The PSF", "Replace them, with zero for instance.")
    if not is_traced(psf) and not np.asarray(psf).any():
        raise InputError(
            "The PSF is all zero, so it would erase the data. Check how it was made or read."
        )
    return psf
