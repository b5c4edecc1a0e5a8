"""What every operator and solver promises: jit, vmap, no retracing, and export in float32."""

import re

import chex
import jax
import numpy as np
import pytest
from reference import close

import jaxconv as jc

BOTH = ("separable", "symmetric")
CASES = {
    "stencil": ("antireflective", "general", lambda A, b, lam: A.T(A(b))),
    "periodic": ("periodic", "general", lambda A, b, lam: jc.tikhonov(A, b, lam).x),
    "reflexive": ("reflexive", BOTH, lambda A, b, lam: jc.tikhonov(A, b, lam, "gradient").x),
    "homogeneous": (
        "antireflective",
        BOTH,
        lambda A, b, lam: jc.tikhonov(A, b, lam, strategy="homogeneous").x,
    ),
    "svd": ("zero", "separable", lambda A, b, lam: jc.tsvd(A, b, lam).x),
    "filter": ("mirror", BOTH, lambda A, b, lam: jc.spectral_filter(A, b, lambda d: d * lam).x),
    "gcv": ("antireflective", BOTH, lambda A, b, lam: jc.choose_lambda(A, b, "gcv")),
    "pilot": ("reflexive", BOTH, lambda A, b, lam: jc.choose_lambda(A, b)),
    "lcurve": ("periodic", "general", lambda A, b, lam: jc.choose_lambda(A, b, "lcurve")),
    "krylov": ("unknown", "general", lambda A, b, lam: jc.tikhonov(A, b, lam, mask=b > 0.9).x),
    "reblur": ("mirror", "general", lambda A, b, lam: jc.tikhonov(A, b, lam, strategy="reblur").x),
    "cgls": ("unknown", "general", lambda A, b, lam: jc.cgls(A, b, 3, noise_std=lam).x),
    "gmres": ("zero", "general", lambda A, b, lam: jc.gmres(A, b, 3).x),
    "rl": ("zero", "general", lambda A, b, lam: jc.richardson_lucy(A, b, 3, accelerate=True).x),
    "tv": ("zero", "general", lambda A, b, lam: jc.total_variation(A, b, lam, hessian=lam).x),
}


@pytest.mark.parametrize("name", CASES)
def test_contract(x64, name, rng):
    boundary, structure, call = CASES[name]

    def function(h, b, lam):
        return call(jc.Convolution(h, b.shape, boundary, structure=structure), b, lam)

    h, b, lam = (np.float32(rng.random((2, *shape))) for shape in [(3, 3), (6, 7), ()])
    chex.clear_trace_counter()
    once = jax.jit(chex.assert_max_traces(function, n=1))
    each = np.stack([once(*arguments) for arguments in zip(h, b, lam, strict=True)])
    assert each.dtype == np.float32
    close(jax.jit(jax.vmap(function))(h, b, lam), each, 2e-3)

    both = jax.jit(jax.value_and_grad(lambda *a: function(*a).sum(), (0, 1, 2)))
    for platform in ("cuda", "tpu"):
        # JAX's own SVD for TPUs holds float64 constants when x64 is on.
        with jax.enable_x64((name, platform) != ("svd", "tpu")):
            text = jax.export.export(both, platforms=[platform])(h[0], b[0], lam[0]).mlir_module()
        assert not re.search(r"[<x]f64|_callback", text)
