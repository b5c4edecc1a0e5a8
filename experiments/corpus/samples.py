"""Small recordings of scikit-image's samples, for the tests and the manual's figures.

PSFs share one size, and data one shape, so little is compiled.
"""

import io

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from skimage import color, data, transform

from experiments.corpus.chance import Random, log_uniform
from experiments.corpus.flaws import as_jpeg
from experiments.corpus.psfs import TAPS, shaped
from experiments.corpus.recordings import Recording
from experiments.corpus.tone import to_light, to_stored

SIDE = 144
COLOUR_SCENES = ("astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry")
GREY_SCENES = (*COLOUR_SCENES, "camera", "coins", "brick", "grass", "moon", "text", "page")


def scene(rng: Random, colour: bool = False, side: int = SIDE + TAPS - 1) -> np.ndarray:
    """A crop with some contrast of one of scikit-image's samples, in 0..1."""
    while True:
        image = getattr(data, rng.choice(COLOUR_SCENES if colour else GREY_SCENES))() / 255
        image = color.rgb2gray(image) if image.ndim == 3 and not colour else image
        if min(image.shape[:2]) >= 2 * side and rng.random() < 0.5:
            image = transform.downscale_local_mean(image, (2, 2, 1)[: image.ndim])[:-1, :-1]
        if min(image.shape[:2]) >= side:
            top, left = (rng.integers(n - side + 1) for n in image.shape[:2])
            crop = image[top : top + side, left : left + side]
            if crop.std((0, 1)).mean() > 0.04:
                return crop


def any_psf(rng: Random) -> np.ndarray:
    family = rng.choice(["gaussian", "disk", "motion", "shake"])
    if family != "shake":
        return shaped(family, rng.uniform(4, 10), rng.uniform(0, np.pi))
    path = rng.normal(size=(2, 300)).cumsum(1).cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= rng.uniform(4, 7) / np.abs(path).max()
    psf = np.histogram2d(*path, TAPS, [[-TAPS / 2, TAPS / 2]] * 2)[0]
    psf = ndimage.gaussian_filter(psf, 0.5) + 1e-4
    return psf / psf.sum()


def blur(sharp: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The blurred scene where it met no boundary, and the scene under that."""
    kernel = psf.reshape(psf.shape + (1,) * (sharp.ndim - psf.ndim))
    frame = tuple(slice(k // 2, n - k // 2) for n, k in zip(sharp.shape, kernel.shape, strict=True))
    return signal.fftconvolve(sharp, kernel, "valid", range(psf.ndim)), sharp[frame]


def to_bytes(light: np.ndarray) -> np.ndarray:
    return 255 * to_stored(light)


def compressed(case: Recording, quality: int) -> Recording:
    file = as_jpeg(case.observed, quality)
    return case._replace(observed=np.asarray(Image.open(io.BytesIO(file))), jpeg=file)


def camera_png(rng: Random, glare: float = 1.0) -> Recording:
    """Light is blurred, counted with photon noise, clipped, and stored through the sRGB curve."""
    light, psf = to_light(scene(rng, colour=True)), any_psf(rng)
    brightest = light.max(-1, keepdims=True)
    light *= 1 + (glare - 1) * (brightest > max(np.quantile(brightest, 0.985), 0.5))
    blurred, truth = blur(light, psf)
    full_well = log_uniform(rng, 2e3, 5e4)
    counts = rng.poisson(blurred.clip(0) * full_well) + rng.normal(0, 3, blurred.shape)
    return Recording(to_bytes(counts / full_well).round().astype("u1"), psf, to_bytes(truth))


def camera_jpeg(rng: Random) -> Recording:
    return compressed(camera_png(rng), int(rng.integers(75, 98)))


def highlights(rng: Random) -> Recording:
    return compressed(camera_png(rng, log_uniform(rng, 3, 30)), int(rng.integers(80, 98)))


def stars_on_nebula(rng: Random) -> tuple[Recording, np.ndarray]:
    """Stars on a bright, smooth and uneven glow. Returns the glow too."""
    side, psf = SIDE + TAPS - 1, shaped("moffat", rng.uniform(2.5, 4))
    glow = ndimage.gaussian_filter(rng.normal(size=(side, side)), rng.uniform(12, 25))
    glow = 200 + log_uniform(rng, 500, 5000) * (glow - glow.min()) / np.ptp(glow)
    sources, count = np.zeros((side, side)), rng.integers(10, 60)
    sources[tuple(rng.integers(side, size=(2, count)))] = 10 ** rng.uniform(3.7, 5.7, count)
    blurred, truth = blur(sources + glow, psf)
    return Recording(rng.poisson(blurred).astype("f"), psf, truth), blur(glow, psf)[1]
