"""A fence against fusion, which only a CPU's program gets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import LARGE
from jaxconv.kernels.primitive import Arrays, Operation


class _Fence(Operation):
    """On a CPU, XLA fuses across an optimisation barrier, but not into or out of a branch.

    Other devices get the plain call, because a GPU waits for the host at every branch.
    """

    def define(self, static: Callable[..., Array], *arrays: Array) -> Arrays:
        return [static(*arrays)]

    def define_for_cpu(self, static: Callable[..., Array], *arrays: Array) -> Arrays:
        always = lax.optimization_barrier(jnp.ones((), bool))
        result = jax.eval_shape(static, *arrays)
        return [lax.cond(always, static, lambda *_: lax.full_like(result, 0), *arrays)]


_fence = _Fence("fence")


def fenced(function: Callable[..., Array], x: Array, *others: Array) -> Array:
    """Call a function, and keep a CPU from fusing it with its neighbours if x is large.

    The function must take every traced array as an argument.
    """
    if x.size < LARGE:
        return function(x, *others)
    return _fence(jax.jit(function), x, *others)[0]
