"""Random shapes, bases and batches: the path in use against SciPy, and against pure JAX.

`.ci/native` runs these on each build of the kernel, and under the sanitizers.
"""

import functools

import jax
import numpy as np
import pytest
from reference import BOUNDARIES, PAD, close, symmetric
from scipy import signal

import jaxconv as jc
from jaxconv.kernels.application import Pass, prepare_kernel
from jaxconv.kernels.native import library
from jaxconv.objectives import learned_network as network
from jaxconv.operators.solves.damping import damped_inverse
from jaxconv.operators.spectrum import spectrum
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.coefficients import analyze
from jaxconv.transforms.filtering import Mix

pytestmark = pytest.mark.usefixtures("x64")
IS_NATIVE = library.status().build is not None
SEEDS = range(40 if IS_NATIVE else 6)  # Pure JAX takes far longer to compile.
AGAINST_JAX = range(6 if IS_NATIVE else 0)
BASES = ["fft", "dct2", "dct1", "dst1", "ar"]
LONGEST = {1: 700, 2: 150, 3: 36}


def seed_name(seed):
    return f"{seed}-against_jax" if seed in AGAINST_JAX else str(seed)


def agree(actual, expected, dtype):
    assert actual.dtype == dtype and actual.shape == expected.shape
    error = np.abs(np.asarray(actual) - expected).max()
    assert error <= 100 * np.finfo(dtype).eps * np.abs(expected).max()


def in_pure_jax(function, *arrays):
    """An export never calls the kernel."""
    exported = jax.export.export(jax.jit(function))(*arrays)
    assert "jaxconv_" not in exported.mlir_module()
    return exported.call(*arrays)


def draw_layout(rng):
    ndim = int(rng.integers(1, 4))
    shape = tuple(
        int(rng.integers(1, rng.choice([6, LONGEST[ndim], LONGEST[ndim]]))) for _ in range(ndim)
    )
    batch = [(), (), (2,), (3, 1), (19,)][rng.integers(5 if np.prod(shape) < 3000 else 3)]
    return batch, shape, rng.choice([np.float32, np.float64])


def eigenvectors(name, n):
    j, k = np.ogrid[:n, :n]
    if name == "dct2":
        return np.cos(np.pi * (k * (2 * j + 1) % (4 * n)) / (2 * n))
    if name == "dst1":
        return np.sin(np.pi * ((k + 1) * (j + 1) % (2 * n + 2)) / (n + 1))
    if n == 1:
        return np.ones((1, 1))
    angles = np.pi * (k * j % (2 * n - 2)) / (n - 1)
    if name == "dct1":
        return np.cos(angles)
    return np.column_stack([np.linspace(1, 0, n), np.sin(angles)[:, 1:-1], np.linspace(0, 1, n)])


def dense_filter(x, gain, basis):
    def each_real_axis(x, invert):
        for axis, name in enumerate(basis.names, -len(basis.names)):
            if name != "fft":
                matrix = eigenvectors(name, x.shape[axis])
                matrix = np.linalg.inv(matrix) if invert else matrix
                x = np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)
        return x

    c, axes = each_real_axis(x.astype(float), True), basis.axes("fft")
    if not axes:
        return each_real_axis(gain * c, False)
    sizes = [x.shape[axis] for axis in axes]
    return each_real_axis(np.fft.irfftn(gain * np.fft.rfftn(c, axes=axes), sizes, axes), False)


def draw_gain(rng, basis, dtype):
    shape = [len(grid.indices) for grid in basis.grids()]
    gain = rng.normal(size=shape).astype(dtype)
    is_complex = "fft" in basis.names and rng.random() < 0.6
    return gain + 1j * rng.normal(size=shape).astype(dtype) if is_complex else gain


