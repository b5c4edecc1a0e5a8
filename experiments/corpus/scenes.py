"""Sharp scenes: photographs, drawings, skies, specimens and spectra."""

import functools
import string
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from experiments.corpus.chance import Random, log_uniform, pick, smooth_field
from experiments.corpus.tone import to_light

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
Shape = tuple[int, ...]


@functools.cache
def pictures_in(*folders: Path) -> Sequence[Path]:
    return [p for f in folders for p in sorted(f.iterdir()) if p.suffix.lower() in SUFFIXES]


@functools.cache
def _planes(path: Path, zoom: float) -> np.ndarray:
    image = Image.open(path).convert("RGB")
    image = image.resize([round(zoom * n) for n in image.size], Image.Resampling.LANCZOS)
    return np.moveaxis(np.asarray(image), -1, 0).copy()


def photograph(rng: Random, shape: Shape, folders: Sequence[Path]) -> np.ndarray:
    """Red, green and blue planes in 0..1, as stored. Every folder is drawn from alike."""
    paths = pictures_in(folders[rng.integers(len(folders))])
    path, zoom = paths[rng.integers(len(paths))], pick(rng, {0.5: 1, 0.7: 1, 1.0: 5, 1.5: 1})
    while min((planes := _planes(path, zoom)).shape[1:]) <= max(shape):
        zoom *= 2
    corners = rng.integers(np.subtract(planes.shape[1:], shape) + 1, size=(rng.integers(1, 5), 2))
    crops = [planes[:, y : y + shape[0], x : x + shape[1]] / 255 for y, x in corners]
    return max(crops, key=lambda crop: np.abs(np.diff(crop[1])).mean())


def at_night(rng: Random, colours: np.ndarray) -> np.ndarray:
    """The light of a dim picture with a few lamps, most of them far above white."""
    light = to_light(rng.uniform(0.2, 0.7) * colours)
    for y, x in rng.integers(np.subtract(light.shape[1:], 4), size=(rng.integers(1, 7), 2)):
        side, tint = rng.integers(1, 5), rng.uniform(0.5, 1, (3, 1, 1))
        light[:, y : y + side, x : x + side] = log_uniform(rng, 3, 200) * tint
    return light


