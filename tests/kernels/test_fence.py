"""The branch that steers a CPU's fusion changes no value, and reaches no other platform."""

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

import jaxconv as jc
from jaxconv.transforms.trigonometric import transform

SHAPE, PSF = (192, 200), np.arange(9.0).reshape(3, 3) / 36
LARGE = {
    "stencil": (
        lambda x: jc.Convolution(PSF, SHAPE, "reflexive")(x),
        lambda x: scipy.ndimage.convolve(x, PSF, mode="reflect"),
    ),
    "inverse DCT": (
        lambda x: transform("dct2", x, [0, 1], inverse=True),
        lambda x: scipy.fft.idctn(x, norm="ortho"),
    ),
}


@pytest.mark.parametrize(("function", "reference"), LARGE.values(), ids=LARGE)
def test_only_a_cpu_gets_the_branch(function, reference, rng):
    x = np.float32(rng.normal(size=(2, *SHAPE)))
    for platform, branches in ("cuda", 0), ("tpu", 0), ("cpu", 1):
        exported = jax.export.export(jax.jit(jax.vmap(function)), platforms=[platform])(x)
        assert exported.mlir_module().count("stablehlo.case") == branches
    np.testing.assert_allclose(exported.call(x), [*map(reference, x)], atol=1e-4)
    gradient = jax.jit(jax.grad(lambda y: (function(y) * x[1]).sum()))(x[0])
    np.testing.assert_allclose(np.vdot(gradient, x[0]), np.vdot(x[1], reference(x[0])), rtol=1e-3)
