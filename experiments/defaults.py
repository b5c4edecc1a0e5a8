"""Do the defaults restore? Every method with no count, and the default λ, on cropped scenes.

    python -m experiments.defaults [--seed N] [--only NAME ...]

It prints each method's mean and least gain over its data in dB, and for a filter how far it ends
behind the best λ of a fine grid. All cases have one shape, so that little is compiled.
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


def oracle(method: jc.Method, case: Case) -> float:
    values = np.geomspace(1e-5, 10, 25) ** (0.5 if method.parameter == "threshold" else 1)
    return max(case.gain(jc.iterate(method, case.A, case.b, value).x) for value in values)


def report(name: str, every: list[Case]) -> None:
    method, found = METHODS[name], []
    is_filter = method.traits.is_direct
    for case in every:
        # Where a PSF's structure changes only the speed, both kinds of PSF share their code.
        has_basis = is_filter or name == "iterated_tikhonov"
        A = (
            case.A
            if has_basis
            else jc.Convolution(case.A.psf, case.A.shape, case.A.boundary, structure="general")
        )
        try:
            solution = jc.iterate(method, A, case.b, "pilot" if is_filter else None)
        except jc.InputError:  # It asks for a value, or does not take this operator.
            continue
        gain = case.gain(solution.x)
        behind = oracle(method, case) - gain if is_filter else np.nan
        found.append((gain, behind, not solution.iterations and not is_filter, case.label))
    if found:
        gains, behind, declined, _ = zip(*found, strict=True)
        scores = np.mean(gains), min(gains), np.mean(behind), max(behind)
        row(name, len(found), sum(declined), *map(float, scores), min(found)[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2, help="Constants were set on 0 and 1.")
    parser.add_argument("--scenes", type=int, default=len(SCENES))
    parser.add_argument("--only", nargs="*", default=list(METHODS))
    arguments = parser.parse_args()
    every = list(cases(arguments.seed, arguments.scenes))
    header(
        "method", "cases", "data returned", "mean gain", "least", "behind", "at most", "least on"
    )
    for name in arguments.only:
        report(name, every)


if __name__ == "__main__":
    main()
