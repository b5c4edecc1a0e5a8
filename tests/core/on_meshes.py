"""Run by test_sharding.py, in a process that has four devices."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxconv as jc

RNG = np.random.default_rng(0)
H, B = RNG.random((3, 3), "f4") / 4, RNG.random((4, 8, 8), "f4")


def restore(h, b):
    """One solver of each build: direct, Krylov to a tolerance, stopped early, and ADMM."""
    A = jc.Convolution(h, b.shape, "periodic", backend="fft", structure="general")
    coarse = jc.Downsample(A.shape, 2) @ A
    return [
        A.T(b),
        jc.linear_operator(lambda h, x: h[0, 0] * B[0] * x, A.shape, h).T(b),
        jc.tikhonov(A, b, 0.1).x,
        jc.prox(coarse, coarse(b), b / 2, 0.1).x,
        jc.cgls(A, b, 3, mask=b > 0.9).x,
        jc.minimize(A, b, jc.priors.TV(0.05), jc.noise.Poisson(0.1), iterations=20).x,
    ]


def slope(h, b):
    A = jc.Convolution(h, b.shape, "unknown", structure="general")
    return jax.grad(lambda A: (jc.tikhonov(A, b, 0.1).x ** 2).sum())(A).psf


def check(function, b, expected):
    compiled = jax.jit(function).lower(H, b).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    for result, value in zip(compiled(H, b), expected, strict=True):
        np.testing.assert_allclose(result, value, rtol=1e-3, atol=1e-4)


def both(h, b):
    return [*restore(h, b), slope(h, b)]


def direct(h, b):
    return [jc.tikhonov(jc.Convolution(h, b.shape, "periodic"), b, 0.1).x]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    expected = jax.jit(both)(H, B)
    explicit = jax.make_mesh((4,), ("batch",))
    split = jax.device_put(B, NamedSharding(explicit, P("batch")))
    check(both, split, expected)
    check(
        jax.shard_map(restore, mesh=explicit, in_specs=(None, P("batch")), out_specs=P("batch")),
        split,
        expected[:-1],
    )
    auto = jax.make_mesh((4,), ("batch",), (AxisType.Auto,))
    check(direct, jax.device_put(B, NamedSharding(auto, P("batch"))), expected[2:3])
    with jax.set_mesh(explicit):
        np.testing.assert_allclose(jax.vmap(direct, (None, 0))(H, split)[0], expected[2], atol=1e-4)
        for b in (split, jax.device_put(B, P(None, "batch"))):
            (x,) = direct(H, b)
            assert x.sharding.is_equivalent_to(b.sharding, 3)
            np.testing.assert_allclose(x, expected[2], atol=1e-4)
