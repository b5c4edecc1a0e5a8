"""Random deblurring problems, cut from a folder of sharp pictures, to train the learned prior on.

A patch is blurred periodically, so that no sample is spent on a margin. Masking a band as wide as
the PSF then gives exactly the `unknown` boundary.
"""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import fft, ndimage

SIDE, TAPS = 64, 31
_ZOOMS = (0.7, 1.0, 1.0, 1.45)  # Enlarged pictures stand for a lens that is softer than its pixels.
_OFFSETS = np.arange(TAPS) - TAPS // 2
_FREQUENCY = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))

Random = np.random.Generator


class Picture(NamedTuple):
    pixels: np.ndarray  # (3, rows, columns) as stored, in 8 bits.
    moments: dict[bool, tuple[float, float]]  # Mean and deviation, by whether in linear light.
    is_grey: bool


class Example(NamedTuple):
    """Pictures are (channels, SIDE, SIDE)."""

    truth: np.ndarray
    scored: np.ndarray  # Where the error counts.
    linear: bool  # Whether this is linear light, whose error counts after encoding.
    psf: np.ndarray
    b: np.ndarray
    trust: np.ndarray
    clipped: np.ndarray
    noise_shape: np.ndarray
    noise: float
    contrast: float
    correlated: bool


def decode(stored: np.ndarray) -> np.ndarray:
    return np.where(stored <= 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)


def encode(light: np.ndarray) -> np.ndarray:
    light = light.clip(0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def load_pictures(folder: Path) -> list[Picture]:
    pictures = []
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".tif", ".tiff"):
            continue
        image = Image.open(path)
        if image.mode.startswith(("I", "F")):
            raise SystemExit(f"{path} is not an 8-bit picture. Convert it.")
        image = image.convert("RGB")
        small = np.asarray(image)[::4, ::4] / 255
        moments = {False: (small.mean(), small.std())}
        moments[True] = (decode(small).mean(), decode(small).std())
        if not small.std():
            continue
        for zoom in _ZOOMS:
            size = [max(round(zoom * n), SIDE) for n in image.size]
            pixels = np.moveaxis(np.asarray(image.resize(size, Image.Resampling.LANCZOS)), -1, 0)
            pictures.append(Picture(pixels, moments, not np.ptp(small, axis=-1).any()))
    if not pictures:
        raise SystemExit(f"{folder} holds no PNG, JPEG or TIFF picture that shows anything.")
    return pictures


def _log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _patch(rng: Random, pictures: list[Picture], channels: int) -> tuple[np.ndarray, Picture]:
    """The busier of two random patches, since there is little to learn from the sky."""
    found: list[tuple[np.ndarray, Picture]] = []
    while len(found) < 2:
        picture = pictures[rng.integers(len(pictures))]
        top, left = (rng.integers(n - SIDE + 1) for n in picture.pixels.shape[1:])
        if channels == 1 or not picture.is_grey or rng.random() < 0.2:
            found.append((picture.pixels[:, top : top + SIDE, left : left + SIDE] / 255, picture))
    x, picture = max(found, key=lambda pair: pair[0][1].std())
    x = np.rot90(x[:, :: rng.choice([-1, 1])], rng.integers(4), (1, 2))
    if channels == 1:
        return np.tensordot(rng.dirichlet([3, 6, 1]), x, 1)[None], picture
    return (x[rng.permutation(3)] if rng.random() < 0.25 else x), picture


def _trace(path: np.ndarray, dwell: np.ndarray, softness: float) -> np.ndarray:
    """The light left by a point that moves along a path."""
    path = path - (path * dwell).sum(1, keepdims=True) / dwell.sum()
    rows, columns = np.maximum(1 - np.abs(path[:, :, None] - _OFFSETS), 0)
    return ndimage.gaussian_filter((rows.T * dwell) @ columns, softness)


