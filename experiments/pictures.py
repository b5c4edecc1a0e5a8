"""The manual's pictures.

python -m experiments.pictures [comparisons] [previews]
"""

import contextlib
import sys
import tempfile

import numpy as np
import tifffile
from PIL import Image
from scipy import signal
from skimage import data, restoration

import jaxconv as jc
from experiments.common import PICTURES, gallery, psnr
from experiments.corpus import samples
from experiments.corpus.psfs import microscope_psf, shaped
from experiments.corpus.scenes import specimen
from experiments.corpus.tone import to_light
from jaxconv.cli import main
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.sweeps.simulation import SimulatedData


def scored(name: str, x: np.ndarray, problem: SimulatedData) -> tuple[str, np.ndarray]:
    return f"{name}: {psnr(x, problem.truth):.1f} dB", np.asarray(x)


def comparisons() -> None:
    scene = jc.files.read("sample:camera").data[70:360, 130:420] / 255
    h = np.asarray(jc.psf.motion(15, 30))
    p = jc.make_problem(scene, h, 0.005)
    b = (p.observed.clip(0, 1) * 255).round() / 255
    jc.files.write(PICTURES / "shaken.png", b, force=True)
    tried = (restoration.wiener(b, h, balance) for balance in np.logspace(-4, 1, 21))
    wiener = max(tried, key=lambda x: psnr(x, p.truth))
    panels = {
        "observed": b,
        "scikit-image Wiener, oracle": wiener,
        "jaxconv, no options": jc.deblur(b, h).image,
    }
    gallery(PICTURES / "before-after.png", [[scored(*panel, p) for panel in panels.items()]], 3)

    methods = ["tv-hessian", "tv", "tikhonov", "richardson_lucy", "cgls"]
    panels = {"observed": b} | {name: jc.deblur(b, h, method=name).image for name in methods}
    cells = [scored(*panel, p) for panel in panels.items()]
    gallery(PICTURES / "methods.png", [cells[:3], cells[3:]], 2.8)

    p = jc.make_problem(scene[40:220, 60:240], "disk:radius=5", 0.003)
    cells = [scored("observed", p.observed, p)]
    for boundary in BOUNDARIES:
        A = jc.Convolution("disk:radius=5", p.truth.shape, boundary)
        cells.append(scored(boundary, A.crop(jc.tikhonov(A, p.observed, 1e-3, "gradient").x), p))
    gallery(PICTURES / "boundaries.png", [cells[:4], cells[4:]], 2.3)


def photograph(rng: np.random.Generator) -> str:
    light = to_light(data.coffee()[10:320, 140:480] / 255)
    light *= 1 + 3 * (light.min(-1, keepdims=True) > 0.8)
    counts = rng.poisson(2e4 * samples.blur(light, np.asarray(jc.psf.disk(5), float))[0].clip(0))
    Image.fromarray(samples.to_bytes(counts / 2e4).round().astype("B")).save("a.jpg", quality=95)
    return "a.jpg --psf disk:radius=5 -o b.png"


def stack(rng: np.random.Generator) -> str:
    psf = microscope_psf(1.4, (25, 41, 41), confocal=False)
    volume = sum(specimen(rng, (28, 96, 96)) for _ in range(2))
    light = signal.fftconvolve(volume, psf, "same").clip(0)
    counts = 2 * rng.poisson(2000 * light / light.max()) + rng.normal(100, 2, light.shape)
    tifffile.imwrite("a.ome.tif", counts.round().astype("H"), metadata={"axes": "ZYX"})
    np.save("psf.npy", psf)
    return "a.ome.tif --psf psf.npy -o b.npy"


def stars(rng: np.random.Generator) -> str:
    y, x = np.indices((176, 176)) - 88
    radius, angle = np.hypot(x, 1.4 * y), np.arctan2(1.4 * y, x)
    arms = 1 + 0.8 * np.cos(2 * angle - 4 * np.log(radius + 3))
    scene = 300 + 0.3 * x + 2500 * np.exp(-radius / 11) * arms
    scene[tuple(rng.integers(176, size=(2, 90)))] += 10 ** (3 + 3 * rng.random(90) ** 2)
    light = samples.blur(scene, shaped("moffat", 4))[0]
    np.save("a.npy", rng.poisson(light).clip(0, 30000).astype("f"))
    np.save("psf.npy", shaped("moffat", 4))
    return "a.npy --psf psf.npy -o b.npy"


def previews() -> None:
    for make in (photograph, stack, stars):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            words = make(np.random.default_rng(1)).split()
            picture = PICTURES.resolve() / f"{make.__name__}.jpg"
            main(["deblur", *words, "--preview", str(picture), "--force"])


if __name__ == "__main__":
    for part in (comparisons, previews):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
