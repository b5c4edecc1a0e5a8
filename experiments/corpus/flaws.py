"""All that goes wrong with a recording, in the order in which it happens.

A flaw changes a `Draft` in place. Arrays have a first axis of colour planes, and their values span
about 1. The truth changes only where the flaw is part of what a perfect lens would have recorded.
"""

import dataclasses
import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import fft, ndimage, signal

from experiments.corpus import psfs, scenes
from experiments.corpus.chance import Random, log_uniform, smooth_field


@dataclasses.dataclass
class Draft:
    """A recording in the making."""

    scene: np.ndarray  # With a margin for the blur.
    psf: np.ndarray  # The true one.
    told: np.ndarray  # The one that `deblur` is given.
    truth: np.ndarray
    data: np.ndarray
    noise: np.ndarray  # It joins the data after the flaws of the optics and of the noise.
    scored: np.ndarray  # The samples that hold a measurement.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[1:]

    @property
    def ndim(self) -> int:
        return self.psf.ndim

    def amplitude(self, rng: Random) -> float:
        """Of something that is added to the data: faint, but above the noise."""
        return max(log_uniform(rng, 0.002, 0.025) * np.ptp(self.data), 0.7 * self.noise.std())

    def blurred(self, psf: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(self.scene, psf[None], "valid", range(1, self.ndim + 1))

    def filtered(self, x: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(x, width, axes=range(1, self.ndim + 1))

    def along_an_axis(self, rng: Random, line: Callable[[int], np.ndarray]) -> np.ndarray:
        """One value for each row, column or plane, or for each sample of a signal."""
        axis = rng.integers(self.ndim)
        return line(self.shape[axis]).reshape(-1, *[1] * (self.ndim - 1 - axis))


class Flaw(NamedTuple):
    stage: str  # "optics", "noise", "sensor" or "processing"
    apply: Callable[[Draft, Random], None]
    ranks: tuple[int, ...]  # Of the data that it can befall.
    odds: float


FLAWS: dict[str, Flaw] = {}


def flaw(stage: str, ranks: tuple[int, ...] = (1, 2, 3), odds: float = 1) -> Callable:
    return lambda apply: FLAWS.setdefault(apply.__name__, Flaw(stage, apply, ranks, odds)).apply


@flaw("optics", odds=6)
def psf_too_wide(draft: Draft, rng: Random) -> None:
    draft.psf = psfs.warped(draft.told, 1 / log_uniform(rng, 1.05, 1.9))
    draft.data = draft.blurred(draft.psf)


@flaw("optics", odds=3)
def psf_too_narrow(draft: Draft, rng: Random) -> None:
    draft.told = psfs.warped(draft.psf, rng.uniform(0.55, 0.95))


@flaw("optics", (2,), odds=3)
def psf_turned(draft: Draft, rng: Random) -> None:
    angle = np.radians(log_uniform(rng, 5, 90)) * rng.choice([-1, 1])
    cos, sin = np.cos(angle), np.sin(angle)
    draft.told = psfs.warped(draft.psf, np.array([[cos, -sin], [sin, cos]]))


@flaw("optics")
def psf_flipped(draft: Draft, rng: Random) -> None:
    draft.told = np.flip(draft.psf, [None, 0, -1][rng.integers(3)])


@flaw("optics", (2, 3))
def psf_stretched(draft: Draft, rng: Random) -> None:
    """As with a wrong spacing along one axis."""
    draft.told = psfs.warped(draft.psf, np.diag(np.exp(rng.normal(0, 0.25, draft.ndim))))


@flaw("optics", (1, 2), odds=2.5)
def psf_of_another_family(draft: Draft, rng: Random) -> None:
    make = psfs.of_a_picture if draft.ndim == 2 else psfs.of_a_spectrometer
    draft.told = make(rng, len(draft.psf))


@flaw("optics", odds=2.5)
def psf_measured(draft: Draft, rng: Random) -> None:
    """A little soft, grainy, and on a pedestal."""
    shape, psf = draft.psf.shape, ndimage.gaussian_filter(draft.psf, rng.uniform(0, 0.6))
    psf = psf * np.exp(rng.uniform(0, 0.25) * smooth_field(rng, shape, rng.uniform(0, 1.5)))
    rim = log_uniform(rng, 0.003, 0.2) / psf.size * rng.normal(rng.uniform(), 1, shape)
    draft.told = psfs.at_full_size(np.maximum(psf + rim, 0))


@flaw("optics")
def psf_without_wings(draft: Draft, rng: Random) -> None:
    faintest = log_uniform(rng, 0.02, 0.3) * draft.psf.max()
    draft.told = psfs.at_full_size(draft.psf * (draft.psf > faintest))


@flaw("optics", odds=2)
def no_blur(draft: Draft, rng: Random) -> None:
    """Or only that of a good lens."""
    draft.truth = draft.filtered(draft.truth, rng.uniform(0, 0.8))
    draft.data = draft.truth.copy()


@flaw("optics", odds=2.5)
def varying_blur(draft: Draft, rng: Random) -> None:
    """It goes over to another PSF across the frame."""
    matrix = np.eye(draft.ndim) * rng.uniform(0.4, 1.2) + rng.normal(0, 0.15, (draft.ndim,) * 2)
    share = draft.along_an_axis(rng, lambda n: np.linspace(0, 1, n))
    draft.data += share * (draft.blurred(psfs.warped(draft.psf, matrix)) - draft.data)


@flaw("optics", (2,), odds=3)
def sharp_subject(draft: Draft, rng: Random) -> None:
    """The PSF is that of the background."""
    field = smooth_field(rng, draft.shape, max(draft.shape) / rng.uniform(4, 9))
    share = np.clip(log_uniform(rng, 1, 20) * (field - rng.uniform(-1, 1)), 0, 1)
    draft.data += share * (draft.filtered(draft.truth, rng.uniform(0, 0.7)) - draft.data)


@flaw("optics")
def ghost(draft: Draft, rng: Random) -> None:
    """A faint reflection that is sharper than the picture."""
    shift = rng.integers(-12, 13, draft.ndim)
    copy = ndimage.shift(draft.truth, [0, *shift], order=0, mode="reflect")
    draft.data += log_uniform(rng, 0.02, 0.25) * (copy - draft.data)


@flaw("noise", odds=4)
def smoothed_noise(draft: Draft, rng: Random) -> None:
    smooth = draft.filtered(draft.noise, log_uniform(rng, 0.5, 1.5 if draft.ndim > 1 else 4))
    draft.noise = smooth * rng.uniform(0.5, 2) * draft.noise.std() / smooth.std()


@flaw("noise", odds=2.5)
def coloured_noise(draft: Draft, rng: Random) -> None:
    """Of any smooth spectrum."""
    spectrum = np.exp(
        rng.uniform(1, 2.5)
        * smooth_field(rng, draft.shape, np.array(draft.shape) / log_uniform(rng, 6, 30))
    )
    noise = fft.idctn(spectrum * rng.normal(size=draft.shape))
    draft.noise += draft.amplitude(rng) * noise / noise.std()


@flaw("noise")
def heavy_tails(draft: Draft, rng: Random) -> None:
    draft.noise /= np.sqrt(rng.gamma(rng.uniform(1, 2.5), 1, draft.noise.shape))


@flaw("noise")
def uneven_noise(draft: Draft, rng: Random) -> None:
    """As in a mosaic of exposures of different depths."""
    field = smooth_field(rng, draft.shape, np.array(draft.shape) / 6)
    draft.noise *= np.where(field > rng.uniform(0, 1.3), log_uniform(rng, 2, 8), 1)


@flaw("noise")
def speckle(draft: Draft, rng: Random) -> None:
    grain = smooth_field(rng, draft.shape, rng.uniform(0, 1.2))
    draft.noise += log_uniform(rng, 0.01, 0.1) * draft.data * grain


@flaw("sensor", (2, 3), odds=4)
def stripes(draft: Draft, rng: Random) -> None:
    """Each row, column or plane has its own offset or gain."""
    width = rng.choice([0, 0, 0.8, 2])
    for _ in range(1 + (rng.random() < 0.2)):
        lines = draft.along_an_axis(rng, lambda n: smooth_field(rng, (n,), width))
        gain = 1 if rng.random() < 0.7 else draft.data / np.abs(draft.data).mean()
        draft.data = draft.data + draft.amplitude(rng) * lines * gain


@flaw("sensor", odds=4)
def interference(draft: Draft, rng: Random) -> None:
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        frequencies = rng.uniform(-1, 1, draft.ndim) * log_uniform(rng, 0.4, np.pi)
        phase = np.tensordot(frequencies, np.indices(draft.shape), 1) + rng.uniform(0, 7)
        wander = rng.choice([0, 0, 1.5]) * smooth_field(rng, draft.shape, 12)
        draft.data += draft.amplitude(rng) * np.sin(phase + wander)


@flaw("sensor")
def repeating_pattern(draft: Draft, rng: Random) -> None:
    """Of a colour mosaic, or of amplifiers that take turns."""
    period = rng.choice([2, 2, 3, 4, 8])
    tile = rng.normal(size=(period,) * draft.ndim)
    draft.data += draft.amplitude(rng) * tile[tuple(np.indices(draft.shape) % period)]


@flaw("sensor")
def seams(draft: Draft, rng: Random) -> None:
    """Steps between amplifiers, or between the tiles of a mosaic."""
    for _ in range(rng.integers(1, 4)):
        step = draft.along_an_axis(rng, lambda n: np.arange(n) > rng.integers(n))
        draft.data += 4 * draft.amplitude(rng) * rng.choice([-1, 1]) * (step - 0.5)


@flaw("sensor", (2, 3))
def line_jitter(draft: Draft, rng: Random) -> None:
    """A scanner's lines, or the fields of a video, are out of register."""
    rows = draft.shape[-2]
    shifts = rng.normal(size=rows) if rng.random() < 0.5 else (-1.0) ** np.arange(rows)
    draft.data += log_uniform(rng, 0.1, 0.8) * shifts[:, None] * np.gradient(draft.data, axis=-1)


@flaw("sensor", odds=2)
def bad_pixels(draft: Draft, rng: Random) -> None:
    """Hot and dead samples, and short tracks of cosmic rays."""
    bad = rng.random(draft.shape) < log_uniform(rng, 2e-4, 0.01)
    if rng.random() < 0.4:
        bad = ndimage.binary_dilation(bad, rng.random((3,) * draft.ndim) < 0.4) | bad
    height = log_uniform(rng, 0.03, 1) * np.ptp(draft.data) * rng.uniform(-0.3, 1, draft.shape)
    draft.data += bad * height


@flaw("sensor", (2,))
def dust(draft: Draft, rng: Random) -> None:
    """Specks and scratches that cast sharp shadows."""
    field = smooth_field(rng, draft.shape, [log_uniform(rng, 0.7, 8), rng.uniform(0.7, 2)])
    draft.data *= 1 - rng.uniform(0.05, 0.6) * np.clip(4 * (field - rng.uniform(2.2, 3)), 0, 1)


@flaw("sensor", odds=1.5)
def clipped(draft: Draft, rng: Random) -> None:
    """At the top or at black, at a level that nothing declares."""
    share = log_uniform(rng, 0.003, 0.2)
    limits = (None, np.quantile(draft.data, 1 - share))
    limits = limits if rng.random() < 0.6 else (np.quantile(draft.data, share), None)
    draft.scored &= (draft.truth.clip(*limits) == draft.truth).all(0)
    draft.data = draft.data.clip(*limits)


@flaw("sensor", odds=2)
def unknown_curve(draft: Draft, rng: Random) -> None:
    """A response that is not linear, and that nothing declares."""
    power, toe = log_uniform(rng, 0.4, 2), 0.02 * np.ptp(draft.data)
    draft.data, draft.truth = ((np.maximum(a, 0) + toe) ** power for a in (draft.data, draft.truth))


@flaw("processing", odds=3)
def coarse_levels(draft: Draft, rng: Random) -> None:
    step = np.ptp(draft.data) / log_uniform(rng, 12, 120)
    quieter = draft.data - rng.uniform(0, 1) * draft.noise
    draft.data = np.round(quieter / step) * step


@flaw("processing", odds=2)
def sharpened(draft: Draft, rng: Random) -> None:
    detail = draft.data - draft.filtered(draft.data, log_uniform(rng, 0.7, 3))
    draft.data += log_uniform(rng, 0.3, 2.5) * detail


@flaw("processing", odds=1.5)
def median_filtered(draft: Draft, rng: Random) -> None:
    draft.data = ndimage.median_filter(draft.data, (1, *[rng.choice([3, 3, 5])] * draft.ndim))


@flaw("processing", odds=1.5)
def denoised(draft: Draft, rng: Random) -> None:
    """As a camera does it: flat parts are smoothed, and edges keep their noise."""
    smooth = draft.filtered(draft.data, rng.uniform(0.8, 2))
    activity = draft.filtered((draft.data - smooth) ** 2, 1.5)
    level = (rng.uniform(1, 4) * draft.noise.std()) ** 2
    draft.data = smooth + (draft.data - smooth) * activity**2 / (activity**2 + level**2)


@flaw("processing", odds=2)
def resampled(draft: Draft, rng: Random) -> None:
    """Recorded on a coarser grid, and enlarged."""
    factor, order = rng.uniform(1.1, 2.5), int(rng.choice([0, 1, 1, 3]))
    how = {"mode": "nearest", "grid_mode": True}
    small = ndimage.zoom(draft.data, [1, *[1 / factor] * draft.ndim], order=1, **how)
    draft.data = ndimage.zoom(small, np.divide(draft.data.shape, small.shape), order=order, **how)


@flaw("processing", (2,), odds=2.5)
def once_a_jpeg(draft: Draft, rng: Random) -> None:
    """It was saved again in a format that does not say so."""
    low, span = draft.data.min(), np.ptp(draft.data)
    levels = np.moveaxis(255 * (draft.data - low) / span, 0, -1).squeeze().round().astype("u1")
    levels = np.asarray(Image.open(io.BytesIO(as_jpeg(levels, int(rng.integers(35, 96))))))
    draft.data = low + span * np.moveaxis(np.atleast_3d(levels), -1, 0) / 255


@flaw("processing", (2,))
def captioned(draft: Draft, rng: Random) -> None:
    """A date, a watermark or a scale bar, which the lens never saw."""
    cover = rng.uniform(0.3, 1) * scenes.lettering(rng, draft.shape, rng.integers(1, 3))
    ink = rng.choice([draft.data.min(), draft.data.max()])
    draft.data, draft.truth = (a + cover * (ink - a) for a in (draft.data, draft.truth))


@flaw("processing", (2,))
def framed(draft: Draft, rng: Random) -> None:
    """A border of one shade."""
    inside = np.zeros(draft.shape, bool)
    top, left = rng.integers(1, min(draft.shape) // 6 + 2, 2)
    inside[top:-top, left * rng.integers(2) :] = True
    shade = rng.uniform(draft.data.min(), draft.data.max())
    draft.data, draft.truth = (np.where(inside, a, shade) for a in (draft.data, draft.truth))


@flaw("processing", (2,))
def demosaiced(draft: Draft, rng: Random) -> None:
    """Half of the samples are interpolated from their neighbours."""
    cross = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]]]) / 4
    missing = np.indices(draft.shape).sum(0) % 2 == 0
    draft.data = np.where(missing, ndimage.convolve(draft.data, cross, mode="mirror"), draft.data)


def as_jpeg(levels: np.ndarray, quality: int) -> bytes:
    Image.fromarray(levels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return file.getvalue()
