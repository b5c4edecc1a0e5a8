"""Dtype rules, input checks and small array helpers that every layer shares."""

import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.errors import InputError

Shape = tuple[int, ...]
LARGE = 2**15  # From this many samples on, running time matters more than compiling time.
MAX_COUNT = 2**31 - 1  # Steps are counted in int32.
MAX_RECORDED = 10**8  # The most steps of a solver that keeps a residual for each.
EXACT = lax.Precision.HIGHEST  # Accelerators default to TF32 or bfloat16.


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def tensor_values(x: Any, what: str = "The data") -> Any:
    """A PyTorch tensor's values as a NumPy array. Anything else is returned as it is."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_tensor(x):
        return x
    if x.requires_grad and torch.is_grad_enabled():
        raise InputError(
            f"{what} is a tensor that requires a gradient, which would be lost here. "
            "Wrap the call with jaxconv.as_torch, or pass tensor.detach()."
        )
    return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)


def unmasked(x: Any) -> tuple[Any, np.ndarray | None]:
    """The values of data that brings a mask, and that mask if it hides any.

    That is a masked array of NumPy, dask or Astropy, a `CCDData`, or a list of these.
    """
    x = x.compute() if hasattr(x, "dask") else x
    if isinstance(x, list | tuple) and any(map(_has_mask, x)):
        x = np.ma.stack([np.ma.array(unmasked(item)[0], mask=_mask_of(item)) for item in x])
    if not _has_mask(x):
        return x, None
    values = np.asarray(x.unmasked if hasattr(x, "unmasked") else x.data)
    hidden = np.broadcast_to(_mask_of(x), values.shape)
    return values, hidden if hidden.any() else None


def _has_mask(x: Any) -> bool:
    return isinstance(getattr(x, "mask", None), np.ndarray | np.bool_ | bool)


def _mask_of(x: Any) -> np.ndarray:
    return np.asarray(x.mask if _has_mask(x) else False, bool)


def half_dtype(x: Any) -> np.dtype | None:
    """bfloat16 or float16, if x is of that type. Results go back to it from single precision."""
    dtype = getattr(x, "dtype", None)
    return dtype if dtype in (jnp.bfloat16, np.float16) else None


def as_float(x: Any, what: str = "The data") -> Array:
    """Convert to a float or complex array of at least single precision.

    A concrete value stays concrete under `jit`, so that it can still be inspected.
    """
    if isinstance(x, jax.Array) and x.dtype.kind in "fc" and x.dtype.itemsize >= 4:
        return x
    if not isinstance(x, jax.Array):
        x, hidden = unmasked(tensor_values(x, what))
        if hidden is not None:
            raise InputError(
                f"{what} is a masked array, and its mask cannot be used here. Fill the masked "
                "samples, or give it as the data of tikhonov, cgls, minimize or deblur."
            )
        try:
            x = np.asarray(x)
        except jax.errors.TracerArrayConversionError:
            x = jnp.asarray(x)
        except ValueError as error:
            raise InputError(f"{what} must be a rectangular array of numbers.") from error
    if x.dtype.kind in "biu":
        dtype: np.dtype = np.dtype(float)
    elif jnp.issubdtype(x.dtype, jnp.inexact):
        dtype = np.dtype(np.float32) if x.dtype.itemsize < 4 else x.dtype.newbyteorder("=")
    else:
        raise InputError(f"{what} must be an array of numbers, not of {x.dtype}.")
    with jax.ensure_compile_time_eval():
        x = x.astype(
            jax.dtypes.canonicalize_dtype(dtype)
        )  # A copy, so the caller may reuse theirs.
        return x if isinstance(x, jax.Array) else jax.device_put(x)


def real_dtype(x: Any) -> np.dtype:
    return np.finfo(x.dtype).dtype


def epsilon(x: Any) -> float:
    return float(np.finfo(x.dtype).eps)


def like(x: Any, reference: Any) -> Array:
    """Give `x` the precision of `reference`, and keep it real or complex as it is."""
    dtype = real_dtype(reference)
    dtype = np.result_type(dtype, np.complex64) if np.iscomplexobj(x) else dtype
    if isinstance(x, jax.Array) and (is_traced(x) or x.dtype == dtype):
        return x.astype(dtype)
    return jnp.asarray(np.asarray(x, dtype))  # On the host, so that no float64 enters a graph.


def with_precision(tree: Any, reference: Any) -> Any:
    """`like`, for every float or complex leaf of a pytree."""
    return jax.tree.map(lambda leaf: like(leaf, reference) if is_inexact(leaf) else leaf, tree)


def is_inexact(leaf: Any) -> bool:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else type(leaf)
    return jnp.issubdtype(dtype, jnp.inexact)


def _is_on_host(x: Any) -> bool:
    """Whether NumPy can read x in place, or copy it sooner than a reduction would compile."""
    if not isinstance(x, jax.Array):
        return True
    device, *others = x.devices()
    return not others and (device.platform == "cpu" or x.size < LARGE)


def inspected(summary: Callable[[Any, Any], Any], x: Any) -> Any:
    """`summary(numpy or jax.numpy, x)` of a concrete array, computed where the array is."""
    if _is_on_host(x):
        return summary(np, np.asarray(x))
    with jax.ensure_compile_time_eval():
        return jax.device_get(summary(jnp, x))


def all_finite(x: Any) -> bool:
    """False only for a concrete array that holds NaN or infinity."""
    return is_traced(x) or bool(inspected(lambda xp, x: xp.isfinite(x).all(), x))


def check_finite(x: Any, what: str, remedy: str) -> None:
    if not all_finite(x):
        count = inspected(lambda xp, x: (~xp.isfinite(x)).sum(), x)
        raise InputError(f"{what} holds {count} NaN or infinite value(s). {remedy}")


def below_zero(x: Any) -> float | None:
    """The lowest value of a concrete array, if it is further below zero than an FFT's rounding."""
    if x is None or is_traced(x):
        return None
    low, high = inspected(lambda _, x: (x.min(initial=0), x.max(initial=0)), x)
    return float(low) if low < -1e-6 * high else None


