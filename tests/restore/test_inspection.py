"""The inspection runs on the host alone, so it can be tried on many recordings."""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage, signal
from stars import pixelated_star, undersampled_stars

from experiments.corpus import samples
from experiments.corpus.psfs import microscope_psf, shaped
from experiments.corpus.samples import SIDE, blur
from experiments.corpus.scenes import specimen
from experiments.corpus.tone import to_light
from jaxconv.files.metadata import Recording
from jaxconv.restore.recording.correlation import block_noise
from jaxconv.restore.recording.inspection import Hints, inspect
from jaxconv.restore.recording.overrides import Overrides
from jaxconv.restore.recording.periodogram import Periodogram
from jaxconv.restore.recording.stack import Arrays, Stack
from jaxconv.restore.recording.tone import Tone

GAUSSIAN, DISK, MOTION = shaped("gaussian", 6), shaped("disk", 9), shaped("motion", 9, 0.5)
JPEG = Recording(jpeg=True)


def look(b, psf, declared=None, **overrides):
    stack = Stack(Arrays(b), tuple(range(psf.ndim)), np.dtype("f"))
    position = 0 if b.ndim > psf.ndim else None
    hints = Hints(Overrides(**overrides), declared or Recording(), position)
    return inspect(stack, stack.items(), psf, hints)


def values(inspection):
    return {name: finding.value for name, finding in inspection.findings.items()}


def frame(psf, seed=0):
    rng = np.random.default_rng(seed)
    return 400 + blur(1000 * samples.scene(rng), psf)[0] + rng.normal(0, 4, (SIDE, SIDE))


@pytest.mark.parametrize("psf", [GAUSSIAN, DISK, MOTION])
def test_plain_data_shows_no_defect_and_no_gain(psf):
    assert all(set(look(frame(psf, seed), psf).findings) <= {"background"} for seed in range(4))


@pytest.mark.parametrize("psf", [GAUSSIAN, DISK, MOTION])
@pytest.mark.parametrize("scale, offset", [(1, 0), (1e-200, 0), (-3, 1e9)])
def test_spikes_are_found_at_any_scale_and_offset(psf, scale, offset):
    b, bad = frame(psf), np.zeros((SIDE, SIDE), bool)
    bad[[0, 20, 50, 50, 50, 143], [70, 30, 80, 81, 82, 143]] = True
    b[bad] = 65535, -3000, 30000, 40000, 30000, 9000
    found = look(scale * b + offset, psf)
    np.testing.assert_array_equal(found.pieces[0].weights == 0, bad)
    assert values(found)["hot_pixels"] == 6 and "saturation" not in found.findings
    assert "hot_pixels" not in look(b, psf, hot_pixels=False).findings


@pytest.mark.parametrize("psf", [shaped("moffat", 2), DISK, MOTION])
def test_point_sources_are_no_spikes(psf, rng):
    sky = np.full((SIDE + 16,) * 2, 100.0)
    sky[tuple(rng.integers(16, SIDE, size=(2, 30)))] += 10 ** rng.uniform(3, 7, 30)
    assert "hot_pixels" not in look(rng.poisson(blur(sky, psf)[0]), psf).findings


@pytest.mark.parametrize("sigma, given", [(0.35, 0.35), (0.45, 0.5), (0.6, 0.9), (0.6, 2.5)])
def test_undersampled_stars_are_no_spikes_even_under_too_wide_a_psf(sigma, given, rng):
    b = rng.poisson(100 + undersampled_stars(rng, sigma, 80)).astype("f")
    assert "hot_pixels" not in look(b, pixelated_star((8, 8), given, 17)).findings


def test_a_hot_pixel_is_found_among_undersampled_stars(rng):
    b = rng.poisson(100 + undersampled_stars(rng, 0.7, 20)).astype("f")
    b[np.unravel_index(ndimage.maximum_filter(b, 9).argmin(), b.shape)] = 5000
    assert values(look(b, pixelated_star((8, 8), 0.7, 17)))["hot_pixels"] == 1


def test_one_step_of_whole_numbers_is_no_cliff(rng):
    """A video's black sky is made of blocks of 0 and 1."""
    sky = np.kron(rng.random((18, 18)) < 0.6, np.ones((8, 8)))
    planet = blur(150.0 * (np.hypot(*(np.indices((160, 160)) - 80)) < 25), GAUSSIAN)[0]
    assert "no_data" not in look((sky + planet).round().astype("B"), GAUSSIAN).findings


