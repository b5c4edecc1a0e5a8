"""Boundaries that extend all axes at once, and those that bring a basis."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import close
from scipy import signal

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")
SHAPE = (7, 9)
PSF = np.array([[1, 2, 5, 2, 1], [0, 4, 9, 4, 0], [1, 2, 5, 2, 1]]) / 39


def about_the_nearest_edge(x, widths):
    """Anti-reflection through a point, which in a corner is no product of two axes' rules."""
    widths = [(0, 0)] * (x.ndim - len(widths)) + list(widths)
    return 2 * jnp.pad(x, widths, "edge") - jnp.pad(x, widths, "reflect")


def test_a_joint_boundary_reflects_about_a_corner(rng):
    x, h = rng.random((2, *SHAPE)), rng.random((3, 4))
    A = jc.Convolution(h, SHAPE, jc.Boundary(about_the_nearest_edge, joint=True))
    wide = np.asarray(about_the_nearest_edge(x[1], [(1, 1), (1, 2)]))
    assert wide[0, 0] == 2 * x[1, 0, 0] - x[1, 1, 1]
    close(A(x)[1], signal.convolve(wide, h, "valid"))
    wide = about_the_nearest_edge(x[1], [(1, 1), (2, 1)])
    close(A.flipped(x[1]), signal.convolve(wide, h[::-1, ::-1], "valid"))
    M = np.asarray(A.to_dense())
    expected = np.linalg.solve(M.T @ M + 0.1 * np.eye(len(M)), M.T @ x[0].ravel())
    close(jc.tikhonov(A, x[0], 0.1).x.ravel(), expected, 1e-8)
    with pytest.raises(jc.InputError, match="negative"):
        jc.richardson_lucy(A, x, 2)
    with pytest.raises(jc.InputError, match="Give it alone"):
        jc.Convolution(h, SHAPE, (A.boundary[0], "zero"))


def mirrored(x, before, after):
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], "symmetric")


def cosines(n):
    frequencies = np.pi * np.arange(n) / n
    return np.cos(np.outer(np.arange(n) + 0.5, frequencies)), frequencies


@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_a_boundary_with_the_cosines_is_the_reflexive_one(penalty, rng):
    b = rng.random(SHAPE)
    own, built_in = (
        jc.Convolution(PSF, SHAPE, ("periodic", name))
        for name in (jc.Boundary(mirrored, basis=cosines), "reflexive")
    )
    found = jc.tikhonov(own, b, 0.01, penalty)
    assert found.iterations == 0
    close(found.x, jc.tikhonov(built_in, b, 0.01, penalty).x)
    close(*(jc.choose_lambda(A, A(b) + 0.01 * b[::-1], "gcv") for A in (own, built_in)), 1e-6)


def test_a_wrong_basis_is_refused():
    for basis, cause in [
        (lambda n: (np.eye(n), np.zeros(n)), "no eigenvector"),
        (lambda n: (np.ones((n, n)), np.zeros(n)), "not independent"),
        (lambda n: (np.ones((n, 2)), np.zeros(2)), "must return"),
    ]:
        with pytest.raises(jc.InputError, match=cause):
            jc.Convolution(PSF, SHAPE, jc.Boundary(mirrored, basis=basis))


def test_the_quadratic_boundary_continues_a_parabola():
    t = np.arange(-3, 203) / 200
    scene, h = 3 * t**2 - 2 * t, np.ones(7) / 7
    errors = [
        abs(jc.convolve(scene[3:-3], h, name) - np.convolve(scene, h, "valid")).max()
        for name in (jc.Boundary.quadratic(), "antireflective")
    ]
    assert errors[0] < errors[1] / 50


@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_the_quadratic_boundary_is_solved_directly(penalty, rng):
    quadratic, b = jc.Boundary.quadratic(), rng.random(SHAPE)
    A, L = (
        jc.Convolution(h, SHAPE, quadratic) for h in (PSF, [[0, -1, 0], [-1, 4, -1], [0, -1, 0]])
    )
    M, P = np.asarray(A.to_dense()), L.to_dense() if penalty == "gradient" else np.eye(b.size)
    expected = np.linalg.solve(M @ M + 0.05 * P, M @ b.ravel())
    found = jc.tikhonov(A, b, 0.05, penalty)
    assert found.iterations == 0
    close(found.x.ravel(), expected, 1e-9)
    close(jc.tikhonov(A, b, 0.05, penalty, weights=np.ones(SHAPE)).x.ravel(), expected, 1e-7)
    S = jc.diagonalize(A)
    close(S.synthesize(S.values * S.analyze(b)), A(b), 1e-10)


def test_a_basis_that_single_precision_cannot_bear_is_not_used():
    cube, quadratic = np.ones((3, 3, 3)), jc.Boundary.quadratic()
    assert jc.diagonalize(jc.Convolution(cube, (99,) * 3, quadratic)).basis == "eigen"
    with pytest.raises(jc.InputError, match="ill-conditioned"):
        jc.diagonalize(jc.Convolution(np.float32(cube), (99,) * 3, quadratic), "eigen")
