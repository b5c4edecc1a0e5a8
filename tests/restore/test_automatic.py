import io

import dask.array as da
import lineax
import numpy as np
import pytest
from PIL import Image
from reference import blur, close, dense, error, photograph, scene
from scipy import ndimage
from scipy.sparse import linalg

import jaxconv as jc

SHAPE = (72, 72)
DISK = np.asarray(jc.psf.disk(2.5))
SHAKE = np.zeros((7, 7))
SHAKE[[1, 2, 3, 3, 3, 4, 5], [1, 1, 2, 3, 4, 5, 4]] = np.array([1, 2, 3, 2, 2, 1, 3]) / 14


@pytest.mark.parametrize("h, noise", [(SHAKE, 0.002), (DISK, 0.01), (SHAKE, 0.1)])
def test_no_options_come_near_the_oracle(h, noise):
    truth, b = photograph(h, SHAPE, noise)
    found = jc.deblur(b, h)
    tried = [jc.deblur(b, h, lam=found.lam * f).image for f in (0.1, 0.3, 3, 10)]
    assert (found.boundary, found.method, found.converged) == ("unknown", "tv-hessian", True)
    assert error(found.image, truth) < 1.19 * min(error(x, truth) for x in tried)
    assert error(found.image, truth) < 0.75 * error(b, truth)
    assert found.noise_std == pytest.approx(noise * np.mean(b**2) ** 0.5, rel=0.5)


def test_correlated_noise_is_recognised_and_not_amplified(rng):
    truth, clean = photograph(DISK, SHAPE, 0)
    b = clean + 0.03 * ndimage.gaussian_filter(rng.normal(size=SHAPE), 0.7)
    found = jc.deblur(b, DISK)
    assert "correlated" in found.reasons[-2]
    assert error(found.image, truth) < 0.8 * error(b, truth)


def test_jpeg_artefacts_are_not_amplified():
    h = jc.psf.gaussian(0.8)
    truth, b = photograph(h, SHAPE, 0.005)
    Image.fromarray((b * 255).round().clip(0, 255).astype("B")).save(
        file := io.BytesIO(), "JPEG", quality=80
    )
    b = np.asarray(Image.open(file)) / 255
    assert error(jc.deblur(b, h).image, truth) < error(b, truth)


@pytest.mark.parametrize("method", ["auto", "tikhonov"])
def test_scaling_the_data_scales_the_result_alone(method):
    _, b = photograph(DISK, SHAPE, 0.01)
    plain, scaled = jc.deblur(b, DISK, method=method), jc.deblur(b * 3e-17, 5 * DISK, method=method)
    close(scaled.image / 3e-17, plain.image, 2e-3)
    assert scaled.lam == pytest.approx(plain.lam, 0.01) and scaled.psf_sum == pytest.approx(5)
    plain = jc.deblur(b, DISK, method=method, critic=False)
    again = jc.deblur(b, DISK, method=plain.method, boundary=plain.boundary, lam=plain.lam)
    # Given its λ, an iteration goes on to its tolerance, past where the picture has settled.
    assert error(again.image, plain.image) < (5e-3 if method == "auto" else 1e-6)


@pytest.mark.parametrize("method", ["tv", "tikhonov", "tsvd", "richardson_lucy", "cgls", "gmres"])
def test_every_method_improves_on_its_input(method):
    truth, b = photograph(DISK, SHAPE, 0.01)
    assert error(jc.deblur(b.clip(0), DISK, method=method).image, truth) < 0.96 * error(b, truth)


def test_periodic_data_and_an_image_sized_psf(rng):
    x = np.roll(np.pad(scene((40, 40)), 16), 30, (0, 1))
    b = blur(x, DISK, "periodic") + 0.003 * rng.normal(size=SHAPE)
    found = jc.deblur(b, np.pad(DISK, [(33, 32)] * 2))
    assert found.boundary == "periodic" and error(found.image, x) < 0.5 * error(b, x)


def test_colour_stays_apart_and_bad_pixels_are_masked():
    truth, b = photograph(SHAKE, SHAPE, 0.005)
    colour = np.stack([b, 0 * b, b / 2], -1)
    colour[5, 5, 0], colour[30, 40], mask = np.nan, 50, np.zeros(SHAPE, bool)
    mask[30, 40] = True
    with pytest.warns(UserWarning, match="Masked 1 NaN"):
        found = jc.deblur(colour, SHAKE, mask=mask)
    assert not found.image[..., 1].any()
    assert error(found.image[..., ::2], np.stack([truth, truth / 2], -1)) < 0.4 * error(b, truth)
    colour[5, 5, 0] = b[5, 5]
    moved = jc.deblur(
        np.moveaxis(colour, -1, 1), SHAKE, channel_axis=1, saturation=50, lam=found.lam
    )
    assert error(moved.image[:, 0], found.image[..., 0]) < 0.005