@pytest.mark.parametrize("fill", [0, -9999, 65535])
def test_a_fill_is_masked_with_its_rim(fill):
    y, x = np.indices((SIDE, SIDE))
    b = np.where(x < 0.3 * y, fill, frame(GAUSSIAN))
    found = look(b, GAUSSIAN)
    assert values(found) == {"no_data": (fill,)} and found.model.scale < 1500
    rim = ndimage.binary_dilation(x < 0.3 * y, np.ones((3, 3)))
    np.testing.assert_array_equal(found.pieces[0].weights == 0, rim)
    assert "no_data" not in look(b, GAUSSIAN, no_data="off").findings


def test_zeros_that_belong_to_the_scene_are_no_fill(rng):
    dark = blur(np.kron(rng.random((4, 4)) > 0.5, np.ones((40, 40))), DISK)[0].round(9)
    for b in (
        dark,
        rng.poisson(50 * dark.clip(0)),
        (200 * dark + rng.normal(size=dark.shape)).clip(0),
    ):
        assert not {"no_data", "saturation"} & set(look(b, DISK).findings)


def test_a_clip_level_is_found_and_can_be_overridden():
    level = np.quantile(b := frame(DISK), 0.97)
    clipped = b.clip(None, level)
    found = look(clipped, DISK)
    assert values(found) == {"saturation": level}
    np.testing.assert_array_equal(found.pieces[0].clipped, b >= level)
    assert not look(clipped, DISK, saturation="off").findings
    assert look(b, DISK, Recording(saturation=level)).model.clip == level


@pytest.mark.parametrize("curve", ["srgb", 2.2])
def test_a_tone_curve_inverts_and_has_its_slope(curve):
    tone, stored = Tone(curve, 255), np.linspace(40, 300, 9)
    light = tone.decode(stored)
    np.testing.assert_allclose(tone.encode(-light), -stored)
    np.testing.assert_allclose(
        tone.slope(light), (tone.decode(stored + 1e-4) - light) * 255e4, 0.06
    )


def test_the_fit_decides_the_tone_curve_where_it_can(rng):
    picture = skimage.data.astronaut()[20:180, 150:310] / 255

    def record(psf, in_light):
        stored = blur(255 * picture, psf)[0]
        if in_light:
            stored = samples.to_bytes(blur(to_light(picture), psf)[0])
        return (stored + rng.normal(0, 0.5, stored.shape)).round().clip(0, 250).astype("B")

    assert values(look(record(DISK, True), DISK))["tone"] == "srgb"
    assert "tone" not in look(record(DISK, False), DISK).findings
    assert values(look(record(DISK, False), DISK, JPEG))["tone"] == "off"
    assert values(look(record(GAUSSIAN, True), GAUSSIAN, JPEG))["tone"] == "srgb"
    assert "tone" not in look(record(DISK, True), DISK, JPEG, tone="off").findings


def test_offset_gain_and_read_noise_of_a_stack(rng):
    psf, shape = microscope_psf(1.4, (9, 13, 13), True), (20, 48, 48)
    light = ndimage.convolve(specimen(rng, shape), psf, mode="constant")
    b = 100 + 3 * rng.poisson(300 * light / light.max()) + rng.normal(0, 2, shape)
    found = values(look(b, psf))
    assert found["background"] == pytest.approx(100, abs=0.3)
    assert (found["gain"], found["read_noise"]) == pytest.approx((3, 2), rel=0.2)
    given = values(look(b, psf, background=90, gain=2, read_noise=1))
    assert [given[k] for k in ("background", "gain", "read_noise")] == pytest.approx([90, 2, 1])
    assert not {"background", "gain"} & set(look(b, psf, background="off", gain="off").findings)


@pytest.mark.parametrize("declared, taken", [(1, 1), (0.01, None)])
def test_a_declared_gain_is_taken_only_if_the_data_allows_it(declared, taken, rng):
    b = rng.poisson(1000 + blur(100 * samples.scene(rng), GAUSSIAN)[0])
    found = values(look(b, GAUSSIAN, Recording(gain=declared))).get("gain")
    assert found == (taken and pytest.approx(taken))