def _spot(width: float, stretch: float, angle: float, is_disk: bool) -> np.ndarray:
    along = _OFFSETS[:, None] * np.cos(angle) + _OFFSETS * np.sin(angle)
    across = _OFFSETS * np.cos(angle) - _OFFSETS[:, None] * np.sin(angle)
    radius = np.hypot(along * stretch, across / stretch)
    return (width + 0.5 - radius).clip(0, 1) if is_disk else np.exp(-0.5 * (radius / width) ** 2)


def random_psfs(rng: Random, error: float) -> tuple[np.ndarray, np.ndarray]:
    """The PSF that blurs, and the one that the solver is told. An `error` of 1 is a poor guess."""
    kind = rng.choice(["shake", "motion", "disk", "gaussian"], p=[0.4, 0.14, 0.22, 0.24])
    if kind in ("shake", "motion"):
        bend = 1.0 if kind == "shake" else 0.0
        speed = rng.normal(size=(2, 1)) * rng.uniform(1, 8) + bend * rng.normal(
            size=(2, 96)
        ).cumsum(1)
        if kind == "shake":
            speed -= rng.uniform(0, 1) * speed.mean(1, keepdims=True)
        path = speed.cumsum(1)
        path *= rng.uniform(4, 27) / np.ptp(path, axis=1).max()
        softness = rng.uniform(0.1, 0.75) * (bend or rng.random())
        # A hand rests at some places, so that the picture shows a few sharp copies of the scene.
        rests = ndimage.gaussian_filter1d(rng.normal(size=96), 5)
        dwell = np.exp(bend * rng.uniform(0, 4) * rests)
        drift = 0.04 * error * rng.normal(size=(2, 96)).cumsum(1)
        flicker = np.exp(0.6 * error * ndimage.gaussian_filter1d(rng.normal(size=96), 4))
        blurrier = abs(softness + 0.15 * error * rng.normal())
        true, told = _trace(path + drift, dwell * flicker, blurrier), _trace(path, dwell, softness)
    else:
        is_disk = kind == "disk"
        width = rng.uniform(1.2, 8) if is_disk else rng.uniform(0.6, 3.2)
        stretch, angle = np.exp(rng.normal(0, 0.15) * rng.integers(2)), rng.uniform(0, np.pi)
        wrong = np.exp(error * rng.normal(0, [0.03 if is_disk else 0.05, 0.02]))
        true = _spot(width * wrong[0], stretch * wrong[1], angle, is_disk)
        true = ndimage.gaussian_filter(true, 0.5 * error * rng.random())
        told = _spot(width, stretch, angle, is_disk)
    return true / true.sum(), told / told.sum()


