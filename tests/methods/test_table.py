"""Each entry of the table, and a method that is defined here, restores a blurred picture."""

import dataclasses

import numpy as np
import pytest
from reference import error, photograph

import jaxconv as jc
from jaxconv.methods.table import METHODS

H = np.asarray(jc.psf.gaussian(1.2))
TRUTH, B = (np.float32(a) for a in photograph(H, (24, 24), 0.002))
VALUES = {"lam": 1e-3, "threshold": 0.05, "iterations": 8}


@pytest.mark.parametrize("name", METHODS)
def test_each_method_beats_its_input_and_ignores_no_option(name):
    A = jc.Convolution(H, B.shape, "reflexive")
    method = METHODS[name].resolve(A)
    assert error(method.solve(A, B, VALUES[method.parameter]).x, TRUTH) < error(B, TRUTH)
    with pytest.raises(jc.InputError, match=f"{name} has no flavour"):
        method.configured(flavour=1)


def smooth(A, b, lam):
    return jc.tikhonov(A, b, lam, "gradient").x


@dataclasses.dataclass(frozen=True)
class Smooth(jc.Method):
    name = "smooth"

    def solve(self, A, b, value, *, weights=None, x0=None, steps=None):
        return jc.tikhonov(A, b, value, "gradient", weights=weights)


@pytest.mark.parametrize("method", [smooth, Smooth()])
def test_deblur_takes_a_method_of_ones_own(method):
    mine, built_in = (
        jc.deblur(B, H, method=m, lam=0.01, boundary="reflexive") for m in (method, "tikhonov")
    )
    assert mine.method == "smooth"
    np.testing.assert_allclose(mine.image, built_in.image, atol=1e-4)