@pytest.mark.parametrize("seed", SEEDS, ids=seed_name)
def test_filters_and_their_transposes(seed):
    rng = np.random.default_rng([1, seed])
    batch, shape, dtype = draw_layout(rng)
    names = rng.choice(BASES, len(shape)) if seed % 2 else [BASES[seed // 2 % 5]] * len(shape)
    basis = Eigenbasis(tuple(map(str, names)), shape, half=True)
    into, out = (
        tuple(draw_gain(rng, basis, dtype) if rng.random() < 0.7 else None for _ in range(count))
        for count in rng.integers(1, 3, 2)
    )
    xs, ys = (list(rng.normal(size=(len(s), *batch, *shape)).astype(dtype)) for s in (into, out))

    def both(mix, xs, ys):
        return mix(*xs), jax.linear_transpose(mix, *xs)(ys)

    arguments = Mix(into, out, basis), xs, ys
    forward, backward = jax.jit(both)(*arguments)
    pairs = [(x, 1 if gain is None else gain) for x, gain in zip(xs, into, strict=True)]
    expected = [
        sum(dense_filter(x, g * (1 if h is None else h), basis) for x, g in pairs) for h in out
    ]
    for actual, wanted in zip(forward, expected, strict=True):
        agree(actual, wanted, dtype)
    scale = np.linalg.norm(np.ravel(backward)) + np.linalg.norm(expected)
    gap = np.vdot(np.array(backward, float), xs) - np.vdot(ys, expected)
    assert abs(gap) <= 100 * np.finfo(dtype).eps * scale
    if seed in AGAINST_JAX:
        pure = in_pure_jax(lambda xs, ys: both(arguments[0], xs, ys), xs, ys)
        jax.tree.map(lambda a, b: agree(a, np.asarray(b), dtype), (forward, backward), pure)


@pytest.mark.parametrize("seed", SEEDS[:15])
def test_coefficients_and_the_gradient_of_a_gain(seed):
    rng = np.random.default_rng([3, seed])
    batch, shape, dtype = draw_layout(rng)
    names = [BASES[seed % 5], *rng.choice(BASES, len(shape) - 1)]
    basis = Eigenbasis(tuple(map(str, names)), shape, half=True)
    x, y = rng.normal(size=(2, *batch, *shape)).astype(dtype)
    into, out = draw_gain(rng, basis, dtype), draw_gain(rng, basis, dtype)

    def both(x, into):
        def apply(x, into):
            return Mix((into,), (out,), basis)(x)[0]

        def transposed(into):
            return jax.linear_transpose(lambda x: apply(x, into), x)(y)[0]

        gradients = jax.vjp(apply, x, into)[1](y)[1], jax.vjp(transposed, into)[1](x)[0]
        return basis.synthesize(analyze(basis, x)), *gradients

    back, gradient, again = jax.jit(both)(x, into)
    agree(back, x, dtype)
    agree(again, np.asarray(gradient), into.dtype)
    pushed = dense_filter(x, into * out, basis)
    gap = np.sum(np.asarray(gradient, complex) * into).real - np.vdot(y, pushed)
    assert abs(gap) <= 100 * np.finfo(dtype).eps * np.linalg.norm(pushed)


@pytest.mark.parametrize("seed", SEEDS[:16])
def test_tikhonov_straight_from_the_psf(seed):
    rng = np.random.default_rng([4, seed])
    batch, shape, dtype = draw_layout(rng)
    names = rng.choice(["periodic", "reflexive", "mirror", "antireflective"], len(shape))
    h = rng.random(2 * rng.integers(0, 4, len(shape)) + 1)
    h, names = (symmetric(h), list(map(str, names))) if seed % 3 else (h, "periodic")
    A, b = jc.Convolution(h / h.sum(), shape, names), rng.normal(size=batch + shape).astype(dtype)
    S, lams = spectrum(A, half=True), np.array([0.1, 0.5], dtype)
    found = jax.jit(jax.vmap(lambda lam: damped_inverse(A, b, lam, 0 * lam)))(lams)
    d = np.asarray(S.values)
    for x, lam in zip(found, lams, strict=True):
        agree(x, dense_filter(b, d.conj() / (abs(d) ** 2 + lam), S.eigenbasis), dtype)


@pytest.mark.parametrize("n", [97, 127, 167, 359, 1009, 1013, 2 * 89 * 23, 4096, 61 * 67, 10007])
def test_primes_and_long_lines(n, rng):
    basis = Eigenbasis(("fft", "fft"), (3, n), half=True)
    x, gain = rng.normal(size=(3, n)), draw_gain(rng, basis, np.float64)
    agree(Mix((gain,), (None,), basis)(x)[0], dense_filter(x, gain, basis), np.float64)


def apply_kernel(x, kernel, settings):
    return prepare_kernel(kernel, x.shape, settings)(x)


def blur(x, kernel, settings):
    for axis, (name, widths) in enumerate(zip(*settings[:2], strict=True), -kernel.ndim):
        if name != "unknown":
            x = np.pad(x, [widths if i == axis else (0, 0) for i in range(-x.ndim, 0)], **PAD[name])
    return signal.convolve(x.astype(float), kernel[(None,) * (x.ndim - kernel.ndim)], "valid")


def check_convolution(rng, batch, shape, taps, names, by_fft, dtype, against_jax=False):
    centers = [int(rng.integers(k)) for k in taps]
    each = list(zip(names, shape, taps, centers, strict=True))
    widths = tuple((0, 0) if name == "unknown" else (k - 1 - c, c) for name, _, k, c in each)
    scene = [n + (k - 1) * (name == "unknown") for name, n, k, _ in each]
    settings = Pass(tuple(names), widths, by_fft, transposed=False)
    x, y, kernel, other = (
        rng.normal(size=size).astype(dtype)
        for size in [(*batch, *scene), batch + shape, taps, taps]
    )

    def everything(x, y, kernel):
        forward, pull = jax.vjp(functools.partial(apply_kernel, settings=settings), x, kernel)
        return (
            forward,
            *pull(y),
            prepare_kernel(kernel, shape, settings._replace(transposed=True))(y),
        )

    found = forward, backward, gradient, prepared = jax.jit(everything)(x, y, kernel)
    expected, tolerance = blur(x, kernel, settings), 100 * np.finfo(dtype).eps
    agree(forward, expected, dtype)
    agree(prepared, np.asarray(backward), dtype)
    for pulled, given, pushed in (
        (backward, x, expected),
        (gradient, other, blur(x, other, settings)),
    ):
        scale = np.linalg.norm(np.ravel(pulled)) + np.linalg.norm(pushed)
        assert (
            abs(np.vdot(np.asarray(pulled, float), given) - np.vdot(y, pushed)) <= tolerance * scale
        )
    if against_jax:
        for actual, pure in zip(found, in_pure_jax(everything, x, y, kernel), strict=True):
            agree(actual, np.asarray(pure), dtype)


@pytest.mark.parametrize("seed", SEEDS, ids=seed_name)
def test_convolutions_transposes_and_kernel_gradients(seed):
    rng = np.random.default_rng([2, seed])
    batch, shape, dtype = draw_layout(rng)
    by_fft, names = seed % 2 == 1, [str(name) for name in rng.choice(BOUNDARIES, len(shape))]
    longest = {1: (12, 90), 2: (8, 30), 3: (5, 10)}[len(shape)][by_fft]
    taps = tuple(int(k) for k in rng.integers(1, longest, len(shape)))
    check_convolution(rng, batch, shape, taps, names, by_fft, dtype, seed in AGAINST_JAX)


@pytest.mark.parametrize("name", BOUNDARIES if IS_NATIVE else ["antireflective"])
@pytest.mark.parametrize(
    "shape, taps, by_fft",
    [((70, 2100), (3, 4), False), ((610, 530), (16, 15), True), ((21000,), (70,), True)],
)
def test_many_tiles(name, shape, taps, by_fft, rng):
    check_convolution(rng, (), shape, taps, [name] * len(shape), by_fft, np.float32)


@pytest.mark.parametrize("shape", [(40,), (5, 33), (3, 5, 9)])
def test_a_bad_item_reaches_no_other(shape, rng):
    ndim = len(shape)
    kernel, basis = rng.random((3,) * ndim, np.float32), Eigenbasis(("dct2",) * ndim, shape, True)
    mix = Mix((rng.random(shape, np.float32),), (None,), basis)

    def everything(x):
        passes = [Pass(("mirror",) * ndim, ((1, 1),) * ndim, fft, True) for fft in (False, True)]
        return [*mix(x), *(apply_kernel(x, kernel, settings) for settings in passes)]

    x = rng.random((35, *shape), np.float32)
    spoiled, others = x.copy(), np.r_[1:20, 21:35]
    spoiled[0] *= 1e12
    spoiled[20].flat[3] = np.nan
    for function in jax.jit(everything), jax.jit(jax.vmap(everything)):
        for clean, found in zip(function(x), function(spoiled), strict=True):
            np.testing.assert_array_equal(np.asarray(found)[others], np.asarray(clean)[others])


def test_a_kernel_of_one_row_keeps_the_rows_apart(rng):
    x = rng.random((20, 64), np.float32)
    x[3, 5] = np.nan
    A = jc.Convolution(rng.random((1, 9), np.float32), x.shape, backend="fft")
    assert list(np.flatnonzero(np.isnan(jax.jit(A)(x)).any(1))) == [3]


@pytest.mark.skipif(not IS_NATIVE, reason="it would be compared with itself")
@pytest.mark.parametrize("shape", [(3, 7, 11), (1, 132, 540)])
def test_the_network_against_its_definition(shape, rng):
    """The first wraps within its halo, and the second has several tiles each way."""
    weights, scale = jc.priors.Learned(0.02).weights, np.float32(0.03)

    def run(x, memory):
        tunings = network.tune(weights, scale, (scale, scale), False, len(x))
        layers = weights | {name: weights[name][2] for name in network.LAYERS}
        context = network.describe(scale, jax.numpy.exp(x), x[0])
        return network.excess(layers, jax.tree.map(lambda a: a[2], tunings), context, x, memory)

    x = scale * rng.standard_normal(shape, np.float32)
    memory = rng.standard_normal((64, *(-(-n // 2) for n in shape[1:])), np.float32)
    defined = in_pure_jax(run, x, memory)
    for found, expected in zip(jax.jit(run)(x, memory), defined, strict=True):
        close(found / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-5)
