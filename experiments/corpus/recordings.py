"""A whole recording: a subject, its blur, noise, flaws, and the way in which it is stored."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from experiments.corpus import psfs, scenes
from experiments.corpus.chance import Random, log_uniform, pick
from experiments.corpus.flaws import FLAWS, Draft, as_jpeg
from experiments.corpus.tone import to_light, to_stored

SUBJECTS = {
    "grey": 26,  # A photograph as floats or 8 bits, blurred in its stored values.
    "counts": 22,  # The same, or a drawing, in a detector's counts.
    "colour": 4,
    "camera": 12,  # Colours, blurred as light, and stored through the sRGB curve.
    "object": 4,
    "stars": 12,
    "stack": 7,
    "emission": 7,
    "absorption": 4,
    "pulses": 4,
    "trace": 5,
}
# A picture's side and its PSF's, with their odds. They are few, so that little is compiled.
_SIZES = {(128, 9): 4, (128, 17): 10, (128, 25): 6, (192, 41): 1.2, (192, 65): 0.6, (40, 9): 1}
_SIMULATED = 0.06  # The share of recordings with next to no noise, as a program makes them.
_NIGHT = 0.15  # The share of a camera's pictures.
_SIGNALS = "emission", "absorption", "pulses"
_FLAW_COUNTS = {0: 3, 1: 6, 2: 1.5}


class Recording(NamedTuple):
    observed: np.ndarray  # As stored, with any colours last.
    psf: np.ndarray  # The one that `deblur` is given.
    truth: np.ndarray  # In the stored units, with any background in.
    scored: np.ndarray | bool = True  # The samples that hold a measurement.
    jpeg: bytes | None = None  # The file that `observed` came from.
    subject: str = ""
    flaws: tuple[str, ...] = ()
    true_psf: np.ndarray | None = None


def rank_of(subject: str) -> int:
    return 3 if subject == "stack" else 1 if subject in (*_SIGNALS, "trace") else 2


def _psf_and_shape(
    rng: Random, subject: str, size: tuple[int, int] | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    if subject == "stack":
        return psfs.of_a_microscope(rng, (13, 17, 17)), (20, 48, 48)
    if rank_of(subject) == 1:
        return psfs.of_a_spectrometer(rng, 65), (pick(rng, {1024: 4, 256: 1}),)
    if subject == "stars":
        return psfs.of_a_telescope(rng, 17), (128, 128)
    side, taps = size or pick(rng, _SIZES)
    return psfs.of_a_picture(rng, taps), (side, side)


def _scene(
    rng: Random, subject: str, shape: tuple[int, ...], folders: Sequence[Path]
) -> np.ndarray:
    """With a first axis of colour planes."""
    if subject == "stack":
        return (scenes.specimen if rng.random() < 0.8 else scenes.tissue)(rng, shape)[None]
    if subject == "stars":
        return scenes.stars(rng, shape)[None]
    if subject in _SIGNALS:
        return getattr(scenes, subject)(rng, *shape)[None]
    if subject == "trace":
        rows = scenes.photograph(rng, (8, 256), folders).mean(0)
        rows[1::2] = rows[1::2, ::-1]
        return (scenes.steps(rng, *shape) if rng.random() < 0.5 else rows.ravel()[: shape[0]])[None]
    colours = scenes.photograph(rng, shape, folders)
    if subject == "colour":
        return colours
    if subject == "camera":
        if rng.random() < _NIGHT:
            return scenes.at_night(rng, colours)
        light = to_light(colours)
        lamps = light.max(0) > max(np.quantile(light, 0.99), 0.5)
        return light * np.where(lamps, log_uniform(rng, 2, 30) if rng.random() < 0.25 else 1, 1)
    grey = np.tensordot([0.299, 0.587, 0.114], colours, 1)
    if subject == "object":
        return scenes.bright_object(rng, grey)[None]
    return (scenes.drawing(rng, shape) if rng.random() < 0.1 else grey)[None]


def _noise(rng: Random, subject: str, clean: np.ndarray) -> np.ndarray:
    """Read noise, and perhaps that of the photons."""
    peak = 1.0 if subject in ("grey", "counts", "colour", "camera") else np.ptp(clean)
    if rng.random() < _SIMULATED:
        variance = (log_uniform(rng, 1e-8, 3e-4) * peak) ** 2
    elif subject == "camera":
        variance = (clean.clip(0) + 1e-3) / log_uniform(rng, 500, 5e4)
    elif subject in ("stars", "stack", "object") or rng.random() < 0.2:
        photons = log_uniform(
            rng, *{"stack": (20, 5e3), "stars": (300, 1e6)}.get(subject, (300, 1e5))
        )
        variance = (clean.clip(0) + peak * log_uniform(rng, 2e-4, 0.2)) * peak / photons
    else:
        level = (
            log_uniform(rng, 0.002, 0.016) if rng.random() < 0.65 else log_uniform(rng, 3e-4, 0.08)
        )
        variance = (level * peak) ** 2
    return np.sqrt(variance) * rng.normal(size=clean.shape)


def _stored(rng: Random, subject: str, draft: Draft) -> Recording:
    data, truth = (np.moveaxis(a, 0, -1).squeeze() for a in (draft.data, draft.truth))
    scored = draft.scored[..., None] if data.ndim > draft.ndim else draft.scored
    if subject in ("camera", "colour") or (subject == "grey" and rng.random() < 0.25):
        levels = (255 * (np.maximum(data, 0) if subject == "camera" else data)).clip(0, 255)
        levels, truth = levels.round().astype("u1"), 255 * truth.clip(0, 1)
        if rng.random() > (0.6 if subject == "camera" else 0.25):
            return Recording(levels, draft.told, truth, scored)
        file = as_jpeg(levels, int(rng.integers(70, 98)))
        return Recording(np.asarray(Image.open(io.BytesIO(file))), draft.told, truth, scored, file)
    if subject == "grey" or (subject != "counts" and rng.random() < 0.5):
        return Recording(np.float32(data), draft.told, truth, scored)
    unit = log_uniform(rng, 2e3, 3e4) / np.abs(data).max()
    offset = rng.uniform(0.03, 0.3) * unit * np.ptp(data) - unit * min(data.min(), 0)
    counts = (unit * data + offset).round().clip(0, 65535).astype("u2")
    return Recording(counts, draft.told, unit * truth + offset, scored)


def draw(
    seed: int | Sequence[int],
    folders: Sequence[Path],
    subject: str | None = None,
    flaws: Sequence[str] | None = None,
    never: Sequence[str] = (),
    size: tuple[int, int] | None = None,
    psf: np.ndarray | None = None,
) -> Recording:
    """The recording of this seed. What is not given is drawn, but for the flaws in `never`.

    `folders` hold sharp photographs, `size` is a picture's side and its PSF's, and `psf` the blur.
    """
    rng = np.random.default_rng(seed)
    ranks = set.intersection({1, 2, 3}, *(FLAWS[name].ranks for name in flaws or ()))
    subject = subject or pick(rng, {s: odds for s, odds in SUBJECTS.items() if rank_of(s) in ranks})
    drawn, shape = _psf_and_shape(rng, subject, size)
    psf = drawn if psf is None else psf
    if flaws is None:
        able = {n: f.odds for n, f in FLAWS.items() if psf.ndim in f.ranks and n not in never}
        flaws = sorted({pick(rng, able) for _ in range(pick(rng, _FLAW_COUNTS))})
    scene = _scene(rng, subject, tuple(np.add(shape, psf.shape) - 1), folders)
    frame = (..., *(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, shape, strict=True)))
    truth = scene[frame].copy()
    draft = Draft(scene, psf, psf, truth, truth, truth, np.ones(shape, bool))
    draft.data = draft.blurred(psf)

    def befall(stage: str) -> None:
        for name in flaws:
            if FLAWS[name].stage == stage:
                FLAWS[name].apply(draft, rng)

    befall("optics")
    draft.noise = _noise(rng, subject, draft.data)
    befall("noise")
    draft.data = draft.data + draft.noise
    befall("sensor")
    if subject == "camera":
        before = to_stored(draft.data - draft.noise)
        draft.data, draft.truth = to_stored(draft.data), to_stored(draft.truth)
        draft.noise = draft.data - before
    befall("processing")
    found = _stored(rng, subject, draft)
    return found._replace(subject=subject, flaws=tuple(flaws), true_psf=draft.psf)
