"""One loop runs every method: its history, its callback, its rules, and a user's own steps."""

import dataclasses
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, error, photograph

import jaxconv as jc

H = np.float32(jc.psf.gaussian(1.2))
TRUTH, B = (np.float32(a) for a in photograph(H, (24, 24), 0.02))
A = jc.Convolution(H, B.shape)
NOISE = 0.02 * float(np.sqrt(np.mean(B**2)))


def distance(x):
    return jnp.linalg.norm(x - TRUTH)


def test_a_history_equals_separate_runs():
    found = jc.iterate("cgls", A, B, 8, record={"error": distance})
    separate = [jc.iterate("cgls", A, B, jnp.int32(k), steps=8).x for k in range(1, 9)]
    close(found.history["error"], list(map(distance, separate)), 1e-5)
    close(found.history["residual"], [np.linalg.norm(A(x) - B) for x in separate], 1e-5)
    close(found.history["objective"], found.history["residual"] ** 2 / 2, 1e-6)


def test_a_function_of_record_is_read_anew():
    def distance_now(x):
        return jnp.linalg.norm(x - truth)

    for truth in TRUTH, B:
        found = jc.cgls(A, B, 8, record={"error": distance_now})
        close(found.history["error"][-1], np.linalg.norm(found.x - truth), 1e-5)


def test_a_traced_count_has_the_gradient_of_so_many_steps():
    def loss(b, count, steps):
        return distance(jc.iterate("landweber", A, b, count, steps).x)

    traced = jax.jit(jax.grad(loss), static_argnums=2)(B, 3, 10)
    close(traced, jax.grad(loss)(B, 3, None), 1e-5)


def test_priors_are_a_method_whose_value_is_a_factor_on_them():
    scaled = jc.iterate([jc.priors.TV(0.001)], A, B, 3.0, record=["objective"])
    whole = jc.total_variation(A, B, 0.003, record=["objective"])
    assert (scaled.method, whole.method) == ("admm", "tv")
    close(scaled.x, whole.x, 1e-4)
    close(scaled.history["objective"][-1], whole.history["objective"][-1], 1e-4)


def test_a_solve_to_its_tolerance_has_a_history_and_needs_no_asking():
    found = jc.iterate("tv", A, B, 0.003, record={"error": distance})
    x = np.asarray(found.x)
    slopes = np.hypot(*(np.diff(x, axis=i, append=x.take([-1], i)) for i in (0, 1)))
    assert found.converged and set(found.history) == {"error", "objective", "residual"}
    assert {len(series) for series in found.history.values()} == {int(found.iterations)}
    close(found.history["error"][-1], distance(x), 1e-6)
    cost = np.linalg.norm(A(x) - B) ** 2 / 2 + 0.003 * slopes.sum()
    close(found.history["objective"][-1], cost, 1e-5)


def test_under_jit_and_vmap_nothing_goes_to_the_host():
    run = jax.jit(jax.vmap(lambda lam: jc.iterate("tv", A, B, lam, 6)))
    lams = jnp.float32([0.001, 0.01])
    assert "callback" not in run.lower(lams).as_text()
    history = run(lams).history["objective"]
    assert history.shape == (2, 6) and (history[0] < history[1]).all()


@pytest.mark.parametrize("name, value", [("landweber", 3), ("tv", 0.003), ("tikhonov", 0.01)])
def test_a_callback_sees_each_step(name, value):
    seen = []
    found = jc.iterate(name, A, B, value, callback=lambda step, x: seen.append((step, x)))
    assert [step for step, _ in seen] == list(range(1, max(int(found.iterations), 1) + 1))
    close(seen[-1][1], found.x, 1e-6)


@dataclasses.dataclass(frozen=True)
class Descent(jc.Method):
    name, parameter = "descent", "iterations"
    rate: float = 1.0

    def step(self, observation, x, value):
        return x + self.rate * observation.A.T(observation.b - observation.A(x))


@dataclasses.dataclass(frozen=True)
class Halved(type(jc.method("cgls"))):
    def result(self, observation, state):
        return super().result(observation, state) / 2


class Crawl(Descent):
    name, parameter = "crawl", "lam"

    def step(self, observation, x, lam):
        return super().step(observation, x, lam) - self.rate * lam * x


def test_converged_means_the_same_for_a_method_of_ones_own():
    assert not jc.iterate(Descent(), A, B, 4).converged
    assert not jc.iterate(Crawl(1e-3), A, B, 0.3).converged
    found = jc.iterate(Crawl(1.0), A, B, 0.3)
    assert found.converged and error(found.x, jc.tikhonov(A, B, 0.3).x) < 1e-4


class Doubled(type(jc.method("tv"))):
    def solve(self, A, b, value, **arguments):
        found = jc.tikhonov(A, b, value)
        return dataclasses.replace(found, x=2 * found.x)


def test_a_subclasss_own_code_is_what_runs():
    plain = {"boundary": "reflexive", "hot_pixels": False, "background": "off", "gain": "off"}
    cases = [
        (Descent(0.5), 4, jc.iterate(jc.method("landweber", step_size=0.5), A, B, 4).x),
        (Halved(), 4, jc.cgls(A, B, 4).x / 2),
        (Doubled(), 0.01, 2 * jc.tikhonov(A, B, 0.01).x),
    ]
    for method, value, expected in cases:
        close(jc.iterate(method, A, B, value).x, expected, 1e-5)
        given = {"iterations" if value == 4 else "lam": value}
        close(jc.deblur(B, H, method=method, **plain, **given).image, expected, 1e-5)


