"""Does "auto" take the fastest preconditioner? Tikhonov's time under each, over that under "auto".

python -m experiments.preconditioners

In float32 and warm, with the gradient penalty and λ = 0.003. An empty cell is one that refuses, or
is far behind.
"""

import functools

import jax
import numpy as np
from scipy import signal

import jaxconv as jc
from experiments.common import hardware, header, race, row

MOST = 1500  # Steps. A solve that needs more is no rival.
NAMES = ("auto", "margin", "edges", "periodic", "symmetrised")
# The data's shape, and the PSF's width.
CASES = [((12, 12), 5), ((32, 32), 9), ((96, 96), 13), ((96, 96), 31), ((256, 256), 63)]
CASES += [((300,), 21), ((200_001,), 41), ((20_000,), 401), ((24, 48, 48), 7)]


def problem(shape: tuple[int, ...], width: int) -> tuple[np.ndarray, np.ndarray]:
    rng, fall = np.random.default_rng(0), np.exp(-6 * np.arange(width) / width)
    h = np.asarray(jc.psf.shake(width)) if len(shape) == 2 else fall
    h = h * rng.random((width,) * 3) if len(shape) == 3 else h
    scene = rng.normal(size=np.add(shape, width - 1))
    scene = functools.reduce(np.cumsum, range(len(shape)), scene)
    b = signal.fftconvolve(scene / scene.std(), h / h.sum(), "valid")
    return np.float32(h / h.sum()), np.float32(b + rng.normal(0, 0.01, shape))


def times(A: jc.LinearOperator, b: jax.Array) -> dict[str, float]:
    calls = {}
    for name in NAMES:
        solve = functools.partial(jc.tikhonov, lam=0.003, penalty="gradient", preconditioner=name)
        call = functools.partial(jax.jit(functools.partial(solve, iterations=MOST)), A, b)
        if name == "symmetrised" and ("unknown" in A.boundary or b.ndim == 1):
            continue  # It takes ten to a thousand times as long.
        try:
            calls |= {name: call} if call().converged or name == "auto" else {}
        except jc.InputError:
            continue
    return dict(zip(calls, race(*calls.values(), rounds=2, budget=0.02), strict=True))


if __name__ == "__main__":
    print(hardware())
    header("data", "PSF", "boundary", "auto, ms", *NAMES[1:])
    for shape, width in CASES:
        h, b = problem(shape, width)
        for boundary in "unknown", "reflexive":
            found = times(jc.Convolution(h, shape, boundary), jax.device_put(b))
            ratios = [found[name] / found["auto"] if name in found else "" for name in NAMES[1:]]
            row("×".join(map(str, shape)), width, boundary, 1e3 * found["auto"], *ratios)
