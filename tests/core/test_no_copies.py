"""An eager solve checks its data where the data is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxconv as jc
from jaxconv.core import arrays

SHAPE = (12, 13)
A = jc.Convolution(np.ones((3, 3), "f") / 9, SHAPE, "periodic")


@pytest.fixture(autouse=True)
def _as_on_a_gpu(monkeypatch):
    """Arrays of the data's shape count as far away, and handing one to NumPy is an error."""

    def is_far(x):
        return isinstance(x, jax.Array) and x.shape == SHAPE

    def guarded(x, *args, asarray=np.asarray, **kwargs):
        assert arrays.is_traced(x) or not is_far(x), "The data was copied to the host."
        return asarray(x, *args, **kwargs)

    monkeypatch.setattr(arrays, "_is_on_host", lambda x: not is_far(x))
    monkeypatch.setattr(np, "asarray", guarded)


@pytest.mark.parametrize("method", ["tikhonov", "tsvd", "cgls", "richardson_lucy"])
def test_clean_data_stays_on_its_device(method):
    x = getattr(jc, method)(A, jnp.ones(SHAPE), 1e-6 if method.startswith("t") else 2).x
    assert jnp.allclose(x, 1, atol=1e-4)


def test_bad_data_is_still_found():
    b = jnp.ones(SHAPE)
    with pytest.raises(jc.InputError, match="2 NaN"):
        jc.convolve(b.at[0, :2].set(np.nan), A.psf)
    assert arrays.below_zero(b.at[3, 4].set(-2)) == -2 and arrays.below_zero(b) is None
    jax.jit(lambda: arrays.check_finite(b, "b", ""))()  # A concrete array, under a trace.
