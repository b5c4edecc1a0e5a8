"""Gradients at a method's limit: their accuracy at the default tolerance, and when they fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, photograph

import jaxconv as jc
from jaxconv.krylov.inner_steps import stepped

PSF = np.float32([[1, 2, 1], [1, 6, 3], [2, 3, 1]]) / 20
TRUTH, B = map(np.float32, photograph(PSF, (20, 20), 0.01))


def error(method, log_lam, h, steps=None, unit=1.0):
    A = jc.Convolution(h, B.shape, "unknown")
    x = jc.iterate(method, A, B * unit, jnp.exp(log_lam) * unit, steps, record=()).x
    return ((A.crop(x) / unit - TRUTH) ** 2).sum()


@pytest.mark.parametrize("name, lam", [("tv", 0.01), ("fista", 0.02), ("lplq", 0.01)])
def test_the_default_tolerance_gives_gradients_within_three_percent(name, lam):
    at = np.float32(np.log(lam)), PSF
    of_lam, of_psf = jax.jit(jax.grad(lambda *a: error(name, *a), (0, 1)))(*at)
    direction = np.asarray(of_psf / jnp.linalg.norm(of_psf), float)
    with jax.enable_x64():
        exact = jax.jit(lambda *a: error(jc.method(name, tol=1e-8), *a, 20_000, np.float64(1)))

        def slope(move, change):
            ends = [exact(at[0] + s * move, PSF + s * change) for s in np.float64([1e-3, -1e-3])]
            return float(ends[0] - ends[1]) / 2e-3

        assert float(of_lam) == pytest.approx(slope(1, 0 * direction), rel=0.03)
        assert float(jnp.linalg.norm(of_psf)) == pytest.approx(slope(0, direction), rel=0.03)


def test_gradients_scale_with_the_data_and_with_the_cotangent():
    @jax.jit
    def slope(unit, weight):
        return jax.vjp(lambda t: error("tv", t, PSF, unit=unit), np.float32(-5))[1](weight)[0]

    usual = float(slope(1.0, 1.0))
    for unit, weight in (1e-15, 1), (1e15, 1), (1, 1e-20), (1, 1e20), (1, 0):
        assert float(slope(float(unit), float(weight))) == pytest.approx(usual * weight, 0.01, 0)


class Relaxing(jc.Method):
    """x ← x + rate · (value · b − x), beside a count of its steps."""

    name, converges = "relaxing", True
    rate = 0.5

    def init(self, observation, value):
        return jax.lax.stop_gradient(value * observation.b), jnp.zeros((), int)

    def step(self, observation, state, value):
        return state[0] + self.rate * (value * observation.b - state[0]), state[1] + 1

    def result(self, observation, state):
        return state[0]


def relaxed(method, value):
    return jc.iterate(method, jc.Convolution([1], 8), np.arange(8, dtype="f4"), value, 5).x


def test_a_slow_map_has_its_whole_derivative_in_either_mode_and_to_second_order():
    class Slow(Relaxing):
        rate, tol = 1e-3, 1e-4

    def cubes(value):
        return (relaxed(Slow(), value) ** 3).sum()

    total = (np.arange(8) ** 3).sum()
    close(jax.jacfwd(cubes)(2.0), 12 * total, 0.01)
    close(jax.grad(cubes)(2.0), 12 * total, 0.01)
    close(jax.hessian(cubes)(2.0), 12 * total, 0.01)


def test_a_backward_solve_that_does_not_converge_gives_nan():
    class Unstable(Relaxing):
        """It starts at its fixed point, which repels in many directions."""

        rate, tol = np.linspace(2.1, 3, 8, dtype="f4"), 1e-4

    value, slope = jax.value_and_grad(lambda value: relaxed(Unstable(), value).sum())(2.0)
    assert value == 56 and np.isnan(slope)


def test_a_slow_solve_does_not_stop_at_its_first_small_step():
    class Creeping(Relaxing):
        rate, tol = 2e-3, 1e-4

        def init(self, observation, value):
            return observation.b, jnp.zeros((), int)

    b = np.float32([-1, 1])
    found = jc.iterate(Creeping(), jc.Convolution([1], 2), b, 2.0, 10_000)
    assert found.converged and abs(found.x[1] / 2 - 1) < 0.01


def test_the_derivative_of_inner_steps_is_linear_and_overshoots_nowhere(rng):
    curvatures = np.geomspace(1e-3, 5, 40, dtype="f4")

    def moved(pull):
        def gradient(x):
            return curvatures * x - pull

        return stepped(gradient, lambda _, x: x, lambda r: r, jnp.zeros(40), 6)

    shares = np.asarray(jax.jacrev(moved)(jnp.zeros(40))).diagonal() * curvatures
    change = rng.normal(size=40).astype("f4")
    close(jax.jvp(moved, (0 * change,), (change,))[1], shares / curvatures * change, 1e-4)
    assert shares.min() > 0 and shares.max() < 1 + 1e-5 and shares[curvatures > 0.3].min() > 0.55
