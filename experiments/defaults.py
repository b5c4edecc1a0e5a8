"""Do the defaults restore? Every method with no count, and the default λ, on cropped scenes.

    python -m experiments.defaults [--seed N] [--only NAME ...]

It prints each method's least and mean gain over its data, and how far it ends behind its oracle:
the best step of its history, or the best λ of a fine grid. All cases have one shape, so that each
method compiles once for each boundary and each kind of PSF.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from skimage import color, data

import jaxconv as jc
from experiments.common import header, row
from jaxconv.methods.table import METHODS

SIDE, TAPS = 64, 11
SCENES = ("camera", "astronaut", "coins", "coffee", "text", "moon")
BOUNDARIES = ("reflexive", "antireflective", "unknown")
NOISES = (0.001, 0.01, 0.1)


class Case(NamedTuple):
    label: str
    A: jc.LinearOperator
    b: np.ndarray
    truth: np.ndarray

    def gain(self, x: np.ndarray) -> float:
        """In dB, over the data."""
        errors = [np.linalg.norm(np.asarray(a) - self.truth) for a in (self.b, self.A.crop(x))]
        return float(20 * np.log10(errors[0] / errors[1]))


def cases(seed: int, scenes: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for name, noise, lopsided in itertools.product(SCENES[:scenes], NOISES, (False, True)):
        picture = getattr(data, name)()
        picture = (color.rgb2gray(picture) if picture.ndim == 3 else picture / 255)[::2, ::2]
        corner = [rng.integers(n - SIDE - TAPS + 2) for n in picture.shape]
        scene = picture[tuple(slice(i, i + SIDE + TAPS - 1) for i in corner)]
        psf = jc.psf.gaussian(rng.uniform(1, 2), size=TAPS)
        if lopsided:
            psf = jc.psf.motion(rng.uniform(5, 9), rng.uniform(15, 75), size=TAPS)
            psf = psf * np.linspace(0.5, 1.5, TAPS) / (psf * np.linspace(0.5, 1.5, TAPS)).sum()
        problem = jc.make_problem(scene, psf, noise=noise, seed=int(rng.integers(2**31)))
        for boundary in BOUNDARIES:
            A = jc.Convolution(np.float32(psf), problem.observed.shape, boundary)
            label = f"{name}, {'lopsided' if lopsided else 'symmetric'}, {boundary}, {noise:.1%}"
            yield Case(label, A, np.float32(problem.observed), np.asarray(problem.truth))


def oracle(name: str, case: Case, chosen: float) -> float:
    A, b, truth = case[1:]
    if METHODS[name].parameter == "iterations":
        record = {"error": lambda x: ((A.crop(x) - truth) ** 2).sum()}
        most = METHODS[name].traits.default_steps
        count = min(3 * int(chosen) + 10, most)
        errors = jc.iterate(name, A, b, count, most, record=record).history["error"]
        return float(10 * np.log10(((b - truth) ** 2).sum() / np.nanmin(errors)))
    values = chosen * 10 ** np.arange(-1.5, 1.6, 0.25)
    return max(case.gain(jc.iterate(name, A, b, float(value)).x) for value in values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="The constants were set on 0.")
    parser.add_argument("--scenes", type=int, default=len(SCENES))
    parser.add_argument("--only", nargs="*", default=list(METHODS))
    arguments = parser.parse_args()
    every = list(cases(arguments.seed, arguments.scenes))
    header("method", "cases", "mean gain", "least", "behind the oracle", "at most", "least gain on")
    for name in arguments.only:
        found, is_filter = [], METHODS[name].traits.is_direct
        for case in every:
            try:
                solution = jc.iterate(name, case.A, case.b, "pilot" if is_filter else None)
            except jc.InputError:  # It asks for a value, or does not take this operator.
                continue
            gain = case.gain(solution.x)
            found.append((gain, oracle(name, case, float(solution.value)) - gain, case.label))
        if found:
            gains, behind, _ = zip(*found, strict=True)
            scores = np.mean(gains), min(gains), np.mean(behind), max(behind)
            row(name, len(found), *map(float, scores), min(found)[2])


if __name__ == "__main__":
    main()