def test_the_onsets_of_pulses_are_no_photon_noise(rng):
    psf = np.pad(np.exp(-np.arange(30) / 5) / 5.5, (29, 0))
    pulses = (rng.random(3000) < 0.02) * rng.uniform(50, 150, 3000)
    b = np.convolve(pulses, psf, "same") + rng.normal(20, 0.3, 3000)
    assert set(look(b, psf).findings) == {"background"}


def test_a_sloping_sky_is_found_under_stars(rng):
    psf, (y, x) = shaped("moffat", 3), np.indices((SIDE, SIDE))
    sky, stars = 1000 + 2 * x - y, np.zeros((SIDE + 16,) * 2)
    stars[tuple(rng.integers(SIDE + 16, size=(2, 40)))] = 10 ** rng.uniform(3, 5, 40)
    found = look(rng.poisson(sky + blur(stars, psf)[0]), psf)
    surface = found.model.backgrounds[()].on((slice(0, SIDE),) * 2)
    assert found.has_sky and np.abs(surface - sky).max() < 0.2 * 1000**0.5


def test_noise_on_a_finer_grid_is_measured_where_it_lies(rng):
    """Resampling five times finer gathers the same variance in a fifth of the band."""
    t, psf = np.arange(4000), np.exp(-0.5 * (np.arange(-26, 27) / 6.4) ** 2)
    noise = np.fft.irfft(np.fft.rfft(rng.normal(0, 0.003, 800)), 4000) * 5
    b = np.exp(-(((t - 1500) / 250) ** 2)) + noise
    level = Periodogram(b[None], psf / psf.sum(), False).correlated_noise
    assert level == pytest.approx(0.003 * 5**0.5, rel=0.5)


@pytest.mark.parametrize("quality", [None, 60, 85])
def test_compression_shows_in_a_cropped_picture_that_does_not_declare_it(quality, rng):
    clean = 255 * blur(samples.scene(rng), shaped("gaussian", 2.2))[0]
    case = samples.Recording((clean + rng.normal(size=clean.shape)).round().astype("B"), None, None)
    b = (samples.compressed(case, quality) if quality else case).observed
    expected = (b - clean).std() if quality else 0
    assert block_noise(b[3:, 5:].astype(float)) == pytest.approx(expected, rel=0.4)


@pytest.mark.parametrize("psf", [GAUSSIAN, DISK])
def test_smoothed_noise_is_measured_where_the_psf_cuts(psf, rng):
    clean = blur(samples.scene(rng), psf)[0]
    b = clean + ndimage.gaussian_filter(rng.normal(0, 0.02, clean.shape), 0.6)
    assert 0.007 < Periodogram(b[None], psf, False).correlated_noise < 0.025


def test_undersampled_stars_are_no_correlated_noise(rng):
    b = rng.poisson(100 + undersampled_stars(rng, 0.6, 25))[None] / 1e4
    assert Periodogram(b, pixelated_star((6, 6), 0.6, 13), False).correlated_noise is None


@pytest.mark.parametrize("sigma", [1.5, 3])
def test_linearly_interpolated_noise_is_noise(sigma, rng):
    t, psf = np.arange(2000), np.exp(-0.5 * (np.arange(-12, 13) / sigma) ** 2)
    noise = np.interp(t, t[::4], rng.normal(0, 0.002, 500))
    b = np.exp(-(((t - 900) / 6) ** 2)) + noise
    assert Periodogram(b[None], psf / psf.sum(), False).noise_std == pytest.approx(0.004, rel=0.5)


def test_a_jpeg_has_noise_even_where_its_spectrum_shows_none():
    case = samples.camera_jpeg(np.random.default_rng([10, 0]))
    model = look(case.observed, case.psf, JPEG).model
    clean = blur(samples.scene(np.random.default_rng(0)), GAUSSIAN)[0]
    spectra = Periodogram(clean[None], GAUSSIAN, False, True, model.compression_noise)
    assert 0.3 / 255 < spectra.noise_std < 3 / 255


