"""With no value and no rule, a method restores: it allows for the noise and for the boundary."""

import jax
import numpy as np
import pytest
from reference import close, error, photograph

import jaxconv as jc

H = np.float32(jc.psf.gaussian(1.5, size=9))
SHAPE = (40, 40)
A = jc.Convolution(H, SHAPE)
(TRUTH, CLEAN), (_, NOISY) = (
    [np.float32(a) for a in photograph(H, SHAPE, n)] for n in (1e-3, 0.03)
)


@pytest.mark.parametrize("b", [CLEAN, NOISY], ids=["clean", "noisy"])
def test_the_default_lambda_is_near_the_best(b):
    best = min(error(jc.tikhonov(A, b, lam).x, TRUTH) for lam in np.geomspace(1e-6, 1, 25))
    assert error(jc.tikhonov(A, b, jc.choose_lambda(A, b)).x, TRUTH) < 1.05 * best


def test_a_rule_that_is_named_stays_the_textbooks():
    assert jc.choose_lambda(A, CLEAN, "gcv") < jc.choose_lambda(A, CLEAN) / 10


@pytest.mark.parametrize("name", ["cgls", "iterated_tikhonov", "richardson_lucy"])
def test_with_no_count_it_stops_near_the_best_step(name):
    record = {"error": lambda x: ((x - TRUTH) ** 2).sum() ** 0.5}
    for b in CLEAN, NOISY:
        found = jc.iterate(name, A, b)
        best = jc.iterate(name, A, b, 200, record=record).history["error"].min()
        assert found.converged and np.linalg.norm(found.x - TRUTH) < 1.05 * best
        assert found.value == found.iterations == len(found.history["residual"])
        close(found.history["residual"][-1], np.linalg.norm(A(found.x) - b), 1e-4)


def test_each_item_stops_at_its_own_step_under_jit_too():
    both = jax.jit(lambda b: jc.cgls(A, b).x)(np.stack([CLEAN, NOISY]))
    close(both, [jc.cgls(A, b).x for b in (CLEAN, NOISY)], 1e-3)


def test_where_no_step_helps_the_data_comes_back():
    found = jc.iterate(jc.method("landweber", step_size=1e-5), A, NOISY)
    assert not found.converged and found.iterations == 0
    close(found.x, NOISY, 1e-5)


def test_an_operator_that_is_no_blur_stops_by_cross_validation():
    found = jc.cgls(jc.linear_operator(lambda x: A(x), SHAPE), NOISY)
    assert error(found.x, TRUTH) < error(NOISY, TRUTH)


def test_the_margins_start_from_the_data():
    free = jc.Convolution(H, SHAPE, "unknown")
    usual, dark = (free.crop(jc.cgls(free, NOISY, 6, x0=x0).x) for x0 in (None, 0))
    assert error(usual, TRUTH) < min(error(NOISY, TRUTH), 0.9 * error(dark, TRUTH))


def test_a_hybrid_deblurs_from_a_start_too():
    plain, started = (jc.iterate("hybrid_lsqr", A, NOISY, 20, x0=x0).x for x0 in (None, NOISY))
    assert error(started, TRUTH) < min(error(NOISY, TRUTH), 1.1 * error(plain, TRUTH))


def test_what_a_mask_hides_starts_from_the_data():
    hole = np.zeros(SHAPE, bool)
    hole[18:23, 18:23] = True
    usual, dark = (jc.cgls(A, NOISY, 6, mask=hole, x0=x0).x for x0 in (None, 0))
    assert error(usual[hole], TRUTH[hole]) < 0.5 * error(dark[hole], TRUTH[hole])


def test_data_that_needs_no_restoring_has_converged():
    assert jc.cgls(A, np.zeros(SHAPE, "f")).converged
