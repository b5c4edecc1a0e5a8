"""A user's network, with the weights that it has at this moment."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from jaxconv.core.snapshots import Snapshot, snapshot


def network_now(fn: Callable[..., Any], params: Any, *inputs: jax.ShapeDtypeStruct) -> Snapshot:
    """`fn(params, *inputs)`, or with no params `fn(*inputs)`, for inputs of these shapes."""
    if params is None:
        return snapshot(fn, *inputs)
    if not callable(params):  # A module may branch on its Python numbers. Others are weights.
        params = jax.tree.map(
            lambda p: jax.numpy.asarray(p) if isinstance(p, float | complex) else p, params
        )
    return snapshot(Partial(_with_params, fn, params), *inputs)


def _with_params(fn: Callable[..., Any], params: Any, *inputs: Any) -> Any:
    return fn(params, *inputs)
