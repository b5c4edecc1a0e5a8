"""The check on a key of `jax.random` that is given in the place of a seed."""

import jax
import numpy as np
from jax import Array

from jaxconv.core.errors import InputError


def check_key(key: Array | None, seed: object) -> None:
    """Refuse what is not one key, and a key beside a seed."""
    if key is None:
        return
    is_typed = isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    is_raw = getattr(key, "dtype", None) == np.uint32
    if not (is_typed or is_raw) or key.ndim != is_raw:
        raise InputError("key must be one key, as from jax.random.key(0). For several, use vmap.")
    if seed:
        raise InputError("Give a seed or a key, and not both.")
