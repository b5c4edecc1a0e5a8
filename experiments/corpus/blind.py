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
from experiments.corpus.chance import pick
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


def enlarged(found: Search, factor: float) -> Search:
    """As in a picture of more pixels. A small search that returns a wide PSF has mostly failed."""

    def zoomed(psf: np.ndarray) -> np.ndarray:
        psf = np.pad(psf, int(len(psf) * (factor - 1) / 2 + 1))
        return psfs.warped(psf, factor)

    return found._replace(true=zoomed(found.true), found=zoomed(found.found))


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
