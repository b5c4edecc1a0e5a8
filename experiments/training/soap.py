"""SOAP (Vyas et al., 2024) as an optax transformation: Adam in the eigenbasis of the gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_MOMENTUM, _MEMORY, _BASIS_MEMORY = 0.93, 0.99, 0.995


class _Matrices(NamedTuple):
    mean: Array
    square: Array  # In the eigenbasis.
    covariances: tuple[Array, Array]  # Of the gradient's rows, and of its columns,
    bases: tuple[Array, Array]  # and their eigenvectors.


def _start(w: Array) -> _Matrices:
    left, right = (jnp.broadcast_to(jnp.eye(n), (*w.shape[:-2], n, n)) for n in w.shape[-2:])
    return _Matrices(0 * w, 0 * w, (0 * left, 0 * right), (left, right))


def _refresh(state: _Matrices) -> _Matrices:
    """Find the eigenvectors again, and carry the second moments over to them."""
    left, right = (jnp.linalg.eigh(covariance)[1] for covariance in state.covariances)
    square = (left.mT @ state.bases[0]) ** 2 @ state.square @ (state.bases[1].mT @ right) ** 2
    return state._replace(square=square, bases=(left, right))


def _step(g: Array, state: _Matrices, count: Array) -> tuple[Array, _Matrices]:
    left, right = state.bases
    mean = _MOMENTUM * state.mean + (1 - _MOMENTUM) * g
    square = _MEMORY * state.square + (1 - _MEMORY) * (left.mT @ g @ right) ** 2
    size = jnp.sqrt(square / (1 - _MEMORY**count)) * (1 - _MOMENTUM**count)
    direction = left @ (left.mT @ mean @ right / (size + 1e-10)) @ right.mT
    rows, columns = (_BASIS_MEMORY * covariance for covariance in state.covariances)
    return direction, _Matrices(mean, square, (rows + g @ g.mT, columns + g.mT @ g), state.bases)


def scale_by_soap() -> optax.GradientTransformation:
    """For weights that are all matrices, or stacks of them."""

    def init(weights):
        return jnp.zeros((), jnp.int32), [_start(w) for w in jax.tree.leaves(weights)]

    def update(gradients, state, weights=None):
        count, (leaves, tree) = state[0] + 1, jax.tree.flatten(gradients)
        results = [_step(g, m, count) for g, m in zip(leaves, state[1], strict=True)]
        directions, matrices = map(list, zip(*results, strict=True))
        due = count % jnp.where(count < 200, 20, 100) == 2
        matrices = jax.lax.cond(due, lambda all: [*map(_refresh, all)], list, matrices)
        return tree.unflatten(directions), (count, matrices)

    return optax.GradientTransformation(init, update)
