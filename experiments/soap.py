"""SOAP (Vyas et al., 2024) as an optax transformation: Adam in the eigenbasis of the gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_MOMENTUM, _MEMORY, _BASIS_MEMORY = 0.93, 0.99, 0.995


class _Matrix(NamedTuple):
    mean: Array
    square: Array  # In the eigenbasis.
    covariances: tuple[Array, Array]  # Of the gradient's rows, and of its columns,
    bases: tuple[Array, Array]  # and their eigenvectors.


def _start(w: Array) -> _Matrix:
    bases = (jnp.eye(w.shape[0]), jnp.eye(w.shape[1]))
    return _Matrix(0 * w, 0 * w, (0 * bases[0], 0 * bases[1]), bases)


def _refresh(state: _Matrix) -> _Matrix:
    """Find the eigenvectors again, and carry the second moments over to them."""
    left, right = (jnp.linalg.eigh(covariance)[1] for covariance in state.covariances)
    square = (left.T @ state.bases[0]) ** 2 @ state.square @ (state.bases[1].T @ right) ** 2
    return state._replace(square=square, bases=(left, right))


def _step(g: Array, state: _Matrix, count: Array) -> tuple[Array, _Matrix]:
    left, right = state.bases
    mean = _MOMENTUM * state.mean + (1 - _MOMENTUM) * g
    square = _MEMORY * state.square + (1 - _MEMORY) * (left.T @ g @ right) ** 2
    size = jnp.sqrt(square / (1 - _MEMORY**count)) * (1 - _MOMENTUM**count)
    direction = left @ (left.T @ mean @ right / (size + 1e-10)) @ right.T
    rows, columns = (_BASIS_MEMORY * covariance for covariance in state.covariances)
    state = _Matrix(mean, square, (rows + g @ g.T, columns + g.T @ g), state.bases)
    due = count % jnp.where(count < 100, 10, 40) == 2
    return direction, jax.lax.cond(due, _refresh, lambda same: same, state)


def scale_by_soap() -> optax.GradientTransformation:
    """For weights that are all matrices."""

    def init(weights):
        return jnp.zeros((), jnp.int32), [_start(w) for w in jax.tree.leaves(weights)]

    def update(gradients, state, weights=None):
        (count, matrices), (leaves, tree) = state, jax.tree.flatten(gradients)
        results = [_step(g, m, count + 1) for g, m in zip(leaves, matrices, strict=True)]
        return tree.unflatten([r[0] for r in results]), (count + 1, [r[1] for r in results])

    return optax.GradientTransformation(init, update)
