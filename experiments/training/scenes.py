"""Sharp patches, cut at random from folders of pictures."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from experiments.corpus.dice import Dice
from experiments.corpus.tone import to_light

WIDEST = 128  # Of a patch.
# Enlarged pictures stand for a lens that is softer than its pixels. Each zoom has its odds.
_ZOOMS = {0.7: 1, 1.0: 3, 1.45: 1.5}
_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


class Pictures(NamedTuple):
    pixels: Array  # (pixels, 3) in 8 bits: the rows of all pictures, end to end.
    places: Array  # Each picture's first pixel, rows and columns.
    moments: Array  # Its mean and deviation: as stored, and in linear light.
    odds: Array  # Summed from the first picture on. They grow with a picture's side.


def _zoomed(path: Path) -> list[tuple[np.ndarray, list, float]]:
    image = Image.open(path)
    if image.mode.startswith(("I", "F")):
        raise SystemExit(f"{path} is not an 8-bit picture. Convert it.")
    image = image.convert("RGB")
    small = np.asarray(image)[::4, ::4] / 255
    moments = [[values.mean(), values.std()] for values in (small, to_light(small))]
    found = []
    for zoom, odds in _ZOOMS.items() if small.std() else ():
        size = [max(round(zoom * n), WIDEST) for n in image.size]
        pixels = np.asarray(image.resize(size, Image.Resampling.LANCZOS))
        found.append((pixels, moments, odds * np.sqrt(small.size)))
    return found


def load_pictures(folders: Sequence[Path]) -> Pictures:
    paths = [p for f in folders for p in sorted(f.iterdir()) if p.suffix.lower() in _SUFFIXES]
    with ThreadPoolExecutor() as pool:
        found = [each for zooms in pool.map(_zoomed, paths) for each in zooms]
    if not found:
        raise SystemExit("The folders hold no PNG, JPEG, TIFF or WebP picture that shows anything.")
    arrays, moments, odds = zip(*found, strict=True)
    sizes = np.array([array.shape[:2] for array in arrays])
    ends = sizes.prod(1).cumsum()
    if 3 * ends[-1] >= 2**31:
        raise SystemExit("The folders hold over 200 megapixels. Take fewer or smaller pictures.")
    pixels = np.concatenate([array.reshape(-1, 3) for array in arrays])
    places = np.column_stack([ends - sizes.prod(1), sizes])
    return Pictures(*map(jnp.asarray, (pixels, places, moments, np.cumsum(odds) / sum(odds))))


def _cut(dice: Dice, pictures: Pictures, side: int) -> tuple[Array, Array]:
    which = (pictures.odds[:-1] < dice.uniform()).sum()
    first, *size = pictures.places[which]
    steps = jnp.arange(side)
    rows, columns = (
        dice.below(n - side + 1) + jnp.where(dice.chance(0.5), steps, steps[::-1]) for n in size
    )
    places = first + rows[:, None] * size[1] + columns
    places = jnp.where(dice.chance(0.5), places, places.T)
    return jnp.moveaxis(pictures.pixels[places], -1, 0) / 255, pictures.moments[which]


def patch(dice: Dice, pictures: Pictures, channels: int, side: int) -> tuple[Array, Array]:
    """The busier of two patches, as there is little to learn from the sky, and its `moments`."""
    one, other = _cut(dice, pictures, side), _cut(dice, pictures, side)
    is_busier = one[0][1].std() > other[0][1].std()
    x, moments = (jnp.where(is_busier, a, b) for a, b in zip(one, other, strict=True))
    shares = jnp.array([3, 6, 1]) * jnp.exp(0.5 * dice.normal(3))
    if channels == 1:
        return (x * shares[:, None, None]).sum(0, keepdims=True) / shares.sum(), moments
    return jnp.where(dice.chance(0.2), x[::-1], x), moments