def _blur(x: np.ndarray, psf: np.ndarray) -> np.ndarray:
    wrapped = np.roll(np.pad(psf, (0, SIDE - TAPS)), (-(TAPS // 2),) * 2, (0, 1))
    return fft.irfft2(fft.rfft2(x) * fft.rfft2(wrapped))


def _camera_noise(rng: Random, shape: tuple[int, ...]) -> np.ndarray:
    """Noise that neighbours and channels share in part, as after demosaicing."""
    noise = rng.normal(size=shape)
    if rng.random() < 0.6:
        noise += rng.uniform(0, 1) * rng.normal(size=shape[1:])
        width = rng.uniform(0.3, 0.9)
        noise = ndimage.gaussian_filter(noise, (0, width, width), mode="wrap")
    return noise / noise.std()


def _stored(rng: Random, b: np.ndarray, linear: bool, jpeg: bool) -> np.ndarray:
    """The picture after a round trip through an 8-bit file."""
    pixels = (255 * (encode(b) if linear else b.clip(0, 1))).round().astype(np.uint8)
    if jpeg:
        file, quality = io.BytesIO(), int(100 - _log_uniform(rng, 3, 35))
        image = Image.fromarray(np.moveaxis(pixels, 0, -1).squeeze())
        image.save(file, "JPEG", quality=quality, subsampling=int(rng.choice([0, 1, 2, 2, 2])))
        pixels = np.moveaxis(np.atleast_3d(np.asarray(Image.open(file))), -1, 0)
    return decode(pixels / 255) if linear else pixels / 255


def _gaps(rng: Random, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which samples lie in the frame, and which of those were recorded."""
    frame, good = np.ones((2, SIDE, SIDE), bool)
    for axis in (0, 1):
        if rng.random() < 0.55:
            reach = np.abs(_OFFSETS[psf.sum(1 - axis) > 1e-3]).max()
            half = min(reach + rng.integers(2, 8), SIDE // 4)
            np.moveaxis(frame, axis, 0)[np.r_[:half, -half:0]] = False
    if rng.random() < 0.25:
        good &= rng.random(good.shape) > _log_uniform(rng, 0.003, 0.4)
    if rng.random() < 0.2:
        top, left = rng.integers(SIDE, size=2)
        good[top : top + rng.integers(1, 14), left : left + rng.integers(1, 14)] = False
    return frame, frame & good


def draw(rng: Random, pictures: list[Picture], channels: int, with_gaps: bool) -> Example:
    """Either a camera's file, or floats with white or photon noise. Gaps include highlights."""
    x, picture = _patch(rng, pictures, channels)
    camera = rng.random() < (0.6 if with_gaps and channels == 3 else 0.38)
    linear = rng.random() < ((0.4 if channels == 1 else 0.75) if camera else 0.15)
    mean, contrast = picture.moments[linear]
    x = decode(x) if linear else x
    glare = with_gaps and rng.random() < (0.7 if linear else 0.1)
    if glare:
        knee = max(np.quantile(x.max(0), rng.uniform(0.85, 0.995)), 0.3)
        x, mean, contrast = (0.85 / knee * value for value in (x, mean, contrast))
        x = x * (1 + _log_uniform(rng, 0.3, 20) * ((x.max(0) - 0.85) / 0.15).clip(0, 1))

    inexact = rng.random() < (0.65 if camera else 0.12)
    true_psf, psf = random_psfs(rng, rng.uniform(0, 1.3 if camera else 0.5) * inexact)
    clean = _blur(x, true_psf)
    floor = mean * _log_uniform(rng, 0.02, 0.3)

    def photon_shape(light: np.ndarray) -> np.ndarray:
        return np.sqrt((light.clip(0, 1) + floor) / (mean + floor))

    noise = contrast * _log_uniform(rng, *((0.003, 0.12) if camera else (0.0015, 0.45)))
    grain = _camera_noise(rng, x.shape) if camera else rng.normal(size=x.shape)
    b = clean + noise * grain * (photon_shape(clean) if linear else 1)
    jpeg = camera and rng.random() < (0.4 if channels == 1 else 0.8)
    b = _stored(rng, b, linear, jpeg) if camera else b
    b = np.minimum(b, 1) if glare else b
    clipped = glare & (b >= (0.9 if jpeg else 0.999))
    noise_shape = photon_shape(b) if linear and rng.random() < 0.9 else np.ones_like(b)
    if camera or inexact:
        # The level that counts is mostly that of the whole misfit, at frequencies that blur passes.
        misfit = np.where(clipped, 0, b - _blur(x, psf)) / noise_shape
        power = np.abs(fft.rfft2(misfit.sum(0))[_FREQUENCY < 0.25]) ** 2 / misfit.size
        if camera:
            noise = max(np.sqrt(power.mean()), noise / 2) ** 0.75 * max(noise, 0.002) ** 0.25
        else:
            noise = max(noise, np.sqrt(np.median(power) / np.log(2)))
    # What the solver is told are estimates.
    noise *= np.exp(rng.normal(0, 0.25 if camera else 0.08))
    contrast *= np.exp(rng.normal(0, 0.2))

    frame, recorded = _gaps(rng, psf) if with_gaps else np.ones((2, SIDE, SIDE), bool)
    scored = frame & np.pad(np.ones((SIDE - 6,) * 2, bool), 3)
    trust = np.broadcast_to(recorded, b.shape).astype(float)
    return Example(
        x, scored, linear, psf, b * trust, trust, clipped, noise_shape, noise, contrast, camera
    )
