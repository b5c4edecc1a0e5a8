"""The checks that every solver makes on its data, mask and starting point."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import all_finite, as_float, check_finite, is_traced, keep, like
from jaxconv.core.errors import InputError
from jaxconv.operators.convolution import Convolution, conform, promote


def complete_data(A: Convolution, b: Any) -> tuple[Convolution, Array]:
    """For methods that need every sample."""
    b = conform(b, A.shape, "b")
    check_finite(b, "b", "Use tikhonov, cgls, total_variation or deblur, which can mask them.")
    return promote(A, b)


def broadcast(value: Any, name: str, shape: tuple[int, ...], reference: Array) -> Array:
    # A traced mask goes straight to the reference's precision, not by way of float64.
    array = like(value if is_traced(value) else as_float(value, name), reference)
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}. Give it the shape {shape}.") from None


def weighted_data(
    A: Convolution, b: Any, mask: Any, weights: Any
) -> tuple[Convolution, Array, Array | None]:
    """The operator, b with zeros at its unusable samples, and the weights if there are any."""
    if isinstance(b, np.ma.MaskedArray) and mask is None:
        mask = np.ma.getmaskarray(b)
    b = conform(b, A.shape, "b")
    finite = all_finite(b)
    A, b = promote(A, b)
    if finite and mask is None and weights is None:
        return A, b, None
    if weights is not None and not is_traced(weights):
        check_finite(as_float(weights, "weights"), "weights", "Use 0 for a sample to ignore.")
        if np.iscomplexobj(weights) or (np.asarray(weights) < 0).any():
            raise InputError("weights must be real and not negative. Use 0 to ignore a sample.")
    w = broadcast(1 if weights is None else weights, "weights", b.shape, b)
    if mask is not None:
        w = keep(broadcast(mask, "mask", b.shape, b) == 0, w)
    missing = (w > 0) & ~jnp.isfinite(b)
    w = keep(~missing, w)
    if not is_traced(w):
        if not w.any():
            raise InputError("Every sample is NaN or masked. In a mask, true marks a bad sample.")
        if missing.any():
            warnings.warn(f"Masked {missing.sum()} NaN or infinite sample(s).", stacklevel=3)
    return A, keep(w > 0, b), w


def starting_point(A: Convolution, b: Array, x0: Any) -> Array | None:
    if x0 is None:
        return None
    check_finite(as_float(x0, "x0"), "x0", "Leave it out, or replace them.")
    return broadcast(x0, "x0", b.shape[: -A.ndim] + A.input_shape, b).astype(b.dtype)
