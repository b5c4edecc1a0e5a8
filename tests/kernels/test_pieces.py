"""The smaller routines, against NumPy and PyWavelets. `.ci/native` runs this on every build."""

import jax
import numpy as np
import pytest
import pywt
from reference import close

from jaxconv.kernels.bands import Band, Bands
from jaxconv.kernels.dense import prepare_dense
from jaxconv.kernels.halves import merged, split
from jaxconv.kernels.matrices import gram, inverted, solved
from jaxconv.kernels.pieces import added
from jaxconv.kernels.rows import overlaps, plus_rows

pytestmark = pytest.mark.parametrize("dtype, tol", [(np.float32, 1e-4), (np.float64, 1e-12)])


def draw(rng, dtype, *shape):
    values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def positive(rng, dtype, *shape):
    roots = draw(rng, dtype, *shape, 2 * shape[-1])
    return roots @ roots.conj().swapaxes(-1, -2)


def test_small_matrices_are_inverted(dtype, tol, rng, x64):
    dtype = np.result_type(dtype, 1j)
    matrices, vectors = positive(rng, dtype, 2, 21, 5), draw(rng, dtype, 2, 21, 5)
    solve = jax.jit(jax.vmap(lambda m, v: solved(inverted(m), v), 0, 0))
    found = solve(np.moveaxis(matrices, 1, -1), np.moveaxis(vectors, 1, -1))
    close(np.moveaxis(found, -1, 1), np.linalg.solve(matrices, vectors[..., None])[..., 0], tol)


def test_products_of_weighted_matrices(dtype, tol, rng, x64):
    weights = draw(rng, np.result_type(dtype, 1j), 3, 2, 4, 19)
    left, right = draw(rng, dtype, 2, 4, 7, 5) * (rng.random((2, 4, 7, 5)) > 0.5)
    found = jax.jit(jax.vmap(gram, (0, None, None)))(weights, left, right)
    close(found, np.einsum("gfik,ira,gfjk,jrb->gabk", weights.conj(), left, weights, right), tol)


@pytest.mark.parametrize("size, shared, hermitian", [(45, 1, True), (80, 3, True), (75, 2, False)])
def test_bands_are_solved_along_their_length(dtype, tol, size, shared, hermitian, rng, x64):
    layout = Bands((Band(0, 0, 35), Band(0, 37, 4), Band(1, 2, 30)), 35, shared, hermitian)
    count, complex_type = -(-(size // 2 + 1) // shared), np.result_type(dtype, 1j)
    matrices = positive(rng, complex_type, 3, count, 35)
    matrices += 0 if hermitian else draw(rng, complex_type, *matrices.shape)
    (total, x), tapers = draw(rng, dtype, 2, 2, 41, 45), draw(rng, dtype, 3, size)

    def run(total, x):
        inverses = jax.vmap(lambda m: inverted(m, hermitian))(np.moveaxis(matrices, 1, -1))
        return layout.add_solves(total, x, tapers, inverses)

    solves = np.zeros(x.shape)
    for (axis, start, width), each, taper in zip(layout.bands, matrices, tapers, strict=True):
        source, target = (a.swapaxes(1, axis + 1)[:, start : start + width] for a in (x, solves))
        taper, inverses = taper[: source.shape[-1]], np.linalg.inv(each.astype(complex))
        inverses = np.repeat(inverses, shared, 0)[: size // 2 + 1, :width, :width]
        spectra = np.einsum("kab,gbk->gak", inverses, np.fft.rfft(np.float64(source) * taper, size))
        target += np.fft.irfft(spectra, size)[..., : len(taper)] * taper
    close(jax.jit(jax.vmap(run))(total / 1000, x), total / 1000 + solves, tol)


@pytest.mark.parametrize("symmetric", [True, False])
def test_dense_matrices_are_inverted(dtype, tol, symmetric, rng, x64):
    matrices, vectors = positive(rng, dtype, 3, 37), draw(rng, dtype, 2, 3, 37)
    matrices += 0 if symmetric else draw(rng, dtype, 3, 37, 37)
    found = jax.jit(lambda m, v: jax.vmap(prepare_dense(m, symmetric))(v))(matrices, vectors)
    close(found, np.linalg.solve(matrices, vectors[..., None])[..., 0], tol)


@pytest.mark.parametrize("shape", [(40,), (7, 40), (5, 6, 40), (4, 5, 4, 40)])
def test_pieces_are_added(dtype, tol, shape, rng, x64):
    x, rank = draw(rng, dtype, 2, *shape), len(shape)
    own, common = draw(rng, dtype, 2, *[2] * (rank - 1), 19), draw(rng, dtype, *[3] * rank)
    found = jax.jit(jax.vmap(lambda x, a: added(x, [([1] * rank, a), ([0] * rank, common)])))(
        x, own
    )
    expected = x.copy()
    expected[:, *[slice(1, 3)] * (rank - 1), 1:20] += own
    expected[:, *[slice(3)] * rank] += common
    close(found, expected, tol)


@pytest.mark.parametrize("length", [5, 9001])
def test_products_with_rows(dtype, tol, length, rng, x64):
    rows, v = draw(rng, dtype, 6, length), draw(rng, dtype, 3, length)
    weights = draw(rng, dtype, 3, 6) * np.tri(3, 6, -1, bool)
    close(jax.jit(jax.vmap(plus_rows, (0, 0, None)))(v, weights, rows), v + weights @ rows, tol)
    found = jax.jit(jax.vmap(overlaps, (0, 0, None)))(v, weights != 0, rows)
    close(found, (weights != 0) * (np.float64(v) @ rows.T), tol)


@pytest.mark.parametrize("name, shape", [("db4", (7, 75)), ("haar", (2, 3)), ("sym8", (3, 40, 6))])
def test_a_level_of_wavelets(dtype, tol, name, shape, rng, x64):
    x, wavelet = draw(rng, dtype, *shape), pywt.Wavelet(name)
    filters = tuple(wavelet.rec_lo), tuple(wavelet.rec_hi)
    for axis, n in enumerate(shape):
        even, last = np.split(x, [n - n % 2], axis)
        low, high = pywt.dwt(even, name, "periodization", axis)
        found = jax.jit(split, static_argnums=(1, 2))(x, filters, axis)
        close(np.concatenate(found, axis), np.concatenate([low, last, high], axis), tol)
        close(jax.jit(merged, static_argnums=(2, 3))(*found, filters, axis), x, max(tol, 1e-10))
