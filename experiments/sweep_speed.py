"""How long sweeps take with compiling: beside a `scipy.fft` loop, and beside an earlier jaxconv.

python -m experiments.sweep_speed [filters] [histories] [psfs] [redraw] [study EARLIER_CHECKOUT]

Each time is that of `jc.run` in a fresh process, with no compiled code cached. Only `histories`
repeats its runs in one process. With the word `cpu`, it and `redraw` count CPU seconds.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import tomli_w
from skimage import transform

import jaxconv as jc
from experiments.common import hardware, header, row
from experiments.speed_peers import antireflective_angles, scipy_antireflective, scipy_gain
from jaxconv.sweeps.simulation import SimulatedData

HERE = Path(__file__).parents[1]
ROUNDS = 3
CLOCK = time.process_time if "cpu" in sys.argv else time.perf_counter
LEVELS = [0.001, 0.01, 0.03, 0.1]
SCENES = ["camera", "astronaut", "coins", "coffee", "chelsea", "moon"]
TIMED = """
import itertools
import json, sys, time, warnings, jax, jaxconv
warnings.simplefilter("ignore")
run, _, events = jaxconv.run, jax.devices(), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
start = time.perf_counter()
points = run(json.loads(sys.argv[1]), sys.argv[2], report=sys.argv[3] == "True").points
seconds = time.perf_counter() - start
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
compiles = sum(event.endswith("backend_compile_duration") for event in events)
print(json.dumps(dict(points=points, seconds=seconds, compiles=compiles, peak=int(peak))))
"""


def cold(problem: dict, sweep: dict, checkout: Path = HERE, report: bool = False) -> dict[str, Any]:
    """A run's points, seconds, compilations, peak memory and errors."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    config = json.dumps({"format": 1, "problem": problem, "sweep": sweep})
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-c", TIMED, config, folder, str(report)]
        found = json.loads(subprocess.check_output(command, env=environment))
        table = np.genfromtxt(Path(folder) / "results.csv", delimiter=",", names=True)
    return found | {"errors": table["error"]}


