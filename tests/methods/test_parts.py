"""Priors as parts: each one's value, operator and proximal maps agree with its solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import check_gradient, close, dense, photograph
from scipy import optimize

import jaxconv as jc
from jaxconv.priors import L1, TGV, TV, Box, Denoiser, Framelet, Hessian, Prior, Wavelet

pytestmark = pytest.mark.usefixtures("x64")
H, SHAPE = np.array([[0.1, 0.15], [0.05, 0.7]]), (7, 8)
B, MAP = np.random.default_rng(2).random((2, *SHAPE))
TIGHT = {"tol": 1e-10, "iterations": 50_000}


def test_values_are_the_sums_that_they_say():
    rows, columns = np.diff(B, axis=0, append=B[-1:]) / 2, np.diff(B, axis=1, append=B[:, -1:]) * 4
    close(TV(MAP, spacing=(2, 0.25)).value(B), (MAP * np.hypot(rows, columns)).sum())
    close(TV(3, False, spacing=(2, 0.25)).value(B), 3 * (abs(rows) + abs(columns)).sum())
    close(Hessian(1, spacing=[2]).value(B[0]), abs(np.diff(B[0], 2)).sum() / 4)
    around = TV(1).matching(jc.Convolution([1], 8, "periodic"))
    close(around.value(B), abs(B - np.roll(B, 1, 1)).sum())
    assert Box(0, 1).value(B) == 0 and Box(0, 0.5).value(B) == np.inf


@pytest.mark.parametrize(
    "prior, boundary",
    [
        (TV(0.05 * MAP), "zero"),
        (TV(0.05, spacing=(2, 0.5)), "periodic"),
        (TV(0.05, isotropic=False, spacing=(2, 0.5)), "unknown"),
        (Hessian(0.03, spacing=(1, 1.5)), "reflexive"),
        (Framelet(0.05, 2), "periodic"),
        (Wavelet(0.05, "db2", 1), "zero"),
        (L1(0.1), "zero"),
        (Box(0.3, 0.6), "zero"),
    ],
)
def test_a_primal_dual_method_of_the_parts_finds_the_same_minimum(prior, boundary):
    A, matrix = jc.Convolution(H, SHAPE, boundary), dense(H, SHAPE, boundary)
    parts = prior.matching(A)
    K = parts.operator(A.input_shape)
    wide = K.to_dense()
    step = 1 / np.linalg.norm(wide, 2)
    inverse = np.linalg.inv(np.eye(len(matrix.T)) + step * matrix.T @ matrix)

    def advance(_, state):
        x, y = state
        new = inverse @ (x - step * (wide.T @ y.ravel() - matrix.T @ B.ravel()))
        y += step * (wide @ (2 * new - x)).reshape(y.shape)
        return new, y - step * parts.prox(y / step, 1 / step)

    x = jax.lax.fori_loop(0, 20_000, advance, (jnp.zeros(len(matrix.T)), jnp.zeros(K.shape)))[0]
    x = parts.finish(x.reshape(A.input_shape))
    found = jc.minimize(A, B, prior, record=["objective"], **TIGHT)
    least = ((matrix @ x.ravel() - B.ravel()) ** 2).sum() / 2 + parts.value(x)
    close(found.history["objective"][-1], least, 1e-5)


def test_generalised_variation_has_the_value_of_its_linear_program():
    x, n = B.ravel()[:12], 11
    bends = np.diff(np.eye(n), axis=0)
    rows = np.vstack([np.eye(n), 0.7 * bends])
    target, slack = np.r_[np.diff(x), np.zeros(n - 1)], -np.eye(2 * n - 1)
    costs, limits = (
        np.r_[np.zeros(n), np.ones(2 * n - 1)],
        np.block([[rows, slack], [-rows, slack]]),
    )
    least = optimize.linprog(costs, limits, np.r_[target, -target], bounds=(None, None)).fun
    value, slope = jax.value_and_grad(TGV(3, 0.7).value)(x)
    close(value, 3 * least, 1e-4)
    close(slope @ x, value, 1e-4)  # Euler's identity, as it is homogeneous.


def test_denoising_is_the_proximal_map_of_the_whole_prior():
    def cost(x):
        return ((x - B) ** 2).sum() / 2 + 2 * prior.value(x)

    for prior in TV(0.05), TGV(0.05):
        x = prior.denoise(B, 2)
        assert cost(x) < min(cost(B + share * (x - B)) for share in (0.97, 1.03))
    close(L1(0.1).denoise(B, 2), np.maximum(B - 0.2, 0))


def test_the_learned_prior_is_a_denoiser():
    truth = np.float32(photograph(np.ones((1, 1)), (32, 32), 0)[0])
    noisy = truth + np.float32(np.random.default_rng(0).normal(0, 0.1, truth.shape))
    x = jc.priors.Learned(0.05).denoise(noisy, 4)
    assert jc.metrics.psnr(x, truth) > jc.metrics.psnr(noisy, truth) + 5


class Experts(Prior):
    def __init__(self, weights):
        self.weights = weights

    def value(self, x):
        slopes = jnp.diff(x, axis=0), jnp.diff(x, axis=1)
        return sum(w * jnp.log1p((d / 0.5) ** 2).sum() for w, d in zip(self.weights, slopes))  # noqa: B905


@pytest.mark.parametrize("constraints", [[], [Box(0.3, 0.7)]])
def test_a_smooth_prior_needs_only_its_value(constraints):
    A, matrix = jc.Convolution(H, SHAPE, "unknown"), dense(H, SHAPE, "unknown")
    prior = Experts(np.array([0.02, 0.03]))

    @jax.jit
    @jax.value_and_grad
    def cost(x):
        return ((matrix @ x - B.ravel()) ** 2).sum() / 2 + prior.value(x.reshape(A.input_shape))

    bounds, options = [(0.3, 0.7)] * 72 if constraints else None, {"ftol": 0, "gtol": 1e-10}
    least = optimize.minimize(
        cost, np.full(72, 0.5), (), "L-BFGS-B", True, bounds=bounds, options=options
    )
    found = jc.minimize(A, B, [prior, *constraints])
    assert found.converged
    close(found.x.ravel(), least.x, 2e-3)
    close(found.history["objective"][-1], least.fun, 1e-5)


@pytest.mark.parametrize("options", [TIGHT, {"tol": 0, "iterations": 1}])
def test_a_smooth_priors_parameters_get_gradients(options, rng):
    def loss(weights, b):
        return (jc.minimize(jc.Convolution(H, SHAPE), b, Experts(weights), **options).x ** 3).sum()

    check_gradient(loss, [np.array([0.02, 0.03]), B], rng, 1e-4)


def test_a_kink_in_a_value_is_refused_or_does_not_pass_for_converged():
    class Kinked(Prior):
        def value(self, x):
            return 0.1 * size(jnp.diff(x)).sum()

    A, size = jc.Convolution(H, SHAPE), jnp.abs
    assert not jc.minimize(A, B, Kinked(), iterations=100).converged
    size = jnp.linalg.norm  # Which also shows that a solve reads the function anew.
    with pytest.raises(jc.InputError, match="Make it smooth"):
        jc.minimize(A, B, Kinked())


def test_a_subclass_of_a_built_in_prior_is_solved_with_its_own_map():
    class Positive(L1):
        def prox(self, v, step):
            return super().prox(v, step).clip(0)

    close(jc.minimize(jc.Convolution([1], 2), [3.0, -5], Positive(1), **TIGHT).x, [2, 0], 1e-8)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Denoiser(jnp.tanh).value(B), "Denoiser has no value"),
        (lambda: jc.priors.Learned(0.1).value(B), "Learned has no value"),
        (lambda: Prior().denoise(B), "Define prox"),
        (lambda: TV(1, spacing=(1, 2, 3)).value(B), "3 entries"),
        (lambda: TV(1, spacing=(1, 0)), "positive"),
        (lambda: jax.jit(lambda s: TV(1, spacing=s))(MAP[0]), "traced"),
    ],
)
def test_what_cannot_be_given_is_refused_by_name(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_total_variation_of_ones_own_takes_about_as_many_steps_at_any_scale(boundary):
    class Own(Prior):
        def transform(self, x):
            return 100 * built_in.transform(x)

        def prox(self, v, step):
            return built_in.prox(v, step / 100)

    b = photograph(H, (24, 24), 0.01)[1]
    built_in = TV(0.01).matching(A := jc.Convolution(H, b.shape, boundary))
    own, usual = (jc.minimize(A, b, prior) for prior in (Own(), built_in))
    assert own.converged and own.iterations < 1.5 * usual.iterations
    close(A.crop(own.x), A.crop(usual.x), 2e-3)
