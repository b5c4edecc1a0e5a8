import jax
import numpy as np
import pytest
from reference import check_gradient, close
from scipy import ndimage

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")


def test_gaussian_matches_scipy():
    delta = np.pad([[1.0]], [(4, 4), (8, 8)])
    close(jc.psf.gaussian((1, 2)), ndimage.gaussian_filter(delta, (1, 2), mode="constant"))
    close(jc.psf.gaussian((1, 2), 17, angle=90), jc.psf.gaussian((2, 1), 17))
    assert jc.psf.gaussian(1, ndim=3).shape == (9, 9, 9)


@pytest.mark.parametrize("text", ["motion:length=9,angle=45", "gaussian:sigma=0.5x2,angle=45"])
def test_angles_turn_anticlockwise_as_displayed(text):
    h = jc.psf.named(text)
    c = len(h) // 2
    assert h[c - 2, c + 2] > 100 * h[c + 2, c + 2]


def test_widths_mean_what_they_say():
    moffat = jc.psf.moffat(4, 3, 11)
    close(moffat[5, 7] / moffat[5, 5], 0.5)
    close(1 / jc.psf.disk(10).max(), np.pi * 100, 5e-3)
    close(1 / jc.psf.motion(15).max(), 15.0)


@pytest.mark.parametrize(
    "model, values",
    [
        (lambda s, a: jc.psf.gaussian(s, 9, angle=a), [np.array([1.0, 2.0]), 20.0]),
        (lambda r: jc.psf.disk(r, 9), [2.3]),
        (lambda n, a: jc.psf.motion(n, a, 9), [5.2, 31.0]),
        (lambda n, a: jc.psf.motion(n, a, 9), [5.0, 0.0]),
        (lambda w, b: jc.psf.moffat(w, b, 9), [3.0, 2.5]),
    ],
)
def test_gradients(model, values, rng):
    weights = rng.normal(size=(9, 9))
    check_gradient(lambda *v: (model(*v) * weights).sum(), values, rng, tol=1e-4)


@pytest.mark.parametrize(
    "text, message",
    [
        ("gausian:sigma=1", "Did you mean 'gaussian'"),
        ("gaussian:sigm=1", "Did you mean 'sigma'"),
        ("gaussian", "needs sigma"),
        ("gaussian:sigma=-1", "positive"),
        ("gaussian:sigma=1e9", "too large"),
        ("disk:radius=two", "Cannot read"),
        ("disk:radius=2,5", "each key once"),
        ("disk:radius=2,size=0", "size"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(jc.InputError, match=message):
        jc.psf.named(text)


def test_a_traced_parameter_needs_a_size():
    with pytest.raises(jc.InputError, match="size="):
        jax.jit(jc.psf.gaussian)(1.0)
