"""The corpus of recordings, and the training of the critic on it."""

import numpy as np
import pytest
from PIL import Image
from skimage import data

from experiments.corpus.flaws import FLAWS
from experiments.corpus.recordings import SUBJECTS, draw
from experiments.critic import examples, fitting
from jaxconv.restore.critic import frequencies, network
from jaxconv.restore.critic.proposal import Origin


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    Image.fromarray(data.coffee()[:200, 200:400]).save(folder / "coffee.png")
    return [folder]


@pytest.mark.parametrize("subject", SUBJECTS)
def test_a_seed_gives_one_recording(folders, subject):
    one, again, other = (draw(seed, folders, subject, ()) for seed in (1, 1, 2))
    assert np.array_equal(one.observed, again.observed) and one.truth.shape == one.observed.shape
    assert not np.array_equal(one.observed, other.observed)
    assert np.corrcoef(one.observed.ravel(), one.truth.ravel())[0, 1] > 0.1


@pytest.mark.parametrize("flaw", FLAWS)
def test_every_flaw_changes_the_data_or_the_psf(folders, flaw):
    psf = np.outer(*np.random.default_rng(0).random((2, 9)) ** 3)
    sound, flawed = (draw(3, folders, "counts", f, psf=psf / psf.sum()) for f in ([], [flaw]))
    assert np.isfinite(flawed.truth).all() and flawed.psf.sum() == pytest.approx(1)
    assert not (np.array_equal(sound.observed, flawed.observed) and flawed.psf is flawed.true_psf)


def halfway_too_far(folders, seed):
    """A solve that moves twice as far as it should, so that the best weight is a half."""
    recording = draw(seed, folders, "counts", (), size=(40, 9))
    x = 2 * recording.truth - recording.observed
    return examples.solve_of(recording, x, recording.observed + 0.5, Origin(), 1.0)


def test_an_examples_gain_is_no_more_than_the_true_one(folders, rng):
    solve, weights = halfway_too_far(folders, 0), np.float32(rng.uniform(0.1, 0.3, (20, 20)))
    left = solve.miss - frequencies.filtered(solve.proposal.change, weights)
    true = 20 * np.log10(np.linalg.norm(solve.miss) / np.linalg.norm(left))
    assert true - 0.3 < fitting.gain(weights, examples.by_frequency(solve)) <= true


def test_training_finds_the_best_weight(folders):
    every = [examples.by_frequency(halfway_too_far(folders, seed)) for seed in range(6)]
    parameters, first = fitting.fit(every, fitting.BY_FREQUENCY._replace(width=4), 150), every[0]
    shares = first.energy / first.energy.sum()
    weights, _ = network.run(parameters, np.float32(first.features), shares)
    assert (shares * weights).sum() == pytest.approx(0.5, abs=0.07)
