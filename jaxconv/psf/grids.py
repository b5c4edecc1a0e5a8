"""What the PSF models share: checking their parameters, and laying out their samples."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, as_float, as_integers, is_traced
from jaxconv.core.errors import InputError
from jaxconv.psf.limits import Within, check_psf_size

Size = int | Sequence[int] | Within | None

_PER_AXIS = ("sigma", "spacing")
_MAY_BE_ZERO = ("depth", "obstruction")


def namespace(*arrays: Any) -> Any:
    """NumPy for concrete parameters, because JAX would compile each operation on its own."""
    return jnp if any(map(is_traced, arrays)) else np


def matrix_product(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def parameters(size: Size, per_axis: Collection[str] = _PER_AXIS, **values: Any) -> list[Array]:
    """Check the parameters, and give them one dtype: that of the arrays among them."""
    arrays: list[Any] = []
    for name, value in values.items():
        array = as_float(value, name)
        if not is_traced(array):
            array = _in_range(name, np.asarray(array), value)
        elif size is None or isinstance(size, Within):
            raise InputError(f"{name} is traced, so the PSF's size cannot follow. Pass size=.")
        if array.ndim > (1 if name in per_axis else 0) or array.size == 0:
            raise InputError(f"{name} must be one number, not {value}.")
        arrays.append(array)
    given = [a.dtype for a, v in zip(arrays, values.values(), strict=True) if hasattr(v, "dtype")]
    return [array.astype(np.result_type(*given or [arrays[0].dtype])) for array in arrays]


def _in_range(name: str, array: np.ndarray, given: Any) -> Any:
    if name == "angle":
        valid, wanted = np.isfinite(array), "finite"
    elif name in _MAY_BE_ZERO:
        valid, wanted = np.isfinite(array) & (array >= 0), "finite and not negative"
    else:
        valid, wanted = np.isfinite(array) & (array > 0), "positive and finite"
    if np.iscomplexobj(array) or not valid.all():
        raise InputError(f"{name} must be {wanted}, not {given}.")
    return array


def one_of(model: str, **widths: Any) -> tuple[str, Any]:
    """The name and value of the one width that was given, of several ways to give it."""
    given = [(name, value) for name, value in widths.items() if value is not None]
    if len(given) != 1:
        raise InputError(
            f"The {model} model needs {' or '.join(widths)}, and only one of them, as in "
            f"{model}:{next(iter(widths))}=2."
        )
    return given[0]


def psf_shape(
    size: Size, reach: Callable[[], Any], ndim: int | None, *, long_tail: bool = False
) -> Shape:
    """`size` as a checked shape. By default the PSF extends `reach()` from its centre.

    A `long_tail` is cut where it could no longer join two samples of the data.
    """
    if size is not None and not isinstance(size, Within):
        shape = as_integers(size, "size")
        if np.ndim(size) == 0:
            shape *= ndim or 2
        if len(shape) != (ndim or len(shape)) or not shape or min(shape) < 1:
            raise InputError(
                f"size must be {ndim or 'some'} positive integers, or one, not {size}."
            )
        check_psf_size(shape)
        return shape
    with np.errstate(over="ignore"):
        half = np.ceil(np.asarray(reach(), float))  # As floats, which cannot wrap around.
    if half.ndim == 0:
        if ndim is not None and not 0 < ndim <= 32:
            raise InputError(f"ndim must be a small positive integer, not {ndim}.")
        half = np.full(ndim or 2, half)
    if size is not None and long_tail and len(size.shape) >= len(half):
        half = np.minimum(half, np.array(size.shape[-len(half) :]) - 1)
    check_psf_size(list(2 * half + 1), size.shape if size else None)
    return tuple(int(2 * n + 1) for n in half)


def offsets(shape: Shape, like: Array) -> list[Array]:
    """Each axis's distances from the centre, shaped to broadcast."""
    lines = [np.arange(n, dtype=like.dtype) - n // 2 for n in shape]
    return [*np.meshgrid(*lines, indexing="ij", sparse=True)]


def squared_distance(shape: Shape, like: Array) -> Any:
    return sum(line**2 for line in offsets(shape, like))


def unit_sum(psf: Array) -> Array:
    return as_float(psf / psf.sum())
