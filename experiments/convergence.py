"""Whether `converged` tells the truth: random solves in float32, against dense float64 ones.

python -m experiments.convergence [--count 1500] [--seed 0] [--list]

A solve is right if its error is within 1% of the dense solution less its mean, so that a pedestal
does not hide it. λ goes down to 1e-8, pedestals up to 10,000 times the picture's range, and units
from 1e-12 to 1e12. The solves share a few shapes, which keeps compiling short.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage, signal

import jaxconv as jc
from experiments.common import header, row

SHAPE, TAPS = (18, 20), (5, 7)
PADDING = {
    "zero": {"mode": "constant"},
    "periodic": {"mode": "wrap"},
    "reflexive": {"mode": "symmetric"},
    "antireflective": {"mode": "reflect", "reflect_type": "odd"},
}


class Route(NamedTuple):
    boundary: str
    penalty: str
    preconditioner: str
    strategy: str = "transpose"
    weighted: bool = False
    structure: str = "general"


ROUTES = [
    Route("unknown", "identity", "auto"),
    Route("unknown", "gradient", "auto"),
    Route("unknown", "identity", "auto", weighted=True),
    Route("unknown", "gradient", "auto", weighted=True),
    Route("unknown", "laplacian", "auto"),
    Route("reflexive", "identity", "auto"),
    Route("reflexive", "gradient", "auto"),
    Route("antireflective", "identity", "auto"),
    Route("antireflective", "identity", "auto", "reblur"),
    Route("zero", "identity", "periodic"),
    # These are direct.
    Route("periodic", "identity", "auto"),
    Route("reflexive", "gradient", "auto", structure="symmetric"),
    Route("antireflective", "identity", "auto", "reblur", structure="symmetric"),
    Route("antireflective", "identity", "auto", structure="separable"),
    Route("unknown", "identity", "auto", structure="separable"),
]


@jax.jit(static_argnums=0)
def solve(route: Route, h: jax.Array, b: jax.Array, lam: float, w: jax.Array) -> jc.Solution:
    A = jc.Convolution(h, SHAPE, route.boundary, structure=route.structure)
    options = {"weights": w if route.weighted else None, "preconditioner": route.preconditioner}
    return jc.tikhonov(A, b, lam, route.penalty, route.strategy, **options)


def matrix(h: np.ndarray, shape: tuple[int, ...], boundary: str) -> np.ndarray:
    """Of the blur of a scene of this shape, by `numpy.pad`."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    if boundary != "unknown":
        units = np.pad(units, [(0, 0), *((k // 2, k // 2) for k in h.shape)], **PADDING[boundary])
    windows = np.lib.stride_tricks.sliding_window_view(units, h.shape, (1, 2))
    return np.einsum("nijkl,kl->ijn", windows, np.flip(h)).reshape(-1, len(units))


def dense_solution(
    route: Route, h: np.ndarray, b: np.ndarray, lam: float, w: np.ndarray
) -> np.ndarray:
    shape = tuple(np.add(SHAPE, TAPS) - 1) if route.boundary == "unknown" else SHAPE
    A = matrix(h, shape, route.boundary)
    back = A.T if route.strategy == "transpose" else matrix(np.flip(h), shape, route.boundary)
    back = back * w.ravel() if route.weighted else back
    L = matrix(np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]), shape, "reflexive")
    P = np.linalg.matrix_power(L, ["identity", "gradient", "laplacian"].index(route.penalty))
    return np.linalg.solve(back @ A + lam * P, back @ b.ravel()).reshape(shape)


def random_psf(rng: np.random.Generator, structure: str) -> np.ndarray:
    """Rough, sparse as a shake is, or smooth and tilted."""
    down, across = np.mgrid[: TAPS[0], : TAPS[1]] - np.array(TAPS)[:, None, None] // 2
    smooth = np.exp(-((down + 0.4 * across) ** 2 + across**2) / (2 * rng.uniform(0.6, 1.6) ** 2))
    h = [rng.random(TAPS), rng.random(TAPS) ** 12, smooth][rng.integers(3)]
    if structure == "symmetric":
        h = h + h[::-1] + np.flip(h + h[::-1], 1)
    h = np.outer(h.sum(1), h.sum(0)) if structure == "separable" else h
    return h / h.sum()


def trial(route: Route, rng: np.random.Generator) -> tuple[bool, float, str]:
    """Whether it says that it converged, its error, and a description."""
    h, lam = np.float32(random_psf(rng, route.structure)), np.float32(10 ** rng.uniform(-8, 0))
    scene = ndimage.gaussian_filter(rng.normal(size=np.add(SHAPE, TAPS) - 1), rng.uniform(1, 3))
    pedestal, noise = rng.integers(2) * 10 ** rng.uniform(0, 4), 10 ** rng.uniform(-4, -1)
    b = signal.convolve((scene - scene.min()) / np.ptp(scene), h, "valid")
    b = np.float32((b + noise * rng.normal(size=SHAPE) + pedestal) * 10 ** rng.uniform(-12, 12))
    w = np.float32(10 ** rng.uniform(-1, 1, SHAPE) * (rng.random(SHAPE) > 0.05))
    w[4 : 4 + rng.integers(10), 5:14] = 0
    found = solve(route, h, b, lam, w)
    exact = dense_solution(route, np.float64(h), np.float64(b), float(lam), np.float64(w))
    error = np.linalg.norm(found.x - exact) / np.linalg.norm(exact - exact.mean())
    text = f"λ {lam:.0e}, pedestal {pedestal:.0f}, noise {noise:.0e}, {found.iterations} steps"
    return bool(found.converged), float(np.nan_to_num(error, nan=np.inf)), text


def main(count: int, seed: int, listed: bool) -> None:
    header(
        "route", "solves", "right", "right, not converged", "wrong, converged", "worst converged"
    )
    rng, outcomes = np.random.default_rng(seed), []

    def summary(name: str, trials: list[tuple[bool, float, str]]) -> None:
        said, errors = (np.array([each[i] for each in trials]) for i in range(2))
        right, worst = errors <= 0.01, f"{errors[said].max(initial=0):.2%}"
        row(name, len(trials), right.sum(), (right & ~said).sum(), (said & ~right).sum(), worst)
        for converged, error, text in trials if listed and name != "all" else ():
            if converged != (error <= 0.01):
                print(f"    converged={converged}, error {error:.2%}: {text}")

    for route in ROUTES:
        trials = [trial(route, rng) for _ in range(count // len(ROUTES))]
        summary(", ".join([*route[:4], route.structure, *["weights"] * route.weighted]), trials)
        outcomes += trials
    summary("all", outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--count", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--list", action="store_true", help="show each wrong verdict")
    given = parser.parse_args()
    main(given.count, given.seed, given.list)
