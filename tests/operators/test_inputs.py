"""Inputs that mean what they mean elsewhere: a real FFT, a mask in the data, a factor of zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close

import jaxconv as jc


def test_a_real_fft_has_a_real_scene(rng):
    x, kept = rng.random(8, "f4"), np.float32([1, 1, 0, 1, 1])
    A = jc.linear_operator(lambda x: kept * jnp.fft.rfft(x), 8)
    M = kept[:, None] * np.fft.rfft(np.eye(8), axis=0)
    expected = np.linalg.solve((M.conj().T @ M).real + 0.1 * np.eye(8), (M.conj().T @ M @ x).real)
    close(jc.tikhonov(A, A(x), 0.1).x, expected, 1e-4)
    assert jc.tikhonov(A, A(x), 0.1).x.dtype == np.float32
    close(jc.cgls(A, A(x), 2).x, np.fft.irfft(kept * np.fft.rfft(x)), 1e-4)


def test_a_function_of_real_arrays_takes_complex_data(rng):
    A = jc.linear_operator(lambda x: jnp.fft.irfft(2 * jnp.fft.rfft(x)), 8)
    b = np.complex64(rng.random(8) + 1j * rng.random(8))
    close(jc.tikhonov(A, b, 1).x, 0.4 * b, 1e-4)


def with_masks(values, mask):
    nddata, masked = map(pytest.importorskip, ("astropy.nddata", "astropy.utils.masked"))
    rows = list(np.ma.array(values, mask=mask))
    return [nddata.CCDData(values, unit="adu", mask=mask), masked.Masked(values, mask), rows]


def test_a_mask_that_comes_with_the_data_is_used_or_refused():
    b = np.float32([[1, 2, -9999, 4], [1, 2, 3, 4]])
    A = jc.Convolution([1, 2, 1], 4)
    for data in with_masks(b, b < 0):
        close(jc.tikhonov(A, data, 0.1).x, jc.tikhonov(A, b, 0.1, mask=b < 0).x, 1e-6)
        with pytest.raises(jc.InputError, match="mask"):
            A(data)


@pytest.mark.parametrize("factor", [0.0, 0.5])
def test_a_multiple_of_an_operator_pulls_towards_the_anchor(factor, rng):
    (b, z), M = rng.random((2, 5), "f4"), factor * np.tri(5)
    A = jc.linear_operator(jnp.cumsum, 5)
    expected = np.linalg.solve(M.T @ M + 0.3 * np.eye(5), M.T @ b + 0.3 * z)
    close(jax.jit(lambda factor: jc.prox(factor * A, b, z, 0.3).x)(factor), expected, 1e-4)


def test_only_wavelets_that_are_orthogonal_are_taken():
    for name in "haar", "db38", "sym2", "sym20", "coif17":
        jc.priors.Wavelet(1.0, name)
    with pytest.raises(jc.InputError, match="not an orthogonal"):
        jc.priors.Wavelet(1.0, "dmey")