def lettering(rng: Random, shape: Shape, lines: int) -> np.ndarray:
    """The coverage, from 0 to 1, of lines of random letters."""
    size = log_uniform(rng, 9, 30)
    image, font = Image.new("L", shape[::-1]), ImageFont.load_default(size)
    letters = list(string.ascii_lowercase * 2 + string.ascii_uppercase + " " * 16)
    text = "\n".join("".join(rng.choice(letters, shape[1] // 4)) for _ in range(lines))
    top = rng.uniform(0, max(shape[0] - 1.3 * size * lines, 5))
    ImageDraw.Draw(image).multiline_text((rng.uniform(-9, 20), top), text, 255, font)
    return np.asarray(image) / 255


def drawing(rng: Random, shape: Shape) -> np.ndarray:
    """A page, bars, or flat shapes, in 0..1."""
    kind, (y, x) = rng.integers(3), np.indices(shape)
    if kind == 0:
        ink = lettering(rng, shape, shape[0] // 8)
        ink = ink if rng.random() < 0.3 else 1 - ink
    elif kind == 1:
        angle = rng.uniform(0, np.pi) if rng.random() < 0.5 else 0
        phase = (x * np.cos(angle) + y * np.sin(angle)) / log_uniform(rng, 1, 5)
        bars = np.clip(
            0.5 + 2 * np.sin(phase + rng.uniform(0, 1) * smooth_field(rng, shape, 25)), 0, 1
        )
        ink = np.where(smooth_field(rng, shape, 15) > -0.3, bars, rng.uniform())
    else:
        levels = np.digitize(
            smooth_field(rng, shape, log_uniform(rng, 4, 15)), np.linspace(-1, 1, 4)
        )
        ink = rng.uniform(size=5)[levels]
    low, high = rng.uniform(0, 0.25), rng.uniform(0.6, 1)
    return low + (high - low) * ink


def stars(rng: Random, shape: Shape) -> np.ndarray:
    """Points between the samples, and at times galaxies or a nebula, with a peak of 1."""
    sky, (y, x) = np.zeros(shape), np.indices(shape)
    count = int(log_uniform(rng, 2, 400))
    places = rng.uniform(0, np.subtract(shape, 1), (count, 2))
    places = places.round() if rng.random() < 0.4 else places
    fluxes = 10 ** (-rng.uniform(1, 4) * rng.random(count) ** rng.uniform(0.15, 0.7))
    rows, columns = (
        np.maximum(1 - np.abs(place[:, None] - np.arange(n)), 0)
        for place, n in zip(places.T, shape, strict=True)
    )
    sky += (rows.T * fluxes) @ columns
    for _ in range(rng.integers(4) * (rng.random() < 0.6)):
        radius = np.hypot(
            y - rng.uniform(0, shape[0]), (x - rng.uniform(0, shape[1])) * rng.uniform(1, 2.5)
        )
        arms = np.exp(rng.uniform(0, 0.6) * smooth_field(rng, shape, rng.uniform(1, 4)))
        sky += log_uniform(rng, 1e-4, 0.2) * arms * np.exp(-radius / log_uniform(rng, 1.5, 20))
    if rng.random() < 0.25:
        sky += log_uniform(rng, 3e-4, 0.01) * np.exp(smooth_field(rng, shape, rng.uniform(5, 20)))
    return sky / sky.max()


def bright_object(rng: Random, picture: np.ndarray) -> np.ndarray:
    """A planet, a satellite or cells on black, with the picture as their texture."""
    shape, (y, x) = picture.shape, np.indices(picture.shape)
    if rng.random() < 0.5:
        radius = np.hypot(y - shape[0] / 2, x - shape[1] / 2) / rng.uniform(0.15, 0.42) / shape[0]
        outline = np.clip(1 - radius**2, 0, 1) ** rng.uniform(0.05, 0.5)
    else:
        field = smooth_field(rng, shape, log_uniform(rng, 2, 10))
        outline = np.clip(6 * (field - rng.uniform(0.3, 1.5)), 0, 1)
    lit = outline * (picture + log_uniform(rng, 0.03, 1))
    return lit / (lit.max() or 1)


def specimen(rng: Random, shape: Shape) -> np.ndarray:
    """Textured nuclei, spots and curved fibres in random proportions, with a peak of 1."""
    z, y, x = np.indices(shape, sparse=True)
    volume, inner = np.zeros(shape), np.array(shape) - 8
    texture = 1 + 3 * ndimage.gaussian_filter(rng.normal(size=shape), 1.2)
    for a, b, c in 4 + rng.random((rng.integers(1, 5), 3)) * inner:
        ball = ((z - a) * 2.8) ** 2 + (y - b) ** 2 + (x - c) ** 2 < rng.uniform(4, 12) ** 2
        volume += ball * texture.clip(0) * log_uniform(rng, 0.2, 1)
    spots = 4 + rng.integers(inner, size=(rng.integers(25), 3))
    volume[tuple(spots.T)] += log_uniform(rng, 2, 40) * rng.uniform(0.3, 1, len(spots))
    for ends in 4 + rng.random((rng.integers(4), 3, 3)) * inner:
        t = np.linspace(0, 1, 200)[:, None]
        curve = (1 - t) ** 2 * ends[0] + 2 * t * (1 - t) * ends[1] + t**2 * ends[2]
        volume[tuple(curve.astype(int).T)] = log_uniform(rng, 1, 5)
    return volume / volume.max()


def tissue(rng: Random, shape: Shape) -> np.ndarray:
    """Membranes or solid matter that fill a volume, in 0..1."""
    field = smooth_field(rng, shape, np.array([1, 2, 2]) * rng.uniform(1, 3))
    return np.exp(-((4 * field) ** 2)) if rng.random() < 0.5 else np.clip(0.5 + 3 * field, 0.1, 1)


def emission(rng: Random, length: int) -> np.ndarray:
    """Lines or bands, alone or in an even series, on a sloping baseline."""
    t, narrowest = np.arange(length), log_uniform(rng, 0.4, 30)
    count = int(log_uniform(rng, 2, max(length / narrowest / 12, 3)))
    centres = (
        rng.uniform(0, length, count) if rng.random() < 0.75 else np.linspace(0, length, count)
    )
    distances = (t - centres[:, None]) / (narrowest * rng.uniform(1, 3, (count, 1)))
    profiles = np.exp(-(distances**2) / 2) if rng.random() < 0.6 else 1 / (1 + distances**2)
    lines = 10 ** rng.uniform(-1.3, 0, count) @ profiles
    slope = rng.uniform(-1, 1) * rng.choice([0, 0.2]) * t / length
    return lines / lines.max() + slope - slope.min()


def pulses(rng: Random, length: int) -> np.ndarray:
    """Events of one sample each, as a detector counts them."""
    places = rng.integers(length, size=2 + int(length * log_uniform(rng, 0.002, 0.04)))
    return np.bincount(places, 10 ** -rng.uniform(0, rng.uniform(0.3, 1.5), len(places)), length)


def absorption(rng: Random, length: int) -> np.ndarray:
    """The same lines, as the light that passes them."""
    continuum = 1 + rng.uniform(0, 0.1) * smooth_field(rng, (length,), length / 10)
    return continuum * np.exp(-log_uniform(rng, 0.2, 4) * emission(rng, length))


def steps(rng: Random, length: int) -> np.ndarray:
    return rng.uniform(size=length)[np.cumsum(rng.random(length) < log_uniform(rng, 0.005, 0.05))]
