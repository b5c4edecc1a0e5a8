"""What a GPU does in the place of branches and tests gives the CPU's results."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, dense
from scipy import signal

import jaxconv as jc
from jaxconv.core import waits
from jaxconv.kernels.boundaries import extend, fold

PSF = np.float32([1, 3, 2]) / 6
SOLVES = {
    "a traced count": lambda A, b: jc.iterate("landweber", A, b, jnp.int32(6), steps=9, record=()),
    "to the noise": lambda A, b: jc.cgls(A, b, 40, noise_std=0.05),
    "to a tolerance": lambda A, b: jc.iterate("tv", A, b, 0.05),
    "with folded edges": lambda A, b: jc.cgls(jc.Convolution(PSF, A.shape, "antireflective"), b, 5),
    "in segments": lambda A, b: jc.iterate("sparse", A, 100 * b, record=()),
}


def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(waits, "current_device", lambda: types.SimpleNamespace(platform="gpu"))


@pytest.mark.parametrize("count", [0, 1, 4, 6])
def test_steps_past_the_end_are_undone_even_if_they_give_nan(count, monkeypatch):
    as_on_a_gpu(monkeypatch)

    def step(state):
        return state[0] + 1, jnp.where(state[0] < count, 2 * state[1], np.nan)

    taken, x = waits.while_in_blocks(lambda s: s[0] < count, step, (jnp.int32(0), jnp.ones(2)))
    assert taken == count and (x == 2**count).all()


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_a_solve_ends_at_the_same_step_with_no_branch(solve, monkeypatch, rng):
    A = jc.Convolution(PSF, 40, "periodic")
    b = A(np.float32(np.repeat(rng.random(5), 8))) + np.float32(0.1 * rng.random(40))
    expected = solve(A, b)
    as_on_a_gpu(monkeypatch)
    with jax.default_matmul_precision("float32"):  # No other test's traces are cached under it.
        found, text = solve(A, b), str(jax.make_jaxpr(lambda b: solve(A, b).x)(b))
    assert found.iterations == expected.iterations and "length=4" in text and "cond[" not in text
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("boundary", ["antireflective", "replicate", "reflexive"])
def test_halos_that_are_padded_and_added_give_the_dense_matrix(boundary, monkeypatch, rng):
    as_on_a_gpu(monkeypatch)
    h, x, y = (np.float32(rng.random(shape)) for shape in [(7, 5), (9, 8), (9, 8)])
    widths, names, matrix = [(3, 3), (2, 2)], [boundary] * 2, dense(h, x.shape, boundary)
    blurred = signal.convolve(extend(jnp.asarray(x), names, widths), h, "valid")
    folded = fold(jnp.asarray(signal.correlate(y, h)), names, widths)
    close(blurred.ravel(), matrix @ x.ravel(), 1e-5)
    close(folded.ravel(), matrix.T @ y.ravel(), 1e-5)
