"""`deblur` with no options, beside its own oracle λ and the peers at their oracle settings.

    python -m experiments.quality [SCENE ...] [--shake FILE.npz]

Without files it uses scikit-image's samples and a random walk as the shake.
"""

import argparse
import itertools
from collections.abc import Callable

import numpy as np
import pylops
from scipy import ndimage
from skimage import color, io, restoration, util

import jaxconv as jc
from experiments.common import header, psnr, row

SIDE = 256


def load(name: str) -> np.ndarray:
    image = jc.files.read(name).data if name.startswith("sample:") else io.imread(name)
    image = color.rgb2gray(image[..., :3]) if image.ndim == 3 else util.img_as_float(image)
    top, left = ((n - SIDE) // 2 for n in image.shape)
    return image[top : top + SIDE, left : left + SIDE]


def random_shake() -> np.ndarray:
    path = np.cumsum(np.cumsum(np.random.default_rng(3).normal(size=(2, 400)), 1), 1)
    path -= path.mean(1, keepdims=True)
    psf = np.histogram2d(*path * 7 / np.abs(path).max(), 17, [[-8.5, 8.5]] * 2)[0]
    return ndimage.gaussian_filter(psf / psf.sum(), 0.5)


def peers(b: np.ndarray, h: np.ndarray, score: Callable[[np.ndarray], float]) -> list[float]:
    """The best of each peer, over its parameter and over padding the image symmetrically or not."""
    wiener, lucy, krylov = [], [], []
    for margin in (0, 32):
        wide, frame = np.pad(b, margin, "symmetric"), (slice(margin, -margin or None),) * 2
        for balance in np.logspace(-5, 2, 22):
            wiener.append(score(restoration.wiener(wide, h, balance, clip=False)[frame]))
        for steps in (2, 5, 12, 30, 80):
            lucy.append(score(restoration.richardson_lucy(wide.clip(0), h, steps, False)[frame]))
        blur = pylops.signalprocessing.Convolve2D(wide.shape, h, [k // 2 for k in h.shape])

        def watch(x: np.ndarray, shape: tuple = wide.shape, frame: tuple = frame) -> None:
            krylov.append(score(x.reshape(shape)[frame]))

        pylops.optimization.basic.cgls(blur, wide.ravel(), niter=60, callback=watch)
    return [max(wiener), max(lucy), max(krylov)]


def measure(scene: np.ndarray, h: np.ndarray, noise: float, seed: int) -> list[float]:
    problem = jc.make_problem(scene, h, noise, seed)
    b, found = problem.observed, jc.deblur(problem.observed, h)

    def score(x: np.ndarray) -> float:
        return psnr(x, problem.truth)

    def at(step: int) -> float:
        lam = found.lam * 10 ** (step / 6)
        return score(jc.deblur(b, h, method=found.method, boundary=found.boundary, lam=lam).image)

    tried = {step: at(step) for step in (-6, -3, -1, 0, 1, 3, 6)}
    while missing := {max(tried, key=tried.get) + side for side in (-1, 1)} - set(tried):
        tried |= {step: at(step) for step in missing if abs(step) < 19}
        if any(abs(step) >= 19 for step in missing):
            break
    quick = score(jc.deblur(b, h, method="tikhonov").image)
    return [score(b), score(found.image), max(tried.values()), quick, *peers(b, h, score)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    samples = ["sample:" + name for name in ("camera", "astronaut", "coffee", "coins")]
    parser.add_argument("scenes", nargs="*", default=samples)
    parser.add_argument("--shake", help="an .npz file that holds a measured `psf`")
    arguments = parser.parse_args()
    texts = ["gaussian:sigma=2", "disk:radius=4", "motion:length=15,angle=30"]
    psfs = {text.split(":")[0]: np.asarray(jc.psf.named(text), float) for text in texts}
    psfs["shake"] = np.load(arguments.shake)["psf"] if arguments.shake else random_shake()
    scenes, everything = [load(name) for name in arguments.scenes], []
    ours = ["input", "automatic", "oracle λ", "quick Tikhonov"]
    header("PSF", "noise", *ours, "Wiener", "Richardson-Lucy", "PyLops CGLS", "worst gap")
    for (name, h), noise in itertools.product(psfs.items(), (0.001, 0.01, 0.1)):
        table = np.array([measure(scene, h, noise, seed) for seed, scene in enumerate(scenes)])
        row(name, f"{noise:.1%}", *table.mean(0), (table[:, 2] - table[:, 1]).max())
        everything.append(table)
    observed, automatic, oracle, quick, *_ = np.concatenate(everything).T
    print(f"\nGap to the oracle: mean {(oracle - automatic).mean():.2f} dB,", end=" ")
    print(f"worst {(oracle - automatic).max():.2f} dB.")
    print(f"Least gain over the input: {(automatic - observed).min():.2f} dB", end=" ")
    print(f"(quick Tikhonov: {(quick - observed).min():.2f} dB).")


if __name__ == "__main__":
    main()