def median(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def _scipy_setting(scene: np.ndarray) -> tuple[SimulatedData, np.ndarray, Iterator[np.ndarray]]:
    """The problem, the gains of reblurring and then of the homogeneous strategy, and the noises."""
    h = np.asarray(jc.psf.gaussian(2.0))
    problem = jc.make_problem(scene, h)
    shape = problem.truth.shape
    lams = np.geomspace(1e-6, 1, 64, dtype="f")[:, None, None]
    gains = np.tile(scipy_gain(h.astype("f"), antireflective_angles(shape), lams), (2, 1, 1))
    gains[len(lams) :, :: shape[0] - 1, :: shape[1] - 1] = 1
    draws = (np.random.default_rng(seed).standard_normal(shape) for seed in range(8))
    size = np.linalg.norm(problem.blurred)
    return problem, gains, (draw * (size / np.linalg.norm(draw)) for draw in draws)


def scipy_restoring(scene: np.ndarray) -> np.ndarray:
    """The same points by a loop that analyses each noisy image once, and restores every image."""
    problem, gains, noises = _scipy_setting(scene)
    truth, errors = problem.truth.astype("f"), []
    for level, noise in itertools.product(LEVELS, noises):
        c = scipy_antireflective((problem.blurred + level * noise).astype("f"), False)
        for gain in gains:
            gap = scipy_antireflective(gain * c, True) - truth
            errors.append(np.sqrt(np.einsum("ij,ij", gap, gap)))
    return np.array(errors) / np.linalg.norm(truth)


def scipy_shortcut(scene: np.ndarray) -> np.ndarray:
    """The same points by our own shortcut, which restores no image. The scene is square.

    The transform T has TᵀT = I + WCWᵀ with four columns in W. So an error's squared norm follows
    from its coefficients E and from EW, WᵀE and WᵀEW, and is a quadratic in the noise level.
    """
    problem, gains, noises = _scipy_setting(scene)
    images = (problem.truth, problem.blurred, *noises)
    analysed = np.array([scipy_antireflective(image.astype("f"), False) for image in images])
    truth, data, n = analysed[0], analysed[1:], len(problem.truth)
    ramp, W = np.linspace(0, 1, n)[1:-1], np.zeros((n, 4), "f")
    W[0, 0] = W[-1, 1] = 1
    W[1:-1, 2:] = scipy.fft.dst([1 - ramp, ramp], 1, norm="ortho").T
    C = np.block([[W[:, 2:].T @ W[:, 2:], np.eye(2)], [np.eye(2), np.zeros((2, 2))]])
    # For each gain: the bias's square, and for each noise its product with that and its square.
    terms = np.zeros((3, len(gains), len(data) - 1))
    for i in range(n):  # A row at a time stays in the cache.
        gain, noise = gains[:, i], data[1:, i]
        bias = gain * data[0, i] - truth[i]
        terms[0] += np.vecdot(bias, bias)[:, None]
        terms[1:] += (bias * gain) @ noise.T, gain**2 @ noise.T**2

    def add(thin: np.ndarray, mixed: np.ndarray) -> None:
        """Both are (lines, gains, the bias and then each noise, columns of W)."""
        terms[0] += np.einsum("igdq,igdq->gd", thin[:, :, :1], mixed[:, :, :1])
        terms[1] += np.einsum("igq,igdq->gd", thin[:, :, 0], mixed[:, :, 1:])
        terms[2] += np.einsum("igdq,igdq->gd", thin[:, :, 1:], mixed[:, :, 1:])

    for lines, target in ((data, truth), (data.mT, truth.T)):  # The gains are symmetric.
        weighted = (lines.transpose(1, 2, 0)[..., None] * W[:, None]).reshape(n, n, -1)
        thin = (gains.transpose(1, 0, 2) @ weighted).reshape(n, len(gains), len(data), 4)
        thin[:, :, 0] -= (target @ W)[:, None]
        add(thin, (thin.reshape(-1, 4) @ C).reshape(thin.shape))
    both = np.tensordot(W.T, thin, 1)
    add(both, np.tensordot(C, both @ C, 1))
    squares = [terms[0] + 2 * level * terms[1] + level**2 * terms[2] for level in LEVELS]
    return np.sqrt(squares).mT.ravel() / np.linalg.norm(problem.truth)


def filters() -> None:
    scene = transform.resize(jc.files.read("sample:camera").data, (528, 528)).astype("f")
    sweep = {"boundary": "antireflective", "strategy": ["reblur", "homogeneous"], "noise": LEVELS}
    sweep["lam"] = {"from": 1e-6, "to": 1, "count": 64}
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "scene.npy", scene)
        problem = {"scene": str(Path(folder) / "scene.npy"), "psf": "gaussian:sigma=2"}
        ours = median([cold(problem, sweep | {"seeds": 8}) for _ in range(ROUNDS)])
        more = cold(problem, sweep | {"seeds": 80})
    header("SciPy, 4096 points at 512²", "s", "ours, s", "speed-up", "largest difference")
    for name, peer, rounds in (
        ("with the same shortcut", scipy_shortcut, ROUNDS),
        ("restoring every image", scipy_restoring, 1),
    ):
        runs = []
        for _ in range(rounds):
            start = time.perf_counter()
            runs.append({"errors": peer(scene), "seconds": time.perf_counter() - start})
        theirs = median(runs)
        gap = f"{np.abs(ours['errors'] / theirs['errors'] - 1).max():.0e}"
        row(name, theirs["seconds"], ours["seconds"], theirs["seconds"] / ours["seconds"], gap)
    header("10× seeds: time", "memory")
    row(*(more[key] / ours[key] for key in ("seconds", "peak")))


