"""The whole `jaxconv deblur` command on its second run, in steps of scikit-image's Richardson-Lucy.

python -m experiments.deblur_speed [photograph] [highlights] [stack] [large] [large-highlights]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import signal
from skimage import data, restoration

from experiments.common import hardware, header, row
from experiments.corpus import samples
from experiments.corpus.psfs import microscope_psf, shaped
from experiments.corpus.scenes import specimen
from experiments.corpus.tone import to_light

_PEAK = "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"


def photograph(
    folder: Path, rows: int, columns: int, glare: bool
) -> tuple[str, list[np.ndarray], np.ndarray]:
    """A defocused mosaic of samples, as a camera would store it."""
    strip = np.hstack([data.coffee(), data.rocket()[:400], data.astronaut()[:400]])
    picture = np.pad(strip, [(0, rows + 16), (0, columns + 16), (0, 0)], "symmetric")
    light = to_light(picture[: rows + 16, : columns + 16].astype("f") / 255)
    light *= 1 + 3 * (light.max(-1, keepdims=True) > 0.9) if glare else 0.8
    psf = shaped("disk", 10)
    blurred = samples.blur(light, psf.astype("f"))[0].clip(0)
    blurred += np.random.default_rng(0).standard_normal(blurred.shape, "f") * np.sqrt(blurred / 2e4)
    stored = samples.to_bytes(blurred).round().astype("B")
    Image.fromarray(stored).save(folder / "in.jpg", quality=92)
    return "in.jpg", list(np.moveaxis(stored / 255, -1, 0)), psf[3:-3, 3:-3]


def stack(folder: Path) -> tuple[str, list[np.ndarray], np.ndarray]:
    rng, psf = np.random.default_rng(0), microscope_psf(1.4, (31, 47, 47), False)
    volume = np.block([[specimen(rng, (32, 60, 60)) for _ in range(4)] for _ in range(4)])
    light = signal.fftconvolve(volume, psf, "same").clip(0)
    counts = rng.poisson(1000 * light / light.max()) + rng.normal(100, 1.6, light.shape)
    tifffile.imwrite(folder / "in.ome.tif", counts.round().astype("H"), metadata={"axes": "ZYX"})
    return "in.ome.tif", [counts], psf


def command(folder: Path, name: str) -> tuple[float, float]:
    """A fresh process's seconds and peak GB. The folder keeps its compiled code."""
    words = ["deblur", name, "--psf", "psf.npy", "-o", name.replace("in", "out"), "--force"]
    script = f"from jaxconv.cli import main\nassert not main({words})\n{_PEAK}"
    environment, start = os.environ | {"JAXCONV_CACHE": str(folder)}, time.perf_counter()
    said = subprocess.check_output(
        [sys.executable, "-c", script], cwd=folder, env=environment, text=True
    )
    print(said.rsplit("\n", 2)[0], file=sys.stderr)
    return time.perf_counter() - start, int(said.split()[-1]) * 1024 / 1e9


def lucy_step(planes: list[np.ndarray], psf: np.ndarray, steps: int = 4) -> float:
    restoration.richardson_lucy(planes[0], psf, 1)
    start = time.perf_counter()
    for plane in planes:
        restoration.richardson_lucy(plane, psf, steps, clip=False)
    return (time.perf_counter() - start) / steps


# With clipped highlights a photograph gets the method `colour`, and without them `learned`.
CASES = {
    "photograph": ("2.4-megapixel colour JPEG", lambda f: photograph(f, 1264, 1896, False)),
    "highlights": ("the same, with highlights", lambda f: photograph(f, 1264, 1896, True)),
    "stack": ("32×240×240 widefield stack", stack),
    "large": ("12-megapixel colour JPEG, first run", lambda f: photograph(f, 3000, 4000, False)),
    "large-highlights": ("the same, with highlights", lambda f: photograph(f, 3000, 4000, True)),
}

if __name__ == "__main__":
    print(hardware())
    header("data", "command, s", "a step of scikit-image, s", "steps", "peak, GB")
    for key in sys.argv[1:] or CASES:
        title, make = CASES[key]
        with tempfile.TemporaryDirectory() as place:
            name, planes, psf = make(Path(place))
            np.save(Path(place) / "psf.npy", psf)
            is_large = key.startswith("large")
            seconds, peak = [command(Path(place), name) for _ in range(1 if is_large else 2)][-1]
            step = lucy_step(planes, psf, 1 if is_large else 4)
            row(title, seconds, step, round(seconds / step), peak)
