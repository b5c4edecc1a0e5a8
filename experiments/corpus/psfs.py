"""PSFs of the usual families. Those of one size share a solve's compiled code."""

import numpy as np
from scipy import ndimage

from experiments.corpus.chance import Random, log_uniform, pick

TAPS = 17
_FLOOR = 1e-6  # It keeps every PSF at its full size.


def at_full_size(psf: np.ndarray) -> np.ndarray:
    psf = psf / psf.max() + _FLOOR
    return psf / psf.sum()


def shaped(family: str, width: float, angle: float = 0.0, taps: int = TAPS) -> np.ndarray:
    """A PSF whose blur is about `width` samples across."""
    fine = (np.arange(taps * 8) + 0.5) / 8 - taps / 2
    y, x = np.meshgrid(fine, fine, indexing="ij")
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    square = x**2 + y**2
    profile = {
        "gaussian": lambda: np.exp(-square * 8 / width**2),
        "ellipse": lambda: np.exp(-(along**2 + 3 * across**2) * 8 / width**2),
        "disk": lambda: np.hypot(x, y) < width / 2,
        "bokeh": lambda: (np.hypot(x, y) < width / 2) * (1 + 6 * square / width**2),
        "box": lambda: np.maximum(np.abs(along), np.abs(across)) < width / 2.4,
        "motion": lambda: (np.abs(along) < 0.7 * width) & (np.abs(across) < 0.5),
        "moffat": lambda: (1 + square * 1.04 / width**2) ** -3,
        "halo": lambda: np.exp(-square * 60 / width**2) + 0.05 / (1 + square * 4 / width**2) ** 2,
    }[family]()
    psf = profile.reshape(taps, 8, taps, 8).mean((1, 3)) + _FLOOR
    return psf / psf.sum()


def shake(rng: Random, reach: float, taps: int = TAPS) -> np.ndarray:
    """The trace of a hand that drifts up to `reach` samples from its mean, and rests at times."""
    speed = rng.normal(size=(2, 400)).cumsum(1)
    path = (speed - rng.uniform() * speed.mean(1, keepdims=True)).cumsum(1)
    dwell = np.exp(rng.uniform(0, 5) * ndimage.gaussian_filter1d(rng.normal(size=400), 12))
    path -= np.average(path, 1, dwell)[:, None]
    path *= reach / np.abs(path).max()
    rows, columns = np.maximum(1 - np.abs(path[:, :, None] - np.arange(taps) + taps // 2), 0)
    return at_full_size(ndimage.gaussian_filter((rows.T * dwell) @ columns, rng.uniform(0, 0.7)))


def of_a_picture(rng: Random, taps: int) -> np.ndarray:
    """Of any family, and of a width that suits its size."""
    family = pick(
        rng,
        {"gaussian": 4, "disk": 4, "shake": 5, "moffat": 3, "motion": 2}
        | dict.fromkeys(["ellipse", "bokeh", "box", "halo"], 0.7),
    )
    if family == "shake":
        return shake(rng, rng.uniform(0.45, 0.9) * (taps // 2), taps)
    low, high = {"moffat": (0.1, 0.26), "gaussian": (0.2, 0.55)}.get(family, (0.25, 0.68))
    angle = rng.uniform(0, np.pi) if rng.random() < 0.8 else rng.integers(2) * np.pi / 2
    return shaped(family, max(taps * log_uniform(rng, low, high), 1.5), angle, taps)


def of_a_telescope(rng: Random, taps: int) -> np.ndarray:
    family = pick(rng, {"moffat": 5, "gaussian": 2, "ellipse": 1, "halo": 1})
    fwhm = log_uniform(rng, 1.2, taps / 3.5)
    width = fwhm * {"moffat": 1.0, "gaussian": 1.7, "ellipse": 2.2, "halo": 4.0}[family]
    return shaped(family, width, rng.uniform(0, np.pi), taps)


def of_a_spectrometer(rng: Random, taps: int) -> np.ndarray:
    t = (np.arange(taps) - taps // 2) / log_uniform(rng, 1, taps / 8)
    profile = [
        np.exp(-(t**2) / 2),
        np.exp(-(t**2) / 2),
        1 / (1 + t**2),
        np.clip(2.5 - np.abs(t), 0, None),
        np.clip(4 * (1.8 - np.abs(t)), 0, 1),
        np.exp(-np.abs(t + 1)) * (t > -1),  # A detector's decay, about its centroid,
        np.exp(-np.abs(t)) * (t >= 0),  # or from its start.
    ][rng.integers(7)]
    return at_full_size(profile)


def microscope_psf(aperture: float, shape: tuple[int, int, int], confocal: bool) -> np.ndarray:
    """Scalar diffraction of 520 nm light in oil, for voxels of 0.25 × 0.09 × 0.09 µm."""
    frequency = np.fft.fftfreq(128, 0.09)
    radius = np.hypot(frequency[:, None], frequency) * 0.52
    depth = (np.arange(shape[0]) - shape[0] // 2)[:, None, None] * 0.25
    phase = 2 * np.pi * depth * np.sqrt((1.515**2 - radius**2).clip(0)) / 0.52
    light = np.abs(np.fft.ifft2((radius < aperture) * np.exp(1j * phase))) ** 2
    psf = np.roll(light, (shape[1] // 2, shape[2] // 2), (1, 2))[:, : shape[1], : shape[2]]
    psf = psf * ndimage.gaussian_filter(psf, (0, 1, 1)) if confocal else psf
    return psf / psf.sum()


def of_a_microscope(rng: Random, shape: tuple[int, int, int]) -> np.ndarray:
    if rng.random() < 0.2:
        point = np.pad(np.ones((1, 1, 1)), [(n // 2, n // 2) for n in shape])
        widths = rng.uniform(0.8, shape[0] / 6), *[rng.uniform(0.8, shape[1] / 7)] * 2
        return at_full_size(ndimage.gaussian_filter(point, widths))
    return at_full_size(microscope_psf(rng.uniform(0.9, 1.45), shape, rng.random() < 0.4))


def warped(psf: np.ndarray, matrix: np.ndarray | float) -> np.ndarray:
    """The PSF under a linear map about its middle. A number widens it by that factor."""
    inverse = np.linalg.inv(matrix * np.eye(psf.ndim) if np.ndim(matrix) < 2 else matrix)
    middle = np.array(psf.shape) // 2
    return at_full_size(ndimage.affine_transform(psf, inverse, middle - inverse @ middle, order=1))
