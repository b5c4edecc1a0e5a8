"""What `experiments/train.py` trains on, against SciPy and Pillow."""

import io
import shutil

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

import jaxconv as jc
from experiments import train
from experiments.corpus import camera
from experiments.corpus.dice import Dice
from experiments.training import native
from experiments.training.examples import Example, Kind, draw
from experiments.training.scenes import load_pictures
from jaxconv.objectives import learned_network


@pytest.fixture(autouse=True)
def _usual_broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


def test_plain_examples_are_the_scene_blurred_with_the_noise_that_they_state(tmp_path):
    Image.fromarray(data.coffee()[::2, ::2]).save(tmp_path / "cup.png")
    pictures, keys = load_pictures([tmp_path]), jax.random.split(jax.random.key(0), 24)
    kind = Kind(1, 96, has_gaps=True)
    drawn = jax.device_get(jax.jit(jax.vmap(lambda key: draw(key, pictures, kind)))(keys))
    assert all(np.isfinite(field).all() for field in drawn)
    plain = np.flatnonzero(~drawn.correlated & ~drawn.linear & ~drawn.clipped.any((1, 2, 3)))
    ratios = [
        (drawn.b[i, 0] - ndimage.convolve(drawn.truth[i, 0], drawn.psf[i], mode="wrap")).std()
        / drawn.noise_std[i]
        for i in plain
    ]
    assert len(ratios) > 5 and np.median(np.abs(np.log(ratios))) < 0.12


def test_a_patch_is_restored_as_minimize_would_with_a_psf_wider_than_it(rng):
    psf, b = np.pad(np.float32(jc.psf.motion(5, 30)), 20), data.camera()[100:132, 200:232] / 255
    psf, b, weights = np.roll(psf, 2, 0), b.astype("f"), jc.priors.Learned(1).weights
    example = Example(
        *[None] * 3, psf, b[None], np.ones_like(b[None]), b[None] > 2, -1e3, 0.01, 0.3, False
    )
    found = jax.jit(lambda: train.restored(weights, example, Kind(1, 32, has_gaps=False)))()
    A = jc.Convolution(psf[12:-12, 12:-12], b.shape, "periodic")
    expected = jc.minimize(A, b, jc.priors.Learned(0.01, contrast=0.3)).x
    assert np.abs(found[0] - expected).max() < 2e-3


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
@pytest.mark.parametrize("planes", [1, 3])
def test_the_native_gradient_is_that_of_automatic_differentiation(planes, rng, monkeypatch):
    monkeypatch.setenv("CXX", "g++ -U__AVX512BF16__")  # Rounding to bfloat16 would flip some units.
    count = 48 * min(planes, 2)
    shapes = [(planes, 32, 64), (64, 16, 32), (16, 32), (4, 16, 32), (48, 36), (36, 48)]
    shapes += [(64, 52 + count), (9, 64, 64), (count, 64), (48, 64), (64,), (64,), (count,)]
    operands = [rng.normal(0, 0.1, shape).astype("f") for shape in shapes]
    operands[2] = np.abs(operands[2]) + 0.05
    pulls = [rng.normal(size=shape).astype("f") for shape in shapes[:2]]

    def pulled(network):
        results, backward = jax.vjp(lambda *arrays: network(None, *arrays), *operands)
        return [*results, *backward(pulls)]

    expected = jax.jit(lambda: pulled(learned_network._network.define))()
    with native.in_use():
        found = jax.jit(lambda: pulled(native.network))()
    assert max(map(jc.metrics.error, found, expected)) < 5e-3


def test_the_simulated_jpeg_loses_what_pillow_does():
    class Quality75(Dice):
        def log_uniform(self, low, high):
            return 25

    picture = data.camera()[100:228, 200:328]
    Image.fromarray(picture).save(file := io.BytesIO(), "JPEG", quality=75)
    real = np.asarray(Image.open(file), float)
    ours = camera.through_jpeg(Quality75(jax.random.key(0), 1), picture[None].astype("f"))[0]
    assert np.std(ours - real) < 0.35 * np.std(picture - real)


def test_a_folder_with_no_picture_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="no PNG"):
        load_pictures([tmp_path])
