"""Total variation: the time to come within 0.1% of the least objective, beside SCICO and PyLops.

    python -m experiments.tv_speed PYTHON_WITH_SCICO

SCICO pins an older JAX, so it needs an environment of its own.
"""

import functools
import subprocess
import sys
import tempfile

import numpy as np
from scipy import stats
from skimage import transform

import jaxconv as jc
from experiments import tv_peers
from experiments.common import hardware, header, race, row

SIZES = [(256, 256), (1024, 1024), (2048, 2048), (1009, 1013), (128, 128, 128)]
NAMES = ["256²", "1024²", "2048²", "1009×1013", "128³"]


def measure(shape: tuple[int, ...]) -> tuple[int, float, float, float]:
    scene = transform.resize(jc.files.read("sample:camera").data, shape[-2:])
    scene = (
        scene if len(shape) == 2 else np.stack([np.roll(scene, i // 4, 0) for i in range(shape[0])])
    )
    psf = np.asarray(jc.psf.disk(3.0, ndim=len(shape)))
    A = jc.Convolution(psf, shape, "periodic")
    b = (A(scene) + 0.01 * np.random.default_rng(0).normal(size=shape)).astype("f")
    h = np.roll(np.pad(psf, [(0, n - 7) for n in shape]), -3, range(len(shape)))
    solve = functools.partial(jc.total_variation, A, b, tv_peers.LAM)

    def value(tol: float) -> float:
        return tv_peers.objective(solve(tol=tol).x, np.asarray(b), h)

    target = 1.001 * value(3e-5)
    tol = next(tol for tol in np.geomspace(3e-3, 3e-5, 13) if value(tol) <= target)
    (ours,) = race(lambda: solve(tol=tol), rounds=2)
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, b=b, h=h)
        times = [20 * ours + 1]
        for python, name in (sys.argv[1], "scico"), (sys.executable, "pylops"):
            line = [python, tv_peers.__file__, name, file.name, str(target), str(min(times))]
            times.append(float(subprocess.check_output(line).split()[-1]))
    return int(solve(tol=tol).iterations), ours, *times[1:]


if __name__ == "__main__":
    print(hardware())
    header("size", "steps", "ours, s", "SCICO, s", "PyLops, s", "speed-up")
    gains = []
    for name, shape in zip(NAMES, SIZES, strict=True):
        steps, ours, *peers = measure(shape)
        gains.append(min(peers) / ours)
        row(
            name,
            steps,
            *(f"{t:.3f}" if t < np.inf else "slower" for t in (ours, *peers)),
            gains[-1],
        )
    print(f"\nGeometric mean: {stats.gmean(gains):.2f}")
