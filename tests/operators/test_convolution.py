import chex
import jax
import numpy as np
import pytest
from reference import BOUNDARIES, blur, check_gradient, close, dense, symmetric
from scipy import linalg, ndimage

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")
BACKENDS = ["stencil", "fft", "separable"]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("boundary", [*BOUNDARIES, "mixed"])
def test_random_cases_match_the_padded_matrix(boundary, backend):
    rng = np.random.default_rng([len(boundary), len(backend)])
    for ndim, longest, widest in [(1, 2, 9), (1, 9, 12), (2, 5, 5), (2, 2, 4), (3, 3, 3)]:
        shape, taps = rng.integers(1, longest + 1, ndim), rng.integers(1, widest + 1, ndim)
        h = rng.normal(size=taps) + (1j * rng.normal(size=taps) if longest == 5 else 0)
        if backend == "separable" and ndim == 2:
            h = np.outer(h[:, 0], h[0])
        names = [str(b) for b in rng.choice(BOUNDARIES, ndim)] if boundary == "mixed" else boundary
        center = rng.integers(0, taps)
        A = jc.Convolution(h, shape, names, center, backend)
        matrix = dense(h, shape, names, center)
        y = rng.normal(size=(2, *shape)).astype(h.dtype)
        close(A.to_dense(), matrix)
        close(A.T(y).reshape(2, -1), y.reshape(2, -1) @ matrix)
        if ndim == 2:
            close(A.H(y).reshape(2, -1), y.reshape(2, -1) @ matrix.conj())
            close(jax.linear_transpose(A, np.zeros((2, *A.input_shape), h.dtype))(y)[0], A.T(y))


@pytest.mark.parametrize("backend", ["stencil", "fft"])
def test_it_can_be_transposed_in_the_psf_too(backend, rng):
    x, y, h = rng.normal(size=(12, 10)), rng.normal(size=(12, 10)), rng.normal(size=(4, 3))

    def blurred(psf):
        return jc.Convolution(psf, x.shape, "mirror", backend=backend, structure="general")(x)

    expected = [np.vdot(y, blur(x, tap.reshape(h.shape), "mirror")) for tap in np.eye(h.size)]
    close(jax.linear_transpose(blurred, h)(y)[0].ravel(), expected)


@pytest.mark.parametrize(
    "shape, taps, backend, boundary",
    [
        ((3, 2, 4, 3), (2, 3, 1, 2), "stencil", "antireflective"),
        ((3, 2, 4, 3, 2), (2, 3, 1, 2, 2), "fft", "periodic"),
        ((12, 10), (36, 13), "fft", "periodic"),
        ((12, 10), (36, 4), "fft", "mirror"),
        ((20, 9), (19, 15), "stencil", "reflexive"),
        ((50,), (301,), "fft", "antireflective"),
        ((40000,), (8,), "fft", "antireflective"),
        ((1101, 1000), (4, 3), "fft", "antireflective"),
        ((1500, 1001), (23, 2), "fft", "mirror"),
        ((200, 180), (36, 2), "fft", ("mirror", "periodic")),
        ((40, 31, 30), (2, 3, 4), "fft", "periodic"),
        ((200, 180), (3, 4), "stencil", "replicate"),
    ],
)
def test_wide_kernels_and_high_ranks(shape, taps, backend, boundary, rng):
    x, y, h = rng.normal(size=shape), rng.normal(size=shape), rng.normal(size=taps)
    A = jc.Convolution(h, shape, boundary, backend=backend)
    close(A(x), blur(x, h, boundary))
    close(np.vdot(A.T(y), x), np.vdot(y, blur(x, h, boundary)))
    close(jax.linear_transpose(A, x)(y)[0], A.T(y))


@pytest.mark.parametrize(
    "boundary, mode",
    {
        "zero": "constant",
        "periodic": "wrap",
        "reflexive": "reflect",
        "mirror": "mirror",
        "replicate": "nearest",
    }.items(),
)
def test_matches_scipy(boundary, mode, rng):
    x, h = rng.normal(size=(7, 5)), rng.normal(size=(4, 7))
    close(jc.convolve(x, h, boundary), ndimage.convolve(x, h, mode=mode))


def test_the_textbook_matrices():
    p1, p2, p3, p4, p5 = p = [2.0, 3, 5, 7, 11]
    toeplitz = linalg.toeplitz([p3, p4, p5, 0, 0], [p3, p2, p1, 0, 0])
    hankel = linalg.hankel([p4, p5, 0, 0, 0], [0, 0, 0, p1, p2])
    close(jc.Convolution(p, 5, "zero").to_dense(), toeplitz)
    close(jc.Convolution(p, 5, "periodic").to_dense(), linalg.circulant([p3, p4, p5, p1, p2]))
    close(jc.Convolution(p, 5, "reflexive").to_dense(), toeplitz + hankel)


