"""Exact solves and tiles at scale: time beside a peer, and peak memory.

python -m experiments.scale [equation] [memory] [tiles]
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
import tifffile
from scipy.sparse.linalg import spsolve

import jaxconv as jc
from experiments.common import hardware, header, once, race, relative_error, row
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
            jc.solve(A, b).route,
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
    for part in (equation, memory, tiles):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