def check_real(x: Any, purpose: str) -> None:
    if np.iscomplexobj(x):
        raise InputError(f"{purpose} needs real values. For complex ones use tikhonov or cgls.")


_CONDITIONS = {
    "a number": lambda value: ~np.isnan(value),
    "not negative": lambda value: value >= 0,
    "positive": lambda value: value > 0,
}


def as_parameter(
    value: Any, name: str, condition: str, finite: bool = True, single: bool = False
) -> Any:
    """Check a real parameter, and make it a float or a float array. A traced one passes."""
    if single and np.ndim(value):
        raise InputError(f"{name} must be one number. For several, use jax.vmap.")
    if is_traced(value):
        return value if is_inexact(value) else value.astype(float)
    number = np.asarray(tensor_values(value, name))
    real = number.dtype.kind in "iu" or jnp.issubdtype(number.dtype, jnp.floating)
    if not (real and (_CONDITIONS[condition](number) & (np.isfinite(number) | (not finite))).all()):
        kind = "a finite number" if finite else "a number"
        wanted = kind if condition == "a number" else f"{kind} that is {condition}"
        raise InputError(f"{name} must be {wanted}, not {value}.")
    return as_float(value, name) if number.ndim else float(number)


def check_map(values: Any, name: str, shape: Sequence[int]) -> None:
    """Refuse an array that does not broadcast to this shape of x."""
    sizes = zip(values.shape[::-1], tuple(shape)[::-1], strict=False)
    if values.ndim > len(shape) or any(m not in (1, n) for m, n in sizes):
        raise InputError(
            f"{name} has shape {values.shape}. Give one number, or the shape of x, {tuple(shape)}. "
            "For several numbers, use jax.vmap."
        )


def non_negative(value: Any, name: str, reference: Any) -> Array:
    """Check a scalar parameter, and cast it to the real dtype of `reference`."""
    number = as_parameter(value, name, "not negative", single=True)
    return (
        number.astype(real_dtype(reference))
        if is_traced(number)
        else real_dtype(reference).type(number)
    )


def as_count(value: Any, name: str, most: int = MAX_COUNT) -> int:
    if not isinstance(value, int | np.integer) or value < 0:
        raise InputError(f"{name} must be a static integer that is not negative, not {value}.")
    if value > most:
        raise InputError(f"{name} is {value}, past the limit of {most}. Lower it.")
    return int(value)


def as_shape(value: Any, name: str) -> Shape:
    shape = as_integers(value, name)
    if not shape or min(shape) < 1:
        raise InputError(f"The data is empty ({name} {shape}). Each axis needs a sample.")
    return shape


def as_integers(value: Any, name: str) -> Shape:
    try:
        return tuple(operator.index(v) for v in (value if np.ndim(value) else [value]))
    except TypeError as error:
        raise InputError(f"{name} must be static integers, not {value!r}.") from error


