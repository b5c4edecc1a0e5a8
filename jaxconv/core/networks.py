"""A user's network, with the weights that it has at this moment."""

from collections.abc import Callable
from typing import Any

import jax

from jaxconv.core.snapshots import Snapshot, snapshot


def network_now(fn: Callable[..., Any], params: Any, *inputs: jax.ShapeDtypeStruct) -> Snapshot:
    """`fn(params, *inputs)`, or with no params `fn(*inputs)`, for inputs of these shapes."""
    return snapshot(fn if params is None else with_params(fn, params), *inputs)


def with_params(fn: Callable[..., Any], params: Any) -> Callable[..., Any]:
    """Bind the first argument. Its arrays and floats are traced, as they are under `jit`.

    A module's Python numbers stay as they are, since it may branch on them.
    """

    def traced(leaf: Any) -> Any:
        is_weight = hasattr(leaf, "__array__") or isinstance(leaf, float | complex)
        return jax.numpy.asarray(leaf) if is_weight else leaf

    given = params if callable(params) else jax.tree.map(traced, params)
    return lambda *inputs: fn(given, *inputs)
