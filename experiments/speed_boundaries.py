"""The everyday problem: Tikhonov with a lopsided PSF under each real boundary, and a grid of PSFs.

python -m experiments.speed_boundaries [passes] [peers] [steps] [--shake FILE.npz] [--scico PYTHON]

In float32 and warm. `--shake` takes the array "psf" of a file, in the place of a simulated shake.
`--scico` is a Python that has SCICO, which pins an older JAX.
"""

import argparse
import functools
import itertools
import subprocess
import tempfile
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy import signal, stats
from skimage import transform

import jaxconv as jc
from experiments import boundary_peers, common
from experiments.common import hardware, header, row

Shape = tuple[int, int]
SIZES = (600, 800), (1000, 1200)
LAMBDAS = {"identity": 1e-3, "gradient": 1e-2}
REAL_BOUNDARIES = "unknown", "reflexive", "antireflective"
race = functools.partial(common.race, rounds=3, budget=0.1)


@jax.jit(static_argnames="penalty")
def solve(A: jc.LinearOperator, b: jax.Array, lam: float, penalty: str) -> jc.Solution:
    return jc.tikhonov(A, b, lam, penalty)


def recorded(h: np.ndarray, shape: Shape) -> np.ndarray:
    """A larger scene, blurred and cropped, with noise."""
    scene = transform.resize(jc.files.read("sample:camera").data, np.add(shape, h.shape) - 1)
    noise = 0.005 * np.random.default_rng(0).normal(size=shape)
    return np.float32(signal.fftconvolve(scene, h, "valid") + noise)


def tikhonov(
    h: np.ndarray, b: np.ndarray, boundary: str, penalty: str
) -> Callable[[], jc.Solution]:
    A = jc.Convolution(h, b.shape, boundary)
    call = functools.partial(solve, A, jnp.asarray(b), LAMBDAS[penalty], penalty)
    assert call().converged
    return call


def in_passes(call: Callable, b: np.ndarray) -> float:
    gain = np.ones_like(scipy.fft.rfftn(b))
    ours, theirs = race(call, functools.partial(common.filtering_pass, b, gain))
    return ours / theirs


def passes(h: np.ndarray) -> None:
    """Each cell is our time in `scipy.fft` filtering passes, and our steps."""
    cases = list(itertools.product([recorded(h, shape) for shape in SIZES], LAMBDAS))
    header("work", *(f"{b.shape[0]}×{b.shape[1]}, {name}" for b, name in cases), "geometric mean")
    for boundary in REAL_BOUNDARIES:
        calls = [tikhonov(h, b, boundary, penalty) for b, penalty in cases]
        costs = [in_passes(call, b) for call, (b, _) in zip(calls, cases, strict=True)]
        cells = [f"{c:.0f} ({call().iterations})" for c, call in zip(costs, calls, strict=True)]
        row(f"Tikhonov, `{boundary}`", *cells, f"**{stats.gmean(costs):.0f}**")
    grid, costs = np.tile(h, (5, 5, 1, 1)), []
    for b, _ in cases[:: len(LAMBDAS)]:
        A = jc.VaryingConvolution(grid, b.shape, "unknown")
        costs.append(in_passes(functools.partial(A, A.T(b)), b))
    cells = [text for cost in costs for text in (f"{cost:.1f}", "")]
    row("applying a 5×5 grid of PSFs", *cells, f"**{stats.gmean(costs):.1f}**")


def pylops_solve(h: np.ndarray, b: np.ndarray, boundary: str) -> Callable[[], np.ndarray]:
    """PyLops' CG on the same normal equations, to the same residual. It has two boundaries."""
    import pylops

    A = jc.Convolution(h, b.shape, boundary)
    blur = pylops.signalprocessing.Convolve2D(A.input_shape, h, A.center, dtype="float32")
    if boundary == "unknown":
        margins = [(k - 1 - c, c) for k, c in zip(h.shape, A.center, strict=True)]
        blur = pylops.Pad(b.shape, margins, dtype="float32").H @ blur
    return lambda: pylops.optimization.leastsquares.normal_equations_inversion(
        blur, b.ravel(), None, epsI=LAMBDAS["identity"] ** 0.5, rtol=1e-6, maxiter=2000
    )[0].reshape(A.input_shape)


def scico_solve(
    h: np.ndarray, b: np.ndarray, boundary: str, python: str
) -> tuple[float, np.ndarray]:
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, b=b, h=h)
        line = [python, boundary_peers.__file__, file.name, boundary, str(LAMBDAS["identity"])]
        return float(subprocess.check_output(line).split()[-1]), np.load(file.name)["x"]


def against_peers(h: np.ndarray, scico: str | None = None) -> None:
    b = recorded(h, SIZES[0])

    def cell(seconds: float, x: np.ndarray, ours: jc.Solution) -> str:
        assert common.relative_error(ours.x, x) < 1e-2
        return f"{1e3 * seconds:.0f}"

    header("600×800, identity penalty", "steps", "ms", "PyLops, ms", "SCICO, ms")
    for boundary in "periodic", "zero", "mirror", "replicate", *REAL_BOUNDARIES:
        ours, cells = tikhonov(h, b, boundary, "identity"), ["", ""]
        if boundary in ("zero", "unknown"):
            found: list[np.ndarray] = []
            peer = pylops_solve(h, b, boundary)
            seconds = common.once(lambda: found.append(peer()))  # noqa: B023
            cells[0] = cell(seconds, found[0], ours())
        if scico:
            cells[1] = cell(*scico_solve(h, b, boundary, scico), ours())
        row(f"`{boundary}`", ours().iterations, f"{1e3 * race(ours)[0]:.0f}", *cells)


def steps(h: np.ndarray) -> None:
    """Steps, and the memory that XLA plans for in copies of the data, as the picture grows."""
    sides = 256, 1024, 4096
    header("gradient penalty", *(f"{side}²" for side in sides))
    for boundary in REAL_BOUNDARIES:
        cells = []
        for side in sides:
            call = tikhonov(h, recorded(h, (side, side)), boundary, "gradient")
            plan = solve.lower(*call.args).compile().memory_analysis()
            held = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
            cells.append(f"{call().iterations} steps, {held / (4 * side**2):.0f} images")
        row(f"`{boundary}`", *cells)


TABLES: dict[str, Callable] = {"passes": passes, "peers": against_peers, "steps": steps}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*", default=["passes"])
    parser.add_argument("--shake")
    parser.add_argument("--scico")
    given = parser.parse_args()
    TABLES["peers"] = functools.partial(against_peers, scico=given.scico)
    if unknown := set(given.names) - set(TABLES):
        parser.error(f"no table is named {unknown.pop()}. There are: {', '.join(TABLES)}.")
    psf = np.load(given.shake)["psf"] if given.shake else jc.psf.shake(21)
    print(f"{hardware()}; a PSF of {psf.shape}")
    with scipy.fft.set_workers(-1):
        for name in given.names:
            TABLES[name](np.float32(psf / psf.sum()))
