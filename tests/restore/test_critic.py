"""The critic never lets `deblur` end worse than its data, and costs a sound recording nothing."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal
from skimage import data

import jaxconv as jc
from experiments.corpus.psfs import shaped
from experiments.corpus.samples import blur
from jaxconv.cli import main
from jaxconv.restore.critic import frequencies
from jaxconv.restore.critic.proposal import Origin, Proposal
from jaxconv.restore.critic.verdict import blend_for, judge

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SCENE = 400 + 12.0 * data.camera()[70:182, 190:302]
PSF = shaped("gaussian", 6)
ROWS, COLUMNS = np.indices((96, 96))


def recorded(true=PSF, flaw=0, seed=0):
    clean, truth = blur(SCENE, true)
    noise = np.random.default_rng(seed).normal(0, 10, clean.shape)
    return np.uint16(np.rint(clean + noise + flaw)), truth


def gain(image, b, truth):
    return 20 * np.log10(np.linalg.norm(b - truth) / np.linalg.norm(image - truth))


def test_a_sound_recording_keeps_its_gain_and_draws_no_warning():
    b, truth = recorded()
    found, alone = jc.deblur(b, PSF), jc.deblur(b, PSF, critic=False)
    assert gain(found.image, b, truth) > gain(alone.image, b, truth) - 0.15 > 3
    assert not found.warnings and found.held_back < 0.2 and alone.held_back == 0


@pytest.mark.parametrize(
    "flaw",
    [
        np.random.default_rng(1).normal(0, 40, 96),
        40 * np.sin(0.9 * ROWS + 1.1 * COLUMNS),
        ndimage.gaussian_filter(np.random.default_rng(2).normal(0, 120, (96, 96)), 1.0),
    ],
    ids=["stripes", "interference", "smooth noise"],
)
def test_a_flaw_is_not_amplified(flaw):
    b, truth = recorded(flaw=flaw)
    found = jc.deblur(b, PSF)
    assert gain(found.image, b, truth) > 0.5
    assert found.image.sum() == pytest.approx(b.sum(), rel=2e-3)
    inside = (b - signal.fftconvolve(found.image, found.psf, "same"))[12:-12, 12:-12]
    np.testing.assert_allclose(found.residual[12:-12, 12:-12], inside, atol=3)


def test_a_psf_that_is_too_wide_is_narrowed_unless_the_critic_is_off():
    (b, truth), wide = recorded(shaped("disk", 6)), shaped("disk", 8.4)
    found, alone = jc.deblur(b, wide), jc.deblur(b, wide, critic=False)
    assert gain(alone.image, b, truth) < 0 and gain(found.image, b, truth) > 3
    assert "narrowed" in found.warnings[0] and found.psf.max() > 1.5 * wide.max()
    np.testing.assert_allclose(alone.psf, wide, atol=1e-7)


def test_sharp_data_comes_back_as_it_was_with_the_reason(tmp_path, capsys):
    b, _ = recorded(shaped("gaussian", 1))
    tifffile.imwrite(path := tmp_path / "in.tif", b)
    assert not main(["deblur", str(path), "--psf", "disk:radius=5", "-o", f"{tmp_path}/out.tif"])
    assert "returned as it was" in capsys.readouterr().err
    result = jc.files.read(tmp_path / "out.tif")
    np.testing.assert_array_equal(result.data, b)
    record = json.loads(json.loads(tifffile.tiffcomment(tmp_path / "out.tif"))["jaxconv"])
    assert record["held_back"] == 1


def test_a_given_method_and_parameter_give_exactly_that_solve():
    b, _ = recorded(flaw=40 * np.sin(ROWS))
    given = {"method": "tv-hessian", "lam": 1e-5, "iterations": 20}
    found = jc.deblur(b, PSF, **given)
    np.testing.assert_array_equal(found.image, jc.deblur(b, PSF, critic=False, **given).image)
    assert found.held_back == 0


def test_errors_describe_what_is_returned():
    """Stripes make λ too small. Most of that solve's noise is held back, and so are its errors."""
    stripes = np.random.default_rng(1).normal(0, 60, 96)
    options = {"method": "tv-hessian", "correlated": False, "gain": "off"}
    every = [recorded(flaw=stripes, seed=k)[0] for k in range(6)]
    found, alone = (
        jc.deblur(every[0], PSF, errors=True, critic=c, **options) for c in (True, False)
    )
    spread = np.std([jc.deblur(b, PSF, **options).image for b in every], 0, ddof=1)
    assert np.median(found.error) < 0.5 * np.median(alone.error)
    assert 0.5 < np.median(found.error) / np.median(spread) < 2


def proposal(rng, shape, unit=1.0):
    psf = ndimage.gaussian_filter(np.pad(np.ones((1,) * len(shape)), 4), 1.2)
    x = ndimage.gaussian_filter(rng.normal(size=shape), 1).cumsum(0)
    blurred = ndimage.convolve(x, psf)
    b, x = blurred + rng.normal(0, 0.01, shape), x + rng.normal(0, 0.05, shape)
    return Proposal.of(unit * b, unit * x, unit * blurred, psf, Origin())


@pytest.mark.parametrize("shape", [(300,), (40, 56), (12, 20, 16), (3, 70), (6, 5, 7, 8)])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_it_only_moves_towards_the_data_in_any_rank_and_units(shape, unit):
    plain, scaled = (proposal(np.random.default_rng(0), shape, u) for u in (1, unit))
    blend, kept = blend_for(plain, judge(plain))
    assert all(weights.min() >= 0 and weights.max() <= 1 for weights in blend)
    assert np.linalg.norm(kept) <= 1.0001 * np.linalg.norm(plain.change)
    np.testing.assert_allclose(blend(plain.change), kept, atol=1e-6)
    np.testing.assert_allclose(judge(scaled).weights, blend.by_frequency, atol=2e-3)


def test_the_filter_has_the_weights_of_its_nodes(rng):
    """A cosine of the lowest or the highest frequency is scaled by that corner's weight."""
    weights, wave = np.float32(rng.random((20, 20))), np.cos(np.pi * (ROWS + 0.5) * 95 / 96)
    found = frequencies.filtered(np.float32(1 + wave)[None], weights)[0]
    np.testing.assert_allclose(found, weights[0, 0] + weights[-1, 0] * wave, atol=1e-5)