def test_flipped_keeps_the_boundary_and_mirrors_the_centre(rng):
    h = rng.normal(size=(4, 3))
    A = jc.Convolution(h, (5, 4), "antireflective", (3, 0))
    close(A.flipped.to_dense(), dense(np.flip(h), (5, 4), "antireflective", (0, 2)))


def test_unknown_crops_to_the_frame(rng):
    x = rng.normal(size=9)
    A = jc.Convolution([0, 0, 0, 1], 6, "unknown", 3)
    assert A.input_shape == (9,)
    close(A.crop(x), A(x))
    close(jc.convolve(x, [1, 2, 3], "unknown"), np.convolve(x, [1, 2, 3], "valid"))


@pytest.mark.parametrize("backend", BACKENDS)
def test_structure_defines_the_operator(backend, rng):
    h, x = rng.random((5, 3)), rng.normal(size=(6, 7))
    u, s, vh = np.linalg.svd(h)
    for structure, part in [
        ("symmetric", symmetric(h) / 4),
        ("separable", s[0] * np.outer(u[:, 0], vh[0])),
    ]:
        close(jc.convolve(x, h, "zero", None, backend, structure), blur(x, part, "zero"))


def test_structure_is_detected_for_concrete_psfs_only():
    def structure(h, center=None):
        return jc.Convolution(h, (9, 9), center=center).structure

    assert structure(jc.psf.gaussian(1.0)) == ("separable", "symmetric")
    assert structure(jc.psf.disk(2.0)) == ("symmetric",)
    assert structure(jc.psf.motion(5.0, 45.0)) == ("general",)
    assert structure([[0, 1, 2, 1]]) == ("separable", "symmetric")
    assert structure([[1, 2, 1]], (0, 0)) == ("separable",)
    seen = []
    jax.jit(lambda h: seen.extend([structure(h), structure(np.ones((3, 3)))]))(np.ones((3, 3)))
    assert seen == [("general",), ("separable", "symmetric")]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("h", [np.ones((3, 3)), np.pad([[1.0]], 1)], ids=["box", "delta"])
def test_gradients_at_repeated_singular_values(h, backend, rng):
    def loss(x, h):
        return (jc.convolve(x, h, "antireflective", None, backend, "separable") ** 3).sum()

    check_gradient(loss, [rng.normal(size=(5, 4)), h], rng)


def test_a_new_psf_does_not_recompile(rng):
    chex.clear_trace_counter()
    apply = jax.jit(chex.assert_max_traces(lambda A, x: A(x), n=1))
    x, kernels = rng.normal(size=(5, 4)), rng.normal(size=(2, 3, 3))
    results = [apply(jc.Convolution(h, x.shape), x) for h in kernels]
    close(jax.vmap(lambda h: jc.convolve(x, h))(kernels), np.stack(results))


def test_dtypes():
    h = np.array([1.0, 2.0, 1.0])
    close(jc.convolve(np.full(3, 200, np.uint8), h.astype(np.uint8)), np.full(3, 800.0))
    assert jc.convolve(np.ones(3, np.float32), h).dtype == np.float32
    assert jc.convolve(np.ones(3, ">f8"), h).dtype == np.float64
    assert jc.convolve(np.ones(3, np.float32), h * 1j).dtype == np.complex64


@pytest.mark.parametrize(
    "change, message",
    [
        ({"x": [1, np.nan]}, "NaN"),
        ({"x": ["a"]}, "numbers"),
        ({"x": []}, "empty"),
        ({"psf": [1, np.inf]}, "infinite"),
        ({"psf": []}, "empty"),
        ({"psf": [0, 0]}, "all zero"),
        ({"psf": [[1]]}, "2 axes"),
        ({"center": 2}, "outside"),
        ({"center": -1}, "outside"),
        ({"boundary": "reflect"}, "reflexive.*mirror"),
        ({"boundary": "periodc"}, "Did you mean 'periodic'"),
        ({"boundary": ["zero", "zero"]}, "2 boundaries"),
        ({"backend": "gpu"}, "Unknown backend"),
        ({"structure": "round"}, "Unknown structure"),
        ({"psf": [1, 1, 1, 1], "boundary": "unknown"}, "at least as large"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(jc.InputError, match=message):
        jc.convolve(**{"x": [1, 2, 3], "psf": [1, 2], **change})