@pytest.mark.parametrize(
    "method, rule",
    [("tv", "held_out"), ("tv", "gcv"), ("tv", "upre"), ("cgls", "gcv"), (Descent(), "twin")],
)
def test_a_rule_comes_near_the_best_value(method, rule):
    found = jc.iterate(method, A, B, rule, noise_std=NOISE)
    if method == "tv":
        best = min(
            error(jc.iterate(method, A, B, lam).x, TRUTH) for lam in 10 ** np.arange(-4, -1, 0.25)
        )
    else:
        best = jc.iterate(method, A, B, 200, record={"e": distance}).history["e"].min()
        best /= np.linalg.norm(TRUTH)
    assert error(found.x, TRUTH) < 1.25 * best and found.value > 0


@pytest.mark.parametrize("method", ["tv", Descent()])
def test_the_discrepancy_principle_leaves_the_noise(method):
    found = jc.iterate(method, A, B, "discrepancy", noise_std=NOISE)
    assert found.converged
    assert np.sqrt(np.mean((A(found.x) - B) ** 2)) == pytest.approx(NOISE, rel=0.03)


def test_a_rule_can_be_traced():
    def chosen(b):
        return jc.iterate("tv", A, b, "held_out").value

    assert jax.jit(chosen)(B) == pytest.approx(float(chosen(B)), rel=1e-2)


def test_an_empty_batch_gives_no_items():
    for name, value in ("tv", 0.01), ("richardson_lucy", 2):
        assert jc.iterate(name, A, np.zeros((0, *B.shape), "f"), value).x.shape == (0, *B.shape)


class Mistaken(jc.noise.Noise):
    def prox(self, v, b, step):
        return v.mean()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jc.iterate("cgls", A, B, 3, noise=jc.noise.Poisson()), "Poisson"),
        (lambda: jc.iterate("richardson_lucy", A, B, 3, noise=jc.noise.Laplace()), "Laplace"),
        (lambda: jc.iterate("tsvd", A, B, 0.1, weights=B), "weigh"),
        (lambda: jc.iterate("tv", A, B), "needs a value"),
        (lambda: jc.iterate("tv", A, B, "lcurve"), "does not apply"),
        (lambda: jc.iterate("tv", A, B, "discrepancy"), "noise_std"),
        (lambda: jc.iterate("cgls", A, B, 2.5), "integer"),
        (lambda: jc.iterate("cgls", A, B, 2, record=distance), "by name"),
        (lambda: jax.jit(lambda n: jc.iterate("cgls", A, B, n))(2), "steps="),
        (lambda: jc.iterate("tv", A, B, 0.1, noise=Mistaken()), "each sample"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_a_pedestal_does_not_pass_for_convergence(x64):
    free = jc.Convolution(H, B.shape, "reflexive")
    plain, raised = (jc.iterate("fista", free, np.float64(B) + level, 1e-3) for level in (0, 1e4))
    assert plain.converged and raised.converged
    assert np.linalg.norm(raised.x - 1e4 - plain.x) < 0.01 * np.linalg.norm(
        plain.x - plain.x.mean()
    )


def test_a_traceback_from_a_step_is_short():
    class Broken(Descent):
        def step(self, observation, x, value):
            raise KeyError([frame.filename for frame in traceback.extract_stack()])

    with pytest.raises(KeyError) as raised:
        jc.iterate(Broken(), A, B, 2)
    assert 0 < sum(name.startswith(jc.__path__[0]) for name in raised.value.args[0]) <= 8


def test_each_item_has_its_own_noise_level(rng):
    A, levels = jc.Convolution(jc.psf.gaussian(1), (24, 24), "periodic"), np.float32([0.003, 0.05])
    scene = np.kron(rng.random((6, 6)), np.ones((4, 4)))
    b = np.float32(A(scene)[None] + levels[:, None, None] * rng.normal(size=(2, 24, 24)))
    together = jc.cgls(A, b, 100, noise_std=levels)
    apart = [jc.cgls(A, each, 100, noise_std=level) for each, level in zip(b, levels, strict=True)]
    np.testing.assert_allclose(together.x, [found.x for found in apart], atol=1e-3)
    assert apart[0].iterations > apart[1].iterations

    found = jc.tikhonov(A, b, "discrepancy", noise_std=levels)
    assert np.isclose(np.mean((A(found.x) - b) ** 2), np.mean(levels**2), 0.02)
    for method, rule in ("tikhonov", "evidence"), ("tsvd", "upre"), ("richardson_lucy", "twin"):
        same = [jc.iterate(method, A, abs(b), rule, noise_std=s) for s in (0.01, [0.01, 0.01])]
        np.testing.assert_allclose(*(found.value for found in same), 1e-4)
    with pytest.raises(jc.InputError, match=r"noise_std has shape \(3,\)"):
        jc.cgls(A, b, noise_std=[1, 2, 3])
