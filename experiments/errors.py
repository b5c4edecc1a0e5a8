"""The errors that `deblur` states, beside the real spread over many recordings of one scene.

python -m experiments.errors [RECORDINGS] [SEED]
"""

import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

import jaxconv as jc
from experiments.common import header, row
from experiments.corpus.chance import Random
from experiments.corpus.psfs import microscope_psf, shaped
from experiments.corpus.samples import blur
from experiments.corpus.scenes import specimen


class Scene(NamedTuple):
    name: str
    psf: np.ndarray
    light: np.ndarray  # Blurred, above the background.
    record: Callable[[Random], np.ndarray]


def star_field(rng: Random) -> Scene:
    psf, stars = shaped("moffat", rng.uniform(3, 4.5)), np.zeros((112, 112))
    stars[tuple(rng.integers(14, 98, (2, 18)))] = 10 ** rng.uniform(3, 5.3, 18)
    light = blur(stars, psf)[0].clip(0)
    return Scene("star field", psf, light, lambda rng: rng.poisson(light + 200).astype("f"))


def stack(rng: Random) -> Scene:
    psf = microscope_psf(1.3, (9, 13, 13), confocal=True)
    light = signal.fftconvolve(specimen(rng, (16, 40, 40)), psf, "same").clip(0)
    light *= 400 / light.max()

    def record(rng: Random) -> np.ndarray:
        return (2 * rng.poisson(light) + rng.normal(100, 3, light.shape)).round().astype("u2")

    return Scene("stack", psf, light, record)


def spectrum(rng: Random) -> Scene:
    t, psf = np.arange(1064), np.exp(-0.5 * (np.arange(-32, 33) / 5) ** 2)
    lines = rng.uniform((200, 100, 1.5), (900, 950, 12), (6, 3))
    sharp = sum(height * np.exp(-0.5 * ((t - at) / width) ** 2) for height, at, width in lines)
    light = blur(sharp, psf / psf.sum())[0]
    return Scene("spectrum", psf, light, lambda rng: rng.normal(light + 100, 4).astype("f"))


def ratios(scene: Scene, count: int) -> Iterator[float]:
    """Stated over real: the medians on the sources and off them, and the ratio of the means."""
    first, *others = (scene.record(np.random.default_rng(seed)) for seed in range(count))
    found = jc.deblur(first, scene.psf, errors=True)
    spread = np.std([found.image, *(jc.deblur(b, scene.psf).image for b in others)], 0, ddof=1)
    on_sources = scene.light > 10
    yield from (float(np.median((found.error / spread)[at])) for at in (on_sources, ~on_sources))
    yield float(found.error.mean() / spread.mean())


def cost(scene: Scene) -> float:
    """In restorations without errors, by CPU time, once all is compiled."""
    b, seconds = scene.record(np.random.default_rng(0)), []
    for errors in True, False:
        start = time.process_time()
        jc.deblur(b, scene.psf, errors=errors)
        seconds.append(time.process_time() - start)
    return seconds[0] / seconds[1]


def main(count: int = 30, seed: int = 0) -> None:
    header("stated error over the spread", "median on sources", "median elsewhere", "mean", "cost")
    for make in star_field, stack, spectrum:
        scene = make(np.random.default_rng(seed))
        row(scene.name, *ratios(scene, count), cost(scene))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
