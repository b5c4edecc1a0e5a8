"""Check a device: compare everything with the CPU in float64, then time it beside its peers.

python -m experiments.device [cases] [jobs] [peers] [--device gpu] [--quick] [--only TEXT] [-o FILE]

It prints the tables for docs/accelerators.md. The exit status is 1 if a case differs, fails, or is
not reached in the time allowed.
"""

import argparse
import contextlib
import functools
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxconv as jc
from experiments.common import failure, hardware, header, once, race, row
from experiments.device_cases import Case, cases, is_picked, picture
from experiments.device_jobs import Job, jobs
from experiments.device_peers import Peer, installed_peers
from jaxconv.core.devices import computing

# Relative differences that are allowed. One product in TF32 errs by about 3e-4, and so fails the
# operators and the solves. The methods' nonlinear steps, and gradients, amplify rounding.
LINEAR, NONLINEAR, GRADIENT = 5e-5, 1e-3, 1e-2
WHOLE = 2e-2  # Rounding can tip a choice between two near values.


def difference(found: Any, expected: Any) -> float:
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def lowered(case: Case, device: str, dtype: str) -> Callable[[], list[np.ndarray]]:
    """Trace here. What is returned compiles and runs, which any thread may do."""
    with computing(dtype, device, wide=False) as (_, place):
        arrays = [jax.device_put(a.astype(dtype), place) for a in (case.psf, case.b)]
        program = jax.jit(case.with_gradients).lower(*arrays)
    return lambda: jax.device_get(jax.tree.leaves(program.compile()(*arrays)))


def verdicts(chosen: dict[str, Case], device: str, deadline: float) -> Iterator[tuple[str, ...]]:
    """The cells of each row. The last one is "agrees", or says what went wrong."""

    def check_time() -> None:
        if time.monotonic() > deadline:
            raise TimeoutError("no time was left. Raise --minutes")

    def compared(name: str, ours: Callable, reference: Callable) -> tuple[str, ...]:
        check_time()
        x, *gradients = map(difference, ours(), reference())
        allowed = NONLINEAR if name.startswith("method") else LINEAR
        agrees = x < allowed and all(gradient < GRADIENT for gradient in gradients)
        return name, *(f"{d:.0e}" for d in (x, *gradients)), "agrees" if agrees else "**differs**"

    def started(name: str) -> Future:
        try:
            check_time()
            both = lowered(chosen[name], device, "float32"), lowered(chosen[name], "cpu", "float64")
        except Exception as error:
            (failed := Future()).set_exception(error)
            return failed
        return pool.submit(compared, name, *both)

    def cells(name: str, future: Future) -> tuple[str, ...]:
        if not (error := future.exception()):
            return future.result()
        return name, "", "", "", failure(error)

    with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        pending = []
        for name in chosen:
            pending.append((name, started(name)))
            while pending and pending[0][1].done():
                yield cells(*pending.pop(0))
        yield from (cells(*each) for each in pending)


def job_cells(name: str, job: Job, place: jax.Device) -> tuple[Any, ...]:
    """The seconds of a first and a second run, those of a second on the CPU, and the verdict."""
    results, places = [], [place] * 2 + [jax.devices("cpu")[0]] * 2
    try:
        first, again, _, on_cpu = (once(lambda p=p: results.append(job(p))) for p in places)
    except Exception as error:
        return name, "", "", "", "", failure(error)
    apart = difference(results[0], results[-1])
    return name, first, again, on_cpu, f"{apart:.0e}", "agrees" if apart < WHOLE else "**differs**"


