"""Scaling the data or the operator scales every method's result, as the mathematics says."""

import jax
import numpy as np
import pytest
from reference import error, photograph

import jaxconv as jc
from jaxconv.methods.table import METHODS

H = np.float32([[1, 2, 0], [1, 4, 1], [0, 2, 3]]) / 14
B = np.float32(photograph(H, (12, 12), 0.02)[1])
WIDE = np.float32(jc.psf.gaussian(1.2))
NOISY = np.float32(photograph(WIDE, (24, 24), 0.03)[1])
# The powers of the data's unit and of the operator's by which λ scales, unless both are 1.
POWERS = {"tikhonov": (0, 2), "tsvd": (0, 1), "hqs": (1, 0), "learned": (1, 0)}


def scalings(name):
    """Of the data and of the operator. Float32 must hold λ, which for Tikhonov is a square."""
    far = 1e16 if name == "tikhonov" else 1e20
    both = [] if name not in POWERS and METHODS[name].parameter == "lam" else [(far, far)]
    pairs = [(1e20, 1), (1, far), (1e15, 1e15), *both]
    return pairs + [(1 / data, 1 / gain) for data, gain in pairs]


def value_in(name, data, gain):
    if METHODS[name].parameter == "iterations":
        return 6
    powers = POWERS.get(name, (1, 1))
    return {"tsvd": 0.2, "tikhonov": 0.03}.get(name, 0.01) * data ** powers[0] * gain ** powers[1]


def blur(gain):
    return jc.Convolution(H * np.float32(gain), B.shape, "periodic")


@pytest.mark.parametrize("name", METHODS)
def test_a_method_scales(name):
    def solved(data, gain):
        found = jc.iterate(name, blur(gain), B * np.float32(data), value_in(name, data, gain))
        return np.asarray(found.x, float) * gain / data, bool(found.converged)

    x, converged = solved(1, 1)
    for scaling in scalings(name):
        scaled, met = solved(*scaling)
        assert error(scaled, x) < 2e-3 and met == converged, scaling


@pytest.mark.parametrize(
    "name, rule",
    [
        *[("tikhonov", rule) for rule in ("pilot", "gcv", "upre", "discrepancy", "lcurve")],
        *[("tv", rule) for rule in ("held_out", "upre", "discrepancy")],
        *[("cgls", rule) for rule in (None, "gcv", "twin", "discrepancy")],
    ],
)
def test_a_rule_scales(name, rule):
    def chosen(data, gain):
        A = jc.Convolution(WIDE * np.float32(gain), NOISY.shape)
        sigma = None if rule is None else 0.03 * data * float(np.sqrt(np.mean(NOISY**2)))
        found = jc.iterate(name, A, NOISY * np.float32(data), rule, noise_std=sigma)
        return float(found.value) / value_in(name, data, gain)

    usual = chosen(1, 1)
    for scaling in scalings(name):
        assert chosen(*scaling) == pytest.approx(usual, rel=0.05), scaling


@pytest.mark.parametrize("name", ["cgls", "hybrid_gmres", "richardson_lucy"])
def test_a_gradient_through_the_steps_scales(name):
    @jax.jit
    def pulled_back(b, cotangent):
        return jax.vjp(lambda b: jc.iterate(name, blur(1), b, 3).x, b)[1](cotangent)[0]

    usual = np.asarray(pulled_back(B, B.T), float)
    for data, unit in (1e20, 1), (1e-20, 1), (1, 1e20), (1, 1e-20):
        scaled = pulled_back(B * np.float32(data), B.T * np.float32(unit))
        assert error(np.asarray(scaled, float) / unit, usual) < 1e-3, (data, unit)