def part(x: Array, start: int, stop: int, axis: int) -> Array:
    return lax.slice_in_dim(x, start, stop, axis=axis % x.ndim)


def pad(x: Array, widths: Sequence[tuple[int, int]]) -> Array:
    """Add zeros to the trailing axes. A negative width crops."""
    config = [(0, 0, 0)] * (x.ndim - len(widths)) + [(low, high, 0) for low, high in widths]
    return lax.pad(x, np.zeros((), x.dtype), config)


def pad_axis(x: Array, low: int, high: int, axis: int) -> Array:
    return pad(x, [(low, high)] + [(0, 0)] * (x.ndim - 1 - axis % x.ndim))


def along(vector: Any, axis: int, x: Array) -> Array:
    """Shape a vector to broadcast along one axis of `x`, in the precision of `x`."""
    shape = [1] * x.ndim
    shape[axis] = -1
    return like(vector, x).reshape(shape)


def lift(a: Array, x: Array) -> Array:
    """Give `a` leading axes of length 1, up to the rank of `x`."""
    return a.reshape((1,) * (x.ndim - a.ndim) + a.shape)


def keep(condition: Array, x: Array) -> Array:
    """`x` where the condition holds, else zero."""
    return jnp.where(condition, x, jnp.zeros((), x.dtype))


def divide(top: Any, bottom: Array) -> Array:
    """`top / bottom`, with a zero value and gradient where `bottom` is zero."""
    valid = bottom != 0
    return keep(valid, top / jnp.where(valid, bottom, jnp.ones((), bottom.dtype)))


def root(x: Array) -> Array:
    """A square root whose gradient at zero is zero."""
    return keep(x != 0, jnp.sqrt(jnp.where(x != 0, x, jnp.ones((), x.dtype))))


def abs2(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def magnitude(x: Array) -> Array:
    """|x|, whose gradient at zero is zero."""
    return keep(x != 0, jnp.abs(x))


def inner(x: Array, y: Array) -> Array:
    return jnp.vdot(x, y, precision=EXACT)


def norm(x: Array) -> Array:
    return root(inner(x, x).real)


def matmul(matrix: Any, x: Array, axis: int) -> Array:
    """Multiply every line of `x` along `axis` by a matrix."""
    axis %= x.ndim
    matrix = like(matrix, x)
    if jnp.iscomplexobj(x) and not jnp.iscomplexobj(matrix):
        return lax.complex(matmul(matrix, x.real, axis), matmul(matrix, x.imag, axis))
    x = x.astype(np.result_type(x.dtype, matrix.dtype))
    matrix = matrix.astype(x.dtype)
    if axis == x.ndim - 1:
        return jnp.tensordot(x, matrix.T, 1, precision=EXACT)
    before, after = math.prod(x.shape[:axis]), math.prod(x.shape[axis + 1 :])
    if before > 1 and len(matrix) <= after:  # Copies of the matrix cost less than two transposes.
        copies = jnp.broadcast_to(matrix, (before, *matrix.shape))
        y = jnp.matmul(copies, x.reshape(before, -1, after), precision=EXACT)
        return y.reshape(*x.shape[:axis], len(matrix), *x.shape[axis + 1 :])
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis), precision=EXACT), 0, axis)


def tensordot(a: Array, b: Array, of_a: Sequence[int], of_b: Sequence[int]) -> Array:
    """As NumPy's. XLA's GPU compiler fails at some sizes if it fuses the transposes in (0.10)."""
    count, length = len(of_a), math.prod(a.shape[axis] for axis in of_a)
    a, b = jnp.moveaxis(a, of_a, range(-count, 0)), jnp.moveaxis(b, of_b, range(count))
    flat = a.reshape(-1, length), b.reshape(length, -1)
    product = jnp.matmul(*lax.optimization_barrier(flat), precision=EXACT)
    return lax.optimization_barrier(product).reshape(*a.shape[:-count], *b.shape[count:])


def fast_size(n: int) -> int:
    """The smallest length 2ᵃ3ᵇ5ᶜ of at least `n`, with b ≤ 7 and c ≤ 5."""
    odd = (3**i * 5**j for i in range(8) for j in range(6))
    return min(m << max(0, math.ceil(n / m) - 1).bit_length() for m in odd)


def shared_size(n: int) -> int:
    """A fast size that more lengths share, where compiling takes longer than solving."""
    return 16 * fast_size(-(-n // 16)) if 256 < n < 1024 else fast_size(n)