def symbol_of(psf: np.ndarray, size: int) -> np.ndarray:
    padded = np.roll(np.pad(psf, (0, size - len(psf))), -(len(psf) // 2), (0, 1))
    return np.fft.rfft2(padded).astype(np.complex64)


def timed_row(name: str, ours: float, theirs: dict[str, float], differences: list[float]) -> None:
    if not theirs:
        return row(name, f"{ours * 1e3:.3g}", "none", "", "", "")
    best = min(theirs, key=theirs.__getitem__)
    times = f"{ours * 1e3:.3g}", best, f"{theirs[best] * 1e3:.3g}"
    return row(name, *times, theirs[best] / ours, f"{max(differences):.0e}")


def time_solves(scene: np.ndarray, psf: np.ndarray, peers: list[Peer], rounds: int) -> None:
    A, size = jc.Convolution(psf, scene.shape, "periodic"), len(scene)
    b = A(scene)

    def by_peer(peer: Peer, solver: str, *arguments: Any) -> Any:
        x = getattr(peer, solver)(*arguments)
        peer.wait()
        return x

    for solver, value in [("tikhonov", 0.01), ("richardson_lucy", 20), ("cgls", 10)]:
        solve = jax.jit(lambda A, b, s=solver, v=value: getattr(jc, s)(A, b, v).x)
        arrays = symbol_of(psf, size), np.asarray(b)
        calls = [functools.partial(by_peer, p, solver, *map(p.put, arrays), value) for p in peers]
        ours, *theirs = race(functools.partial(solve, A, b), *calls, rounds=rounds)
        results = [peer.get(call()) for peer, call in zip(peers, calls, strict=True)]
        by_name = {peer.name: seconds for peer, seconds in zip(peers, theirs, strict=True)}
        differences = [difference(x, solve(A, b)) for x in results]
        timed_row(f"`{solver}`, {value}, {size}²", ours, by_name, differences)


def time_sweep(scene: np.ndarray, psf: np.ndarray, peers: list[Peer], device: str, seeds: int):
    """Whole runs, the second of each. Ours also reads its inputs, and writes its folder."""
    lams, std = np.geomspace(1e-4, 1, 32, dtype=np.float32), 0.01
    with tempfile.TemporaryDirectory() as folder:
        for name, array in (("scene", scene), ("psf", psf)):
            np.save(f"{folder}/{name}.npy", array)
        problem = {name: f"{folder}/{name}.npy" for name in ("scene", "psf")}
        sweep = {"boundary": "periodic", "lam": lams.tolist(), "noise_std": std, "seeds": seeds}
        config = {"format": 1, "problem": problem | {"simulate": "periodic"}, "sweep": sweep}
        run = functools.partial(jc.run, config | {"run": {"device": device}}, report=False)
        ours = [once(functools.partial(run, f"{folder}/{k}")) for k in range(2)][1]
        table = np.genfromtxt(f"{folder}/1/results.csv", delimiter=",", names=True)
    errors = [table["error"][np.isclose(table["lam"], lam)].mean() for lam in lams]
    data = scene, np.asarray(jc.convolve(scene, psf, "periodic"))
    theirs, differences = {}, []
    for peer in peers:
        symbol = peer.put(symbol_of(psf, len(scene)))
        call = functools.partial(peer.sweep, symbol, data, lams, seeds, std)
        differences.append(difference(call(), errors))  # Its noise is another draw.
        theirs[peer.name] = once(call)
    timed_row(f"a sweep of {len(lams) * seeds} points, {len(scene)}²", ours, theirs, differences)


def check_cases(given: argparse.Namespace, _: jax.Device) -> list[str]:
    size = 16 if given.quick else 256
    header(f"{size}², float32", "result", "gradient in the PSF", "in the data", "")
    deadline = time.monotonic() + 60 * given.minutes
    return printed(verdicts(cases(size, tuple(given.only)), given.device, deadline))


def check_jobs(given: argparse.Namespace, place: jax.Device) -> list[str]:
    size = 64 if given.quick else 1024
    header(f"{size}², whole jobs", "first, s", "again, s", "the CPU, s", "difference", "")
    picked = {name: job for name, job in jobs(size).items() if is_picked(name, given.only)}
    return printed(job_cells(name, job, place) for name, job in picked.items())


def time_beside_peers(given: argparse.Namespace, place: jax.Device) -> list[str]:
    sizes, seeds, rounds = ([64], 2, 1) if given.quick else ([1024, 4096], 16, 3)
    psf, peers = np.asarray(jc.psf.disk(7), np.float32), installed_peers(place.platform)
    header("periodic, compiled", "ms", "fastest peer", "its ms", "ratio", "difference")
    for size in sizes:
        time_solves(np.float32(picture(size)), psf, peers, rounds)
    time_sweep(np.float32(picture(sizes[0])), psf, peers, given.device, seeds)
    return ["timed"]


def printed(rows: Iterable[tuple[Any, ...]]) -> list[str]:
    """Print the rows as they come, and return their verdicts."""
    found = []
    for cells in rows:
        row(*cells)
        found.append(cells[-1])
    return found


PARTS = {"cases": check_cases, "jobs": check_jobs, "peers": time_beside_peers}


def report(given: argparse.Namespace) -> bool:
    """Print the tables, and return whether there was a row, and none went wrong."""
    start = time.monotonic()
    with computing("float32", given.device, wide=False) as (_, place):
        print(f"Checked {place.device_kind}. Host: {hardware()}")
        found = {verdict for part in given.parts or PARTS for verdict in PARTS[part](given, place)}
    print(f"\nThat took {time.monotonic() - start:.0f} s.")
    return bool(found) and found <= {"agrees", "timed"}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}. By default all")
    parser.add_argument("--device", default="auto", choices=["auto", "cpu", "gpu", "tpu"])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, whose times mean little")
    parser.add_argument("--only", action="append", default=[], help="a text in a case's name")
    parser.add_argument("--minutes", type=float, default=10, help="for the comparisons")
    parser.add_argument("-o", "--output", type=Path, help="write the tables here")
    given = parser.parse_args(arguments)
    if set(given.parts) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The peers need memory too.
    if not given.output:
        return not report(given)
    with given.output.open("w", encoding="utf-8") as file, contextlib.redirect_stdout(file):
        return not report(given)


if __name__ == "__main__":
    sys.exit(main())
