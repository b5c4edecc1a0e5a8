"""Sweeps, exact solves and tiles at scale: time beside a peer, and peak memory.

python -m experiments.scale [sweep] [equation] [memory] [tiles]
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import scipy.fft
import tifffile
from scipy.sparse.linalg import spsolve
from skimage import transform

import jaxconv as jc
from experiments.common import hardware, header, once, race, relative_error, row
from experiments.speed import antireflective_angles, scipy_antireflective, scipy_gain
from jaxconv.equation.problem import Problem
from jaxconv.psf.names import FILTERS


def isolated(script: str, folder: str | Path = ".") -> tuple[float, float, str]:
    """A fresh process's seconds, peak resident MB and output. No compiled code is cached."""
    start, environment = time.perf_counter(), os.environ | {"JAXCONV_CACHE": "off"}
    script += "\nprint(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
    said = subprocess.check_output(
        [sys.executable, "-c", script], cwd=folder, env=environment, text=True
    )
    *lines, peak = said.splitlines()
    return time.perf_counter() - start, int(peak) * 1024 / 1e6, "\n".join(lines)


SWEEP = """
import time, jax, jaxconv
run, _ = jaxconv.run, jax.devices()
problem = dict(scene="scene.npy", psf="gaussian:sigma=2")
sweep = dict(boundary="antireflective", strategy=["reblur", "homogeneous"], seeds={seeds},
             lam={{"from": 1e-6, "to": 1, "count": 64}}, noise=[0.001, 0.01, 0.03, 0.1])
start = time.perf_counter()
run(dict(format=1, problem=problem, sweep=sweep), "run{seeds}", report=False)
print(time.perf_counter() - start)
"""


def scipy_sweep(scene: np.ndarray) -> list[float]:
    h = np.asarray(jc.psf.gaussian(2.0))
    problem, errors = jc.make_problem(scene, h), []
    truth, angles = problem.truth.astype("f"), antireflective_angles((512, 512))
    gains = [scipy_gain(h, angles, np.float32(lam)) for lam in np.geomspace(1e-6, 1, 64)]
    corners, size = np.ix_([0, -1], [0, -1]), np.linalg.norm(truth)
    for noise in (0.001, 0.01, 0.03, 0.1):
        for seed in range(8):
            draw = np.random.default_rng(seed).standard_normal((512, 512))
            b = problem.blurred + draw * (
                noise * np.linalg.norm(problem.blurred) / np.linalg.norm(draw)
            )
            c = scipy_antireflective(b.astype("f"), False)
            for homogeneous in (False, True):
                for gain in gains:
                    filtered = gain * c
                    if homogeneous:
                        filtered[corners] = c[corners]
                    gap = scipy_antireflective(filtered, True) - truth
                    errors.append(np.sqrt(np.einsum("ij,ij", gap, gap)) / size)
    return errors


def sweep() -> None:
    scene = transform.resize(jc.files.read("sample:camera").data, (528, 528)).astype("f")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "scene.npy", scene)
        (_, small, short), (_, large, long) = (
            isolated(SWEEP.format(seeds=n), folder) for n in (8, 80)
        )
        table = np.genfromtxt(Path(folder) / "run8/results.csv", delimiter=",", names=True)
    start = time.perf_counter()
    errors = scipy_sweep(scene)
    peer = time.perf_counter() - start
    header(
        "4096 points at 512², s",
        "scipy.fft loop, s",
        "speed-up",
        "largest difference",
        "10× seeds: time",
        "memory",
    )
    gap = np.abs(table["error"] / errors - 1).max()
    row(
        float(short),
        peer,
        peer / float(short),
        f"{gap:.0e}",
        float(long) / float(short),
        large / small,
    )


EQUATION = """
import jax, numpy as np, jaxconv as jc
jax.config.update("jax_enable_x64", True)
A = jc.Convolution("{name}", (2046, 2046), "zero")
assert jc.solve(A, A(np.random.default_rng(0).random(A.shape))).converged
"""