def redraw() -> None:
    """The commands `run` and `report` on 10,000 points, with new tables and with new figures."""
    problem = {"scene": ["sample:camera", "sample:coins"], "psf": "disk:radius=4", "view": 64}
    sweep = {"method": ["tikhonov", "tv"], "boundary": ["reflexive", "antireflective"], "seeds": 25}
    sweep |= {"noise": [0.01, 0.03], "lam": {"from": 1e-4, "to": 1, "count": 25}}

    def seconds(*words: str) -> float:
        def clock() -> float:
            return sum(os.times()[2:4]) if "cpu" in sys.argv else time.perf_counter()

        start, command = clock(), [sys.executable, "-m", "jaxconv", *words]
        subprocess.run(command, check=True, capture_output=True)
        return clock() - start

    with tempfile.TemporaryDirectory() as folder:
        config, run = Path(folder) / "study.toml", str(Path(folder) / "run")
        config.write_text(tomli_w.dumps({"format": 1, "problem": problem, "sweep": sweep}))
        whole = seconds("run", str(config), "-o", run)
        header("10,000 points", "run, s", "report, s", "share")
        for key in ("report.columns=boundary", "report.width=88mm"):
            again = seconds("report", run, "--set", key)
            row(key, whole, again, again / whole)


def study(earlier: Path) -> None:
    problem = {"psf": ["gaussian:sigma=2", "disk:radius=4"], "size": 96}
    sweep = {"method": ["tikhonov", "tv", "cgls", "richardson_lucy"], "seeds": 2}
    sweep |= {"lam": {"from": 1e-4, "to": 0.1, "count": 8}, "iterations": [2, 5, 10, 20, 40, 80]}
    header("scenes", "report", "points", "compilations", "earlier", "s", "earlier, s", "speed-up")
    for count, report in ((1, False), (len(SCENES), False), (len(SCENES), True)):
        problem["scene"] = [f"sample:{name}" for name in SCENES[:count]]
        ours, theirs = (cold(problem, sweep, checkout, report) for checkout in (HERE, earlier))
        counts = ours["points"], ours["compiles"], theirs["compiles"]
        times = ours["seconds"], theirs["seconds"], theirs["seconds"] / ours["seconds"]
        row(count, "yes" if report else "no", *counts, *times)


def histories() -> None:
    """Every count of steps up to 200, with its history, beside the one solve of 200 steps."""
    problem = {"scene": "sample:camera", "psf": "disk:radius=4"}
    header("200 steps at 504²", "one solve, s", "history, s", "ratio", "ratio with compiling")
    for method in ("cgls", "richardson_lucy", "tv"):
        one: dict[str, Any] = {"method": method, "iterations": 200}
        every = one | {"iterations": list(range(1, 201)), "history": True}
        if method == "tv":
            one = {"method": "tv", "lam": 1e-3, "options": {"tv": {"iterations": 200, "tol": 0}}}
            every = one | {"history": True}
        seconds: list[list[float]] = [[], []]
        for _ in range(1 + ROUNDS):  # The first round compiles.
            for times, sweep in zip(seconds, (one, every), strict=True):
                with (
                    tempfile.TemporaryDirectory() as folder,
                    warnings.catch_warnings(action="ignore"),
                ):
                    start = CLOCK()
                    jc.run({"format": 1, "problem": problem, "sweep": sweep}, folder, report=False)
                    times.append(CLOCK() - start)
        plain, recorded = (float(np.median(times[1:])) for times in seconds)
        row(method, plain, recorded, recorded / plain, seconds[1][0] / seconds[0][0])


def psfs() -> None:
    """Compilations for 12 scenes, under one PSF and under eight of different sizes."""
    sweep = {"method": ["tikhonov", "tv", "cgls"], "lam": 0.01, "iterations": 5}
    photograph = jc.files.read("sample:camera").data
    header("12 scenes", "compilations, 1 PSF", "8 PSFs")
    with tempfile.TemporaryDirectory() as folder:
        for i in range(12):
            np.save(Path(folder) / f"{i}.npy", photograph[32 * i :, 32 * i :][:80, :80])
        for key, value in (("simulate", "periodic"), ("view", 48)):
            every = [f"shake:size={size}" for size in range(13, 29, 2)]
            runs = (cold({"scene": folder, "psf": p, key: value}, sweep) for p in (every[0], every))
            row(f"{key} = {value}", *(run["compiles"] for run in runs))


if __name__ == "__main__":
    print(hardware())
    if "filters" in sys.argv or len(sys.argv) == 1:
        filters()
    if "histories" in sys.argv:
        histories()
    if "psfs" in sys.argv:
        psfs()
    if "redraw" in sys.argv:
        redraw()
    if "study" in sys.argv:
        study(Path(sys.argv[sys.argv.index("study") + 1]).resolve())
