import jax
import numpy as np
import pytest
from reference import BOUNDARIES, blur, check_gradient, close, dense

import jaxconv as jc
from jaxconv.equation import routes

pytestmark = pytest.mark.usefixtures("x64")
RANK_TWO = np.outer([1, 4, 2], [1, 5, -1]) + np.outer([0, 1, 1], [2, 0, 1.0])


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_sylvester_forms_equal_the_operator(boundary, rng):
    h = rng.normal(size=(4, 2)) @ rng.normal(size=(2, 5))
    A = jc.Convolution(h, (5, 6), boundary)
    x = rng.normal(size=A.input_shape)
    for form, count in ("shortest", 2), ("columns", 5):
        pairs = jc.sylvester_form(A, form)
        assert len(pairs) == count
        close(sum(left @ x @ right.T for left, right in pairs), blur(x, h, boundary))


@pytest.mark.parametrize(
    "psf, kind, count",
    [
        ("GUS", "two-sided", 1),
        ("SHP", "Lyapunov", 2),
        ("EDC", "Stein", 2),
        ("EMB", "general", 3),
        ([[0, 1, 0], [2, 5, 3], [0, 1, 0]], "Sylvester", 2),
    ],
)
def test_reduced_types(psf, kind, count, rng):
    A, x = jc.Convolution(psf, (5, 6)), rng.normal(size=(5, 6))
    form = jc.sylvester_form(A)
    assert (form.kind, len(form)) == (kind, count)
    close(sum(left @ x @ right.T for left, right in form), A(x))


@pytest.mark.parametrize(
    "psf, boundary, route",
    [
        ("BOX", "antireflective", "transform"),
        ("EMB", "periodic", "transform"),
        (np.outer([1, 5, 2, 1], [1, 3j, 1]), ("mirror", "periodic"), "separable"),
        (np.arange(20).reshape(4, 5) % 7 - 2.5, ("periodic", "antireflective"), "banded"),
        (RANK_TWO, "reflexive", "schur"),
        ("EMB", "zero", "krylov"),
        ("EMB", "reflexive", "reduction"),
        ("EMB", "antireflective", "reduction"),
    ],
)
def test_each_route_and_its_transpose(psf, boundary, route, rng, monkeypatch):
    monkeypatch.setattr(routes, "_SMALL_BAND", 0)
    A = jc.Convolution(psf, (9, 8), boundary)
    b, y = rng.normal(size=(2, 2, 9, 8)).astype(A.psf.dtype)
    inverse = np.linalg.inv(dense(A.psf, A.shape, boundary))
    x, pull, found = jax.vjp(lambda b: ((s := jc.solve(A, b)).x, s), b, has_aux=True)
    assert (found.method, found.route) == ("solve", route) and found.converged
    close(x.reshape(2, -1), b.reshape(2, -1) @ inverse.T, 1e-10)
    close(pull(y)[0].reshape(2, -1), y.reshape(2, -1) @ inverse, 1e-10)


def test_psf_gradient_and_export(rng):
    def loss(b, h):
        return (jc.solve(jc.Convolution(h, b.shape, "reflexive"), b).x ** 3).sum()

    arguments = [rng.normal(size=(5, 4)), np.asarray(jc.psf.named("EMB"))]
    check_gradient(loss, arguments, rng)
    exported = jax.export.export(jax.jit(loss), platforms=["cuda", "tpu"])(*arguments)
    assert "_callback" not in exported.mlir_module()


SKEW = np.array([[1, 2, 3], [1, 0, -1], [-3, -2, -1.0]])
SINGULAR = [
    ("BOX", (5, 6), "zero"),
    ("EDB", (5, 6), "antireflective"),
    ("EDA", (5, 4), ("periodic", "mirror")),
    (np.outer([1, 2, -3], [1, 3, 1]), (5, 6), "reflexive"),
    (SKEW, (5, 7), "zero"),
]


@pytest.mark.parametrize("psf, shape, boundary", SINGULAR)
def test_singular_equations_are_never_answered_silently(psf, shape, boundary, rng):
    A, b = jc.Convolution(psf, shape, boundary), rng.normal(size=shape)
    with pytest.raises(jc.InputError, match="singular.*least_squares"):
        jc.solve(A, b)
    assert not jax.jit(jc.solve)(A, A(b)).converged
    found = jc.solve(A, b, least_squares=True)
    assert not found.consistent and jc.solve(A, A(b), least_squares=True).consistent
    close(found.x.ravel(), np.linalg.pinv(dense(A.psf, shape, boundary), 1e-11) @ b.ravel(), 1e-9)


def test_ill_conditioning_warns():
    with pytest.warns(UserWarning, match="ill-conditioned for float32"):
        found = jc.solve(jc.Convolution("GUS", (200, 200)), np.ones((200, 200), np.float32))
    assert not found.converged