@pytest.mark.parametrize("shape", [(1,), (3,), (9,), (200,), (1, 12), (5, 4, 6)])
def test_small_data(shape, rng):
    b, h = rng.random(shape) + 1, np.ones((3,) * len(shape))
    found = jc.deblur(b, h, method="auto" if len(shape) == 1 else "tikhonov")
    assert found.image.shape == shape and np.abs(found.image - 1.5).max() < 3


def test_flawed_psfs_warn():
    for h, message in [
        (np.pad(DISK, [(0, 9)] * 2), "off centre"),
        (np.pad(DISK, 4) + 1e-3, "pedestal"),
    ]:
        with pytest.warns(UserWarning, match=message):
            jc.deblur(np.ones((9, 9)), h)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "h", ["BOX", "moffat:fwhm=3,beta=1.5,size=9", "gaussian:sigma=2,size=5", SHAKE]
)
def test_sound_psfs_do_not_warn(h):
    close(jc.deblur(np.full((9, 9), 3), h).image, np.full((9, 9), 3.0))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"lam": -1}, "not negative"),
        ({"method": "wiener"}, "Unknown method"),
        ({"method": "cgls", "lam": 1}, "no λ"),
        ({"psf": "EDB"}, "sums to zero"),
        ({"mask": np.ones((4, 4))}, "Every sample"),
        ({"mask": np.zeros(3)}, "shape"),
        ({"channel_axis": 2}, "not an axis"),
        ({"memory": "lots"}, "memory size"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.deblur(**{"observed": np.eye(4), "psf": DISK, **options})


@pytest.mark.parametrize(
    "method, boundary, memory",
    [
        ("tv-hessian", "unknown", "9MB"),
        ("tikhonov", "antireflective", "4MB"),
        ("tikhonov", "periodic", "4MB"),
    ],
)
def test_tiles_equal_the_whole(method, boundary, memory):
    h = jc.psf.gaussian(1.0)
    b = photograph(h, (200, 230), 0.01)[1].astype("f")
    options = {
        "method": method,
        "boundary": boundary,
        "lam": 1e-3 if method != "tikhonov" else 1e-2,
    }
    tiled = jc.deblur(da.from_array(b, 50), h, memory=memory, **options).image
    assert isinstance(tiled, da.Array) and tiled.npartitions > 2
    assert error(tiled.compute(), jc.deblur(b, h, **options).image) < 1e-3


@pytest.mark.parametrize(
    "model, init, expected",
    [
        ("gaussian", None, {"sigma": 1.7}),
        ("gaussian", {"sigma": (1.0, 1.5), "angle": 10.0}, {"sigma": (1.2, 2.0), "angle": 30.0}),
        ("motion", None, {"length": 8.4, "angle": 115.0}),
    ],
)
def test_fit_psf_recovers_a_model(model, init, expected):
    sharp, observed = photograph(getattr(jc.psf, model)(**expected, size=15), (96, 96), 0.01)
    fit = jc.fit_psf(sharp, 2 * observed, 15, model=model, init=init)
    assert fit.converged and fit.psf.sum() == pytest.approx(2, 0.01)
    for name, value in expected.items():
        np.testing.assert_allclose(fit.params[name], value, rtol=0.02)


def test_fit_psf_recovers_a_free_form():
    sharp, observed = photograph(SHAKE, (96, 96), 0.002)
    fit = jc.fit_psf(sharp, observed, 7)
    assert fit.converged and fit.psf.min() >= 0 and fit.residual < 0.0021
    assert error(fit.psf, SHAKE) < 0.03


def test_adapters(x64, rng):
    h, b = rng.random((3, 2)) + 1j * rng.random((3, 2)), rng.random((5, 4))
    A, matrix = jc.Convolution(h, (5, 4), "unknown"), dense(h, (5, 4), "unknown")
    close(
        linalg.lsqr(jc.as_scipy(A), b.ravel() + 0j, 0, 1e-14, 1e-14)[0],
        np.linalg.pinv(matrix) @ b.ravel(),
        1e-8,
    )
    close(jc.as_lineax(A).as_matrix(), matrix)
    square = jc.as_lineax(jc.Convolution("EMB", (5, 4)))
    close(square.mv(lineax.linear_solve(square, b).value), b)
