"""Arrays of several tiles, through the public operator and its own derivative rules."""

import re

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from reference import BOUNDARIES, blur, close

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")
SHAPE = (130, 127)


def draw(rng, shape, dtype=float):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


@pytest.mark.parametrize(
    "boundary, shape, taps, backend, dtype",
    [
        *[(name, SHAPE, (4, 3), "stencil", float) for name in BOUNDARIES],
        (("periodic", "antireflective"), SHAPE, (1, 4), "stencil", complex),
        (("mirror", "unknown"), SHAPE, (3, 4), "separable", float),
        (("antireflective", "zero", "mirror"), (25, 41, 27), (2, 2, 2), "stencil", float),
        ("antireflective", (50001,), (12,), "fft", float),
        ("zero", SHAPE, (5, 90), "fft", float),
        ("unknown", SHAPE, (5, 6), "fft", complex),
    ],
)
def test_values_and_both_transposes(boundary, shape, taps, backend, dtype):
    rng = np.random.default_rng([len(boundary), *taps])
    h, other = (draw(rng, taps, dtype) for _ in range(2))
    h, center = np.outer(h[:, 0], h[0]) if backend == "separable" else h, rng.integers(0, taps)
    A = jc.Convolution(h, shape, boundary, center, backend)
    x, y = draw(rng, (2, *A.input_shape), dtype), draw(rng, (2, *shape), dtype)

    def expected(h):
        return np.stack([blur(item, h, boundary, center) for item in x])

    close(A(x), expected(h))
    close(np.sum(A.T(y) * x), np.sum(y * expected(h)))
    close(jax.linear_transpose(A, x)(y)[0], A.T(y))
    if backend != "separable":
        forward = jax.vjp(lambda A: A(x), A)[1](y)[0].psf
        close(np.sum(forward * other), np.sum(y * expected(other)))
        close(jax.vjp(lambda A: A.T(y), A)[1](x)[0].psf, forward)


@pytest.mark.parametrize(
    "lead, shape", [((5, 1), (90, 80)), ((1, 301), (70, 70)), ((2,), (190, 180))]
)
def test_batches_by_fft(lead, shape, rng):
    x, y, h = draw(rng, (*lead, *shape)), draw(rng, (*lead, *shape)), draw(rng, (3, 2))
    A = jc.Convolution(h, shape, "mirror", backend="fft")
    expected = np.reshape([blur(item, h, "mirror") for item in x.reshape(-1, *shape)], x.shape)
    close(A(x), expected)
    close(np.vdot(A.T(y), x), np.vdot(y, expected))


def test_second_derivatives_and_batching(rng):
    def apply(x, h):
        return jc.convolve(x, h, "antireflective")

    x, h = draw(rng, (2, 182, 181)), draw(rng, (2, 2, 3))
    loss = jax.jit(lambda x, h: (apply(x, h) ** 2).mean())
    check_grads(loss, (x[0], h[0]), 2, ["rev"], 1e-5, 1e-5)
    table = np.array([[blur(a, b, "antireflective") for b in h] for a in x])
    close(jax.vmap(apply, (2, None))(np.moveaxis(x, 0, 2), h[0]), table[:, 0])
    close(jax.vmap(apply, (None, 0))(x[0], h), table[0])
    close(jax.vmap(apply)(x, h), table[[0, 1], [0, 1]])
    shifted = jax.vmap(jax.jit(lambda x, shift: apply(x, h[0]) + shift), (None, 0))
    close(shifted(x[0], np.arange(2.0))[1], table[0, 0] + 1)


def test_it_works_on_a_mesh(rng):
    x, h = draw(rng, (2, *SHAPE)), draw(rng, (3, 3))
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "items"), jax.P("items")
    apply = jax.shard_map(jc.Convolution(h, SHAPE), mesh=mesh, in_specs=split, out_specs=split)
    close(jax.jit(apply)(x), [blur(item, h, "reflexive") for item in x])


@pytest.mark.parametrize("backend", ["stencil", "fft"])
def test_it_lowers_for_accelerators(backend):
    def loss(x, h):
        return (jc.convolve(x, h, backend=backend) ** 2).sum()

    x, h = np.ones((2, *SHAPE), "f"), np.ones((3, 3), "f")
    exported = jax.export.export(jax.jit(jax.grad(loss, (0, 1))), platforms=["cuda", "tpu"])(x, h)
    assert not re.search(r"[<x]f64|_callback", exported.mlir_module())
