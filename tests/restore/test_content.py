"""Which method `deblur` takes. Nothing is solved here: it is stopped once the method is known."""

import numpy as np
import pytest
from scipy import signal
from skimage import data

import jaxconv as jc
from experiments.corpus.psfs import shaped
from experiments.corpus.samples import blur
from experiments.errors import spectrum
from jaxconv.files import Channel, Dataset, Optics, Recording
from jaxconv.restore import planning

DISK, GAUSSIAN = shaped("disk", 7), shaped("gaussian", 4.7)


def recorded(scene, psf=DISK, noise=0.01):
    b = blur(scene / 255, psf)[0]
    return (b + np.random.default_rng(0).normal(0, noise, b.shape)).astype("f")


GREY = recorded(data.camera()[60:204, 160:304])
COLOUR = recorded(data.astronaut()[40:184, 150:294])
BYTES = (255 * GREY).round().clip(0, 254).astype("B")


@pytest.fixture
def choice(monkeypatch):
    class Known(Exception):
        pass

    def stop(inspection, sample, asked, settings, report):
        raise Known(settings)

    def run(b, psf=DISK, **options):
        with pytest.raises(Known) as caught:
            jc.deblur(b, psf, **options)
        (settings,) = caught.value.args
        return settings.method.name, settings.reasons[-1]

    monkeypatch.setattr(planning, "choose", stop)
    return run


@pytest.mark.parametrize(
    "b",
    [
        GREY,
        1e6 * GREY.astype(float) - 7,
        BYTES,
        Dataset(BYTES, spacing={"X": 352.8, "Y": 352.8}, recording=Recording(tone=2.2)),  # 72 dpi.
        Dataset(np.stack([BYTES] * 3, -1), "YXS", color="rgb"),
        np.stack([BYTES] * 3, -1),
        COLOUR,
        recorded(data.astronaut()[40:184, 150:294], noise=0.08),
        recorded(data.rocket()),  # Its red and its blue are not correlated.
    ],
)
def test_photographs_get_the_learned_prior(b, choice):
    name, why = choice(b)
    assert name == "learned" and "--method tv-hessian" in why


@pytest.mark.parametrize(
    "b, options, words",
    [
        (Dataset(GREY, spacing={"X": 0.1, "Y": 0.1}), {}, "instrument"),
        (Dataset(GREY, optics=Optics(na=1.4)), {}, "instrument"),
        (Dataset(GREY, channels=(Channel("DAPI"),)), {}, "instrument"),
        ((4000 * GREY + 500).astype("H"), {}, "counts"),
        (np.random.default_rng(0).poisson(300 * GREY.clip(0)) / 300, {}, "counts"),
        (GREY, {"gain": 1e-5}, "calibration"),
        (GREY, {"variance": np.ones_like(GREY)}, "calibration"),
        (np.stack([GREY, GREY.T]), {}, "planes"),
        (np.stack([GREY, GREY.T, GREY[::-1]], -1), {}, "planes"),
        (GREY + 1j * GREY.T, {}, "planes"),
        (recorded(np.pad(data.camera()[100:160, 200:260], 50)), {}, "empty ground"),
        (GREY, {"iterations": 30}, "count of steps"),
        (GREY, {"boundary": "reflexive"}, "edges"),
        (GREY, {"psf": np.ones((1, 1))}, "no blur"),
        (GREY[:40], {}, "too small"),
    ],
)
def test_measurements_and_doubtful_pictures_do_not(b, options, words, choice):
    name, why = choice(b, **options)
    assert name == "tv-hessian" and why.startswith("not learned") and words in why


@pytest.mark.parametrize("name", ["a.fits", "a.ome.tif", "a.mat", "a.zarr", "a.tif", "a.npy"])
def test_a_file_with_no_sign_of_a_camera_is_a_measurement(name, choice, tmp_path):
    jc.files.write(tmp_path / name, GREY)
    assert choice(jc.files.read(tmp_path / name))[0] == "tv-hessian"


def test_things_against_an_even_sky_are_no_stars(choice):
    """They cross the frame's edges, which must not pass for fine detail."""
    assert choice(recorded(data.coins()[20:200], GAUSSIAN, 3e-4), GAUSSIAN)[0] != "sparse"


def test_a_planet_is_no_star_even_under_a_wrong_psf(choice, rng):
    planet = 150.0 * (np.hypot(*(np.indices((200, 200)) - 100)) < 50)
    b = blur(planet, shaped("moffat", 8))[0] + rng.normal(2, 0.5, (184, 184))
    assert choice(b, shaped("disk", 11))[0] != "sparse"


def test_a_psf_that_is_too_wide_does_not_turn_a_picture_into_stars(choice):
    b = recorded(data.coins()[20:200], shaped("gaussian", 2), 3e-3)
    assert choice(b, shaped("gaussian", 9))[0] != "sparse"


def test_a_line_near_an_end_is_not_smoothed_away(choice, rng):
    t, psf = np.arange(2000), np.exp(-0.5 * (np.arange(-24, 25) / 5) ** 2)
    bands = np.exp(-(((t - 900) / 200) ** 2)) + rng.normal(0, 0.01, t.shape)
    assert choice(bands, psf)[0] == "tikhonov"
    assert choice(bands + signal.convolve(0.4 * (t == 80), psf, "same"), psf)[0] != "tikhonov"


@pytest.mark.parametrize("width, method", [(2, "sparse"), (14, "tv-hessian"), (45, "tv-hessian")])
def test_neither_a_seed_nor_an_offset_changes_the_method_of_pulses(width, method, choice):
    psf = np.exp(-0.5 * (np.arange(-12, 13) / 2.5) ** 2)
    light = signal.convolve(100.0 * (np.arange(900) % 300 // width == 3), psf / psf.sum(), "same")
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(0, 1, 900)
        assert choice(light + noise + 10.0**seed, psf)[0] == method


@pytest.mark.parametrize("length", [500, 6000])
def test_a_record_of_pulses_gets_one_method_at_any_length(length, choice, rng):
    psf, pulses = np.exp(-np.arange(48) / 8), 100.0 * (rng.random(length) < 0.02)
    pulses = np.resize(pulses[:500], length)  # A record that repeats has a spectrum of harmonics.
    b = np.convolve(pulses, psf / psf.sum())[:length] + rng.normal(10, 0.2, length)
    assert choice(b, psf, center=0)[0] == "sparse"


@pytest.mark.parametrize("offset", [0, 3e4])
def test_an_offset_does_not_hide_few_photons(offset, choice, rng):
    assert choice(rng.poisson(600 * GREY.clip(0)) + np.float32(offset))[0] == "tv-hessian"


@pytest.mark.parametrize("seed", [10, 69])
def test_a_blend_of_lines_is_no_step(seed, choice, rng):
    scene = spectrum(np.random.default_rng(seed))
    assert choice(scene.record(rng), scene.psf)[0] == "sparse"


def test_total_variation_takes_a_voxels_spacing_from_the_file(rng):
    b, psf = np.float32(rng.random((6, 10, 10))), np.ones((3, 3, 3))
    stack = jc.files.Dataset(b, "ZYX", spacing={"Z": 0.3, "Y": 0.1, "X": 0.1})
    given = {"lam": 0.02, "iterations": 5, "background": "off", "gain": "off"}
    found, plain = (jc.deblur(data, psf, method="tv", **given).image for data in (stack, b))
    told = jc.deblur(b, psf, method=jc.method("tv", spacing=(3, 1, 1)), **given).image
    assert np.abs(found - told).max() < 1e-6 < 1e-2 < np.abs(found - plain).max()
