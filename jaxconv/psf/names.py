"""PSFs given as text: the seven classic filters, and models such as `gaussian:sigma=2`."""

import inspect
import re
from typing import Any

import numpy as np
from jax import Array

from jaxconv.core.arrays import as_float, check_finite, is_traced
from jaxconv.core.errors import InputError, check_name, unknown_name
from jaxconv.psf.models import MODELS

FILTERS = {
    "BOX": np.ones((3, 3)) / 9,
    "GUS": np.outer([1, 2, 1], [1, 2, 1]) / 16,
    "EDA": np.array([[1, 0, -1], [0, 0, 0], [-1, 0, 1]]),
    "EDB": np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]),
    "EDC": np.array([[-1, -1, -1], [-1, 8, -1], [-1, -1, -1]]),
    "SHP": np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]]),
    "EMB": np.array([[-2, -1, 0], [-1, 1, 1], [0, 1, 2]]),
}


def is_named(text: str) -> bool:
    """Whether the text is meant as a filter or a model, and not as a path."""
    return text.upper() in FILTERS or bool(re.fullmatch(r"[A-Za-z]{2,}(:[^/\\]*)?", text))


def _value(key: str, text: str) -> Any:
    try:
        numbers = [(int if key in ("size", "ndim") else float)(v) for v in text.split("x")]
    except ValueError:
        raise InputError(
            f"Cannot read {key}={text!r}. Write a number, or one per axis as in 1x2."
        ) from None
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def named(text: str, ndim: int | None = None) -> Array:
    """The PSF that a filter's name or a model's text stands for.

    The filters are BOX, GUS, EDA, EDB, EDC, SHP and EMB. A model is `name:key=value,...`, with
    values per axis joined by `x`. `ndim` is the model's rank where the text does not give one.

    >>> jc.psf.named("gaussian:sigma=1x2").shape, jc.psf.named("EMB").shape
    ((9, 17), (3, 3))
    """
    if text.upper() in FILTERS:
        return as_float(FILTERS[text.upper()])
    name, _, rest = (piece.strip() for piece in text.partition(":"))
    if name.lower() not in MODELS:
        raise InputError(unknown_name("PSF", name, [*MODELS, *FILTERS]))
    model = MODELS[name.lower()]
    parameters = inspect.signature(model).parameters
    values = {}
    for item in filter(str.strip, rest.split(",")):
        key, equals, value = (piece.strip() for piece in item.partition("="))
        if not equals or key in values:
            raise InputError(f"Cannot read {text!r}. Give each key once, as in disk:radius=2.5.")
        values[check_name(f"{name} parameter", key, parameters)] = _value(key, value)
    first = next(iter(parameters))
    if first not in values:
        raise InputError(f"The {name} model needs {first}, as in {name}:{first}=2.")
    if not any(isinstance(value, tuple) for value in values.values()):
        values.setdefault("ndim", ndim)
    return model(**values)


def as_psf(psf: Any, ndim: int | None = None) -> Array:
    """A checked PSF, from an array or from text."""
    psf = named(psf, ndim) if isinstance(psf, str) else as_float(psf, "The PSF")
    if psf.ndim == 0 or psf.size == 0:
        raise InputError(f"The PSF is empty (shape {psf.shape}). Give it at least one sample.")
    check_finite(psf, "The PSF", "Replace them, with zero for instance.")
    if not is_traced(psf) and not np.asarray(psf).any():
        raise InputError(
            "The PSF is all zero, so it would erase the data. Check how it was made or read."
        )
    return psf
