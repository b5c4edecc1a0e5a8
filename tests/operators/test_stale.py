"""An operator follows what its functions close over, and the PSF that it holds now."""

import copy
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import blur, close, dense

import jaxconv as jc
from jaxconv.operators.base import _applied

B = np.float32([1, 2, 4, 3, 5])
HELD = types.SimpleNamespace(gains=None)
NEIGHBOURS = np.eye(5) + np.eye(5, k=1) + np.eye(5, k=-1)


def scaled(x):
    return HELD.gains * x


def fading(x, before, after):
    return jnp.concatenate([HELD.gains[0] * x[..., :1], x, HELD.gains[-1] * x[..., -1:]], -1)


class Scaling(jc.LinearOperator):
    shape = input_shape = (5,)

    def __call__(self, x):
        return scaled(x)


def faded(gains):
    return NEIGHBOURS + np.diag(gains * [1, 0, 0, 0, 1])


OPERATORS = {
    "function": (lambda: jc.linear_operator(scaled, 5), np.diag),
    "new function": (lambda: jc.linear_operator(lambda x: scaled(x), 5), np.diag),
    "product": (lambda: jc.Convolution([1], 5) @ jc.linear_operator(scaled, 5), np.diag),
    "subclass": (Scaling, np.diag),
    "boundary": (lambda: jc.Convolution([1, 1, 1], 5, jc.Boundary(fading)), faded),
    "new boundary": (
        lambda: jc.Convolution([1, 1, 1], 5, jc.Boundary(lambda *given: fading(*given))),
        faded,
    ),
    "varying": (lambda: jc.VaryingConvolution([[1, 1, 1]], 5, jc.Boundary(fading)), faded),
}


@pytest.mark.parametrize("kind", OPERATORS)
def test_each_use_reads_the_function_anew_and_new_arrays_do_not_compile(kind, rng):
    make, matrix = OPERATORS[kind]
    HELD.gains, programs = np.ones(5, "f4"), set()
    first = make()
    for A in first, first, make():
        HELD.gains[:] = rng.uniform(0.5, 1.5, 5)
        M = matrix(HELD.gains)
        close(A.T(B), M.T @ B, 1e-5)
        close(jc.tikhonov(A, B, 0.1).x, np.linalg.solve(M.T @ M + 0.1 * np.eye(5), M.T @ B), 1e-3)
        programs.add(_applied._cache_size())
    assert len(programs) == 1


@pytest.mark.parametrize("kind", ["function", "boundary"])
def test_a_users_jit_tells_apart_operators_that_were_made_with_other_values(kind, rng):
    make, matrix = OPERATORS[kind]
    apply = jax.jit(lambda A: A(B))
    for _ in range(2):
        HELD.gains = rng.random(5, "f4")
        A = make()
        for same in A, copy.deepcopy(A), pickle.loads(pickle.dumps(A)):
            close(apply(same), matrix(HELD.gains) @ B, 1e-5)


ROUND = np.float32(np.outer([1, 2, 1], [1, 2, 1]) / 16)
OTHER, X = np.random.default_rng(1).random((3, 3), "f4"), np.random.default_rng(2).random((5, 6))
USES = {
    "apply": lambda A: A(X),
    "transpose": lambda A: (2 * A).T(X),
    "solve": lambda A: jc.tikhonov(A, X, 0.1).x,
}


@pytest.mark.parametrize("use", USES)
def test_a_detected_structure_does_not_confine_the_gradient(use):
    def loss(A):
        return (USES[use](A) * np.float32(X[::-1])).sum()

    A = jc.Convolution(ROUND, X.shape)
    expected = jax.grad(lambda h: loss(jc.Convolution(h, X.shape)))(ROUND)
    assert abs(expected - expected[::-1]).max() > 0.01
    for gradient in jax.grad(loss), jax.jit(jax.grad(loss)):
        close(gradient(A).psf, expected, 1e-3)
    if use == "solve":
        with pytest.raises(jc.InputError, match="structure='general'"):
            jax.grad(jax.jit(loss))(A)
    else:
        close(jax.grad(jax.jit(loss))(A).psf, expected, 1e-3)


def test_a_psf_that_is_swapped_in_is_used_whole():
    A = jc.Convolution(ROUND, X.shape)
    swapped, M = jax.tree.map(lambda _: jnp.asarray(OTHER), A), dense(OTHER, X.shape, "reflexive")
    assert swapped.structure == ("general",)
    close(swapped(X), blur(X, OTHER, "reflexive"), 1e-5)
    close(jax.jit(USES["apply"])(swapped), blur(X, OTHER, "reflexive"), 1e-5)
    expected = np.linalg.solve(M.T @ M + 0.1 * np.eye(X.size), M.T @ X.ravel())
    close(USES["solve"](swapped).ravel(), expected, 1e-3)
    solve = jax.jit(lambda A: jc.tikhonov(A, X, 0.1))
    assert solve(A).iterations == 0 and solve(A).converged
    assert not solve(swapped).converged and np.isnan(solve(swapped).x).all()
    named = jc.Convolution(ROUND, X.shape, structure="symmetric")
    assert jax.tree.map(lambda _: jnp.asarray(OTHER), named).structure == ("symmetric",)


def test_a_symmetric_psf_that_is_not_separable_is_not_solved_by_factors():
    A = jc.Convolution(ROUND, X.shape, "unknown")
    solve = jax.jit(lambda A: jc.tikhonov(A, X, 0.1).converged)
    assert solve(A) and not solve(jax.tree.map(lambda h: h.at[1, 1].add(0.01), A))
