"""What jaxconv's own blind search returns, right and wrong, as a flaw of the PSF.

A search takes seconds. So each one is kept, and its pair of a true and an estimated PSF serves many
recordings.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from experiments.corpus import psfs
from experiments.corpus.chance import Random, log_uniform, pick, smooth_field
from experiments.corpus.recordings import Recording, draw
from experiments.corpus.tone import to_light
from jaxconv.calibration.blind.choice import choose
from jaxconv.calibration.blind.pyramid import Pyramid

_FLAWS = {
    (): 4,
    ("varying_blur",): 3,
    ("sharp_subject",): 2,
    ("no_blur",): 1.5,
    ("sharpened",): 1,
    ("denoised",): 1,
    ("denoised", "sharpened"): 1,
    ("unknown_curve",): 1,
}
_SIZES = np.array([9, 17, 25, 41, 65])  # An estimate is cut or padded to one, to compile little.


class Search(NamedTuple):
    true: np.ndarray
    found: np.ndarray
    kind: str
    flaws: tuple[str, ...]


def search(seed: int, folders: Sequence[Path]) -> Search:
    """At times it is told to find shake, as users do, whatever the picture shows."""
    rng = np.random.default_rng([seed, 1])
    flaws, subject = pick(rng, _FLAWS), pick(rng, {"grey": 2, "camera": 1})
    size = 256, pick(rng, {17: 1, 25: 2, 41: 1})
    recording = draw([seed, 2], folders, subject, flaws, size=size)
    b = recording.observed / (255.0 if recording.observed.dtype == np.uint8 else 1.0)
    b = to_light(b).mean(-1) if b.ndim == 3 else np.float64(b)
    found = choose(Pyramid(b[None], np.ones(b.shape, bool)), pick(rng, {"auto": 3, "shake": 2}))
    return Search(recording.psf, found.psf, found.kind, flaws)


def _offset(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """How far a result under the found PSF lies from the scene: where the two correlate best."""
    match = signal.correlate(np.pad(true, len(found)), found, "same")
    y, x = np.unravel_index(match.argmax(), match.shape)
    lines = np.array([match[y - 1 : y + 2, x], match[y, x - 1 : x + 2]])
    between = (lines @ [0.5, 0, -0.5]) / np.minimum(lines @ [1, -2, 1], -1e-20)
    return np.subtract((y, x), len(match) // 2) + between


def wide_search(rng: Random) -> Search:
    """What a search of a large picture returns, which would take too long to run.

    Mostly that is the thin path itself, a little soft, bent and grainy. In a small picture a wide
    estimate has nearly always failed, and the critic must not learn that of large ones.
    """
    taps = pick(rng, {41: 1, 65: 2})
    true = psfs.shake(rng, rng.uniform(0.6, 0.95) * (taps // 2), taps)
    bend = np.eye(2) + log_uniform(rng, 0.003, 0.06) * rng.normal(size=(2, 2))
    found = psfs.warped(true, bend) if rng.random() < 0.6 else true
    found = found * np.exp(log_uniform(rng, 0.03, 0.3) * smooth_field(rng, true.shape, 1))
    found = found * (found > rng.uniform(0, 0.04) * found.max())
    if rng.random() < 0.12:
        found = found + log_uniform(rng, 0.2, 5) * psfs.shake(rng, 0.7 * (taps // 2), taps)
    flaws = {(): 10, ("sharpened",): 2, ("no_blur",): 2, ("sharp_subject",): 2}
    return Search(true, found / found.sum(), "shake", pick(rng, flaws))


def with_estimate(seed: Sequence[int], folders: Sequence[Path], found: Search) -> Recording:
    """A new picture under the same blur. A small shift is no harm, so the truth moves with it."""
    taps = _SIZES[np.abs(_SIZES - len(found.found)).argmin()]
    padded, subject = np.pad(found.found, taps), "camera" if seed[-1] % 5 < 2 else "grey"
    told = psfs.at_full_size(
        padded[tuple(slice((n - taps) // 2, (n + taps) // 2) for n in padded.shape)]
    )
    size = 128 if taps <= 25 else 192, taps
    recording = draw(seed, folders, subject, found.flaws, size=size, psf=found.true)
    truth, offset = recording.truth, _offset(found.true, told)
    if np.abs(offset).max() < 3 and not {"no_blur", "sharp_subject"} & set(found.flaws):
        truth = ndimage.shift(truth, [*offset, 0][: truth.ndim], mode="reflect")
    return recording._replace(psf=told, truth=truth, flaws=(*found.flaws, "blind"))
