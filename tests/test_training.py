"""What `experiments/train.py` trains on, against SciPy and Pillow."""

import io

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from experiments.training import camera
from experiments.training.dice import Dice
from experiments.training.examples import draw
from experiments.training.scenes import load_pictures


@pytest.fixture(autouse=True)
def _usual_broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


def test_plain_examples_are_the_scene_blurred_with_the_noise_that_they_state(tmp_path):
    Image.fromarray(data.coffee()[::2, ::2]).save(tmp_path / "cup.png")
    pictures, keys = load_pictures([tmp_path]), jax.random.split(jax.random.key(0), 24)
    drawn = jax.device_get(jax.jit(jax.vmap(lambda key: draw(key, pictures, 1)))(keys))
    assert all(np.isfinite(field).all() for field in drawn)
    plain = np.flatnonzero(~drawn.correlated & ~drawn.linear & ~drawn.clipped.any((1, 2, 3)))
    ratios = [
        (drawn.b[i, 0] - ndimage.convolve(drawn.truth[i, 0], drawn.psf[i], mode="wrap")).std()
        / drawn.noise_std[i]
        for i in plain
    ]
    assert len(ratios) > 5 and np.median(np.abs(np.log(ratios))) < 0.12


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
