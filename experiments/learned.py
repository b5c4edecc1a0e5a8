"""`deblur` with no options, which takes the learned prior on photographs, beside `tv-hessian`.

    python -m experiments.learned [grey] [colour] [cameras] [picture] [--shake FOLDER] [--method M]

The scenes are those of scikit-image's samples that the network was not trained on. `--shake` takes
a folder of .npz files that hold real shaken photographs as `observed`, `sharp` and `psf`.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from skimage import data

import jaxconv as jc
from experiments.common import PICTURES, header, psnr, row
from experiments.corpus import samples
from experiments.critic.examples import as_read
from experiments.quality import load, random_shake

GREY = ("camera", "astronaut", "coffee", "coins")
COLOUR = ("astronaut", "coffee", "rocket")
CAMERAS = ("camera_png", "camera_jpeg", "highlights")
SIDE = 192  # Of the colour scenes.
SHOTS = 8  # For each kind of camera.


def compared(b: Any, psf: np.ndarray, truth: np.ndarray, method: str, top: int = 1) -> list[float]:
    """The PSNR of `tv-hessian` and of the method, and whether that was the learned prior."""
    usual, found = (jc.deblur(b, psf, method=name) for name in ("tv-hessian", method))
    return [*(psnr(x.image / top, truth / top) for x in (usual, found)), found.method == "learned"]


def simulated(scene: np.ndarray, psf: np.ndarray, noise: float, seed: int) -> tuple[Any, Any]:
    problem = jc.make_problem(np.moveaxis(np.atleast_3d(scene), 2, 0), psf, noise, seed)
    b, truth = (np.moveaxis(a, 0, 2).squeeze() for a in (problem.observed, problem.truth))
    return b.astype("f"), truth


def middle(name: str) -> np.ndarray:
    image = getattr(data, name)() / 255
    top, left = ((n - SIDE) // 2 for n in image.shape[:2])
    return image[top : top + SIDE, left : left + SIDE]


def summarise(title: str, scores: list[list[float]]) -> None:
    usual, found, was_learned = np.transpose(scores)
    gains = [f"{gain:+.2f}" for gain in ((found - usual).mean(), (found - usual).min())]
    row(title, len(scores), int(was_learned.sum()), usual.mean(), found.mean(), *gains)


def start_table(title: str) -> None:
    header(title, "cases", "took `learned`", "`tv-hessian`", "result", "mean gain", "least gain")


def grid(title: str, scenes: list[np.ndarray], method: str) -> None:
    texts = ["gaussian:sigma=2", "disk:radius=4", "motion:length=15,angle=30"]
    psfs = {text.split(":")[0]: np.asarray(jc.psf.named(text), float) for text in texts}
    psfs["shake"], everything = random_shake(), []
    start_table(title)
    for (name, psf), noise in itertools.product(psfs.items(), (0.001, 0.01, 0.1)):
        cases = [simulated(scene, psf, noise, seed) for seed, scene in enumerate(scenes)]
        scores = [compared(b, psf, truth, method) for b, truth in cases]
        summarise(f"{name}, {noise:.1%} noise", scores)
        everything += scores
    summarise("all", everything)


def cameras(method: str) -> None:
    """Photon noise, the sRGB curve, 8 bits, JPEG and clipped highlights."""
    samples.COLOUR_SCENES = COLOUR  # The network was trained on the others.
    start_table("camera")
    for kind in CAMERAS:
        scores = []
        for seed in range(SHOTS):
            case = getattr(samples, kind)(np.random.default_rng(seed))
            scores.append(compared(as_read(case), case.psf, case.truth, method, top=255))
        summarise(kind.replace("_", " "), scores)


def shaken(folder: Path, method: str) -> None:
    start_table("real photographs")
    shots = [np.load(path) for path in sorted(folder.glob("*.npz"))]
    scores = [compared(s["observed"], s["psf"], s["sharp"], method) for s in shots]
    summarise("camera shake", scores)


def picture() -> None:
    """A face, text and fine detail: the data, `tv-hessian`, `learned` and the truth."""
    scenes = [
        data.astronaut()[50:194, 155:299],
        data.page()[:144, 10:154],
        data.coffee()[220:364, 270:414],
    ]
    psf, rows = random_shake(), []
    for seed, scene in enumerate(scenes):
        b, truth = simulated(scene / 255, psf, 0.02, seed)
        results = [
            b,
            *(jc.deblur(b, psf, method=name).image for name in ("tv-hessian", "learned")),
            truth,
        ]
        rows.append(np.hstack([np.atleast_3d(x) * np.ones(3) for x in results]))
    image = Image.fromarray((255 * np.vstack(rows).clip(0, 1)).round().astype("u1"))
    image = image.resize([2 * n for n in image.size], Image.Resampling.NEAREST)
    image.save(PICTURES / "learned.jpg", quality=88, subsampling=0)


def main() -> None:
    parts = {
        "grey": lambda method: grid("grey", [load(f"sample:{name}") for name in GREY], method),
        "colour": lambda method: grid("colour", [middle(name) for name in COLOUR], method),
        "cameras": cameras,
        "picture": lambda _: picture(),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--shake", type=Path, metavar="FOLDER")
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    warnings.simplefilter("ignore")
    for name in arguments.parts or ([] if arguments.shake else parts):
        parts[name](arguments.method)
    if arguments.shake:
        shaken(arguments.shake, arguments.method)


if __name__ == "__main__":
    main()