@pytest.mark.parametrize("sigma", [1.5, 3])
def test_a_signals_noise_that_ends_inside_the_passband_is_still_noise(sigma, rng):
    psf = np.exp(-0.5 * (np.arange(-12, 13) / sigma) ** 2)
    band = np.exp(-(((np.arange(2000) - 900) / 150) ** 2))
    noise = signal.resample(rng.normal(0, 0.002, 400), 2000)
    spectra = Periodogram((band + noise)[None], psf / psf.sum(), False)
    # All its power is in a fifth of the band.
    assert 0.7 < spectra.noise_std / (0.002 * 5**0.5) < 2


def test_the_fringes_of_two_close_lines_are_not_noise(rng):
    psf, lines = np.exp(-0.5 * (np.arange(-32, 33) / 7.6) ** 2), np.zeros(2000)
    lines[[1570, 1615]] = 1
    b = signal.convolve(lines, psf, "same") + rng.normal(0, 0.01, 2000)
    assert 0.008 < Periodogram(b[None], psf / psf.sum(), False).noise_std < 0.02


@pytest.mark.parametrize("wrong", [{"gain": -1}, {"tone": "log"}, {"background": np.nan}])
def test_bad_overrides_are_refused(wrong):
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} must be"):
        Overrides(**wrong)


def test_a_scene_with_no_noise_shows_no_gain_and_no_clipping():
    y, x = np.indices((SIDE, SIDE))
    for width, sigma in (11, 2.4), (19, 1.0):
        bars = 0.7 * (y // width % 2) * (np.hypot(y - 70, x - 70) < 55)
        psf = ndimage.gaussian_filter(np.pad([[1.0]], 8), sigma, radius=8)
        found = look(ndimage.convolve(bars, psf).astype("f"), psf)
        assert set(found.findings) == {"background"} and found.model.noise is None


def test_under_no_blur_a_lone_dot_is_no_spike():
    drawing = np.full((40, 40), 0.5)
    drawing[10, 10], drawing[25, 30], drawing[0] = 1, 0, 0.501
    assert "hot_pixels" not in look(drawing, np.ones((1, 1))).findings
    assert values(look(drawing, GAUSSIAN))["hot_pixels"] == 2


def test_the_floor_follows_a_nebula_and_not_the_wings_of_stars(rng):
    case, nebula = samples.stars_on_nebula(rng)
    found, whole = look(case.observed, case.psf), (slice(0, SIDE),) * 2
    raw = Stack(Arrays(case.observed), (0, 1), np.dtype("f")).load((), whole)
    gap = (found.model.background(raw, (), whole) - nebula) / nebula**0.5
    assert found.on_empty_ground and np.abs(np.quantile(gap, [0.02, 0.9])).max() < 5
    on_flat_sky = rng.poisson(blur(np.pad(case.truth - nebula, 8), case.psf)[0].clip(0) + 200)
    assert look(on_flat_sky, case.psf).model.glow_width is None


def test_one_negative_sample_does_not_make_the_background_negative(rng):
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2
    galaxy = 40 + 4000 * np.exp(-np.hypot(y, x) / 12) * (1.2 + np.sin(np.hypot(y, x) / 1.5))
    b = rng.poisson(galaxy).astype("f")
    b[3, 3] = -1
    assert 0 <= values(look(b, shaped("moffat", 2.5)))["background"] < b.mean()


@pytest.mark.parametrize("name", ["gain", "read_noise", "background", "no_data"])
def test_a_number_that_would_overflow_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"{name}=1e.300"):
        look(frame(DISK).astype("f"), DISK, **{name: 1e300})


def test_white_noise_beside_pulses_is_white_for_every_seed():
    psf = np.exp(-0.5 * (np.arange(-12, 13) / 3) ** 2)
    pulses = np.convolve(np.arange(1024) % 256 // 10 == 11, psf / psf.sum(), "same")
    for seed in range(10):
        b = pulses + np.random.default_rng(seed).normal(0, 0.01, 1024)
        assert Periodogram(b[None], psf / psf.sum(), False).correlated_noise is None


def test_the_cores_of_sharp_stars_do_not_raise_the_gain():
    cases = [samples.stars_on_nebula(np.random.default_rng([seed, 13]))[0] for seed in range(4)]
    gains = [values(look(3 * case.observed, case.psf))["gain"] for case in cases]
    np.testing.assert_allclose(gains, 3, rtol=0.2)