@jax.enable_x64()
def equation() -> None:
    picture = jc.files.read("sample:camera").data.astype(float)
    header(
        "filter",
        "route",
        "510², ms",
        "speed-up over spsolve",
        "2046², peak MB",
        "worst residual near 256×255",
        "verdict at 10⁶, ms",
    )
    for name, h in FILTERS.items():
        A = jc.Convolution(name, (510, 510), "zero")
        b, matrix = A(picture[:510, :510]), Problem(h, A.shape, A.boundary).matrix(h * 1.0).tocsc()
        (ours,), theirs = (
            race(functools.partial(jc.solve, A, b)),
            once(functools.partial(spsolve, matrix, np.ravel(b))),
        )
        residuals, verdicts = [], []
        for boundary in ("zero", "periodic", "reflexive", "antireflective"):
            verdicts.append(once(functools.partial(jc.solvability, name, (10**6, 10**6), boundary)))
            for m, n in jc.solvability(name, (256, 255), boundary).nearest[:1]:
                blur = jc.Convolution(name, (m, n), boundary)
                data = blur(picture[100 : 100 + m, 100 : 100 + n])
                residuals.append(relative_error(blur(jc.solve(blur, data).x), data))
        peak = isolated(EQUATION.format(name=name))[1]
        row(
            name,
            jc.solve(A, b).method,
            ours * 1e3,
            round(theirs / ours),
            round(peak),
            f"{max(residuals):.0e}",
            1e3 * max(verdicts),
        )


MEMORY = """
import numpy as np, jaxconv as jc
b = np.tile(jc.files.read("sample:camera").data, (8, 8)).astype("f")
h = jc.psf.motion(15.0, 30.0)
A = jc.Convolution(h, b.shape, "unknown")
np.asarray({call})
"""


def memory() -> None:
    header("4096², unknown boundary", "peak of the whole process, in float32 images")
    for name, call in {
        "deblur": "jc.deblur(b, h, iterations=40).image",
        "total_variation": "jc.total_variation(A, b, 0.1, iterations=10).x",
        "richardson_lucy": "jc.richardson_lucy(A, b, 10, accelerate=True).x",
        "cgls": "jc.cgls(A, b, 10).x",
        "tikhonov": "jc.tikhonov(A, b, 0.01, iterations=10).x",
    }.items():
        row(name, isolated(MEMORY.format(call=call))[1] * 1e6 / 4096**2 / 4)


TILES = """
from jaxconv.cli import main
assert main("deblur in.tif --psf gaussian:sigma=1,ndim=3 -o out.zarr {options}".split()) == 0
"""


def tiles() -> None:
    idle = isolated("import jax, jaxconv, dask, zarr, tifffile; jaxconv.deblur, jax.devices()")[1]
    print(f"\nThe idle process holds {idle:.0f} MB.")
    header("volume", "MB", "options", "s", "peak less idle, MB")
    picture, rng = jc.files.read("sample:camera").data.astype("f"), np.random.default_rng(0)
    plane = np.asarray(jc.convolve(np.tile(picture, (2, 2)), "gaussian:sigma=1"))
    quick = "--method tikhonov --memory 256MB"
    for shape, options in [
        ((100, 512, 512), quick),
        ((250, 1024, 1024), quick),
        ((64, 256, 256), "--memory 1GB"),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            slices = (
                plane[: shape[1], : shape[2]] * (2 + np.sin(z / 9, dtype="f"))
                + 8 * rng.standard_normal(shape[1:], "f")
                for z in range(shape[0])
            )
            tifffile.imwrite(Path(folder) / "in.tif", slices, shape=shape, dtype="f")
            seconds, peak, _ = isolated(TILES.format(options=options), folder)
            row(
                "×".join(map(str, shape)),
                round(np.prod(shape) * 4e-6),
                f"`{options}`",
                seconds,
                round(peak - idle),
            )


if __name__ == "__main__":
    print(hardware())
    with scipy.fft.set_workers(-1):
        for part in (sweep, equation, memory, tiles):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
