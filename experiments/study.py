"""`deblur` with no options on random recordings: does it gain, and does it warn when it should?

    python -m experiments.study RESULTS.jsonl [--seeds 16] [--first 0] [--kinds stars stack ...]

Each case is added to RESULTS.jsonl as it ends, so a study that was stopped goes on where it was.
"""

import argparse
import itertools
import json
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxconv as jc
from experiments.common import header, row
from experiments.recordings import KINDS, Case, draw

WORSE = -0.5  # A gain in dB below which a result must come with a warning.


def as_read(case: Case) -> Any:
    """A JPEG goes through its file, which says more than its samples do."""
    if case.jpeg is None:
        return case.observed
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "picture.jpg").write_bytes(case.jpeg)
        return jc.files.read(path)


def gain(case: Case, image: np.ndarray) -> float:
    """In dB over the input, at the samples that hold a measurement."""
    if case.observed.dtype == np.uint8:
        image = image.clip(0, 255)
    before, after = (
        np.mean((np.asarray(x, float) - case.truth) ** 2, where=case.scored)
        for x in (case.observed, image)
    )
    return float(10 * np.log10(before / after))


def measure(kind: str, seed: int) -> dict[str, Any]:
    case, start = draw(kind, seed), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = jc.deblur(as_read(case), case.psf)
    return {
        "kind": kind,
        "seed": seed,
        "sound": case.sound,
        "gain": gain(case, found.image),
        "warnings": [str(warning.message) for warning in caught],
        "method": found.method,
        "findings": list(found.findings),
        "misfit": found.misfit,
        "converged": found.converged,
        "seconds": time.process_time() - start,
    }


def summarise(results: list[dict[str, Any]]) -> None:
    header("kind", "cases", "median gain, dB", "least gain", "warned", "worse and silent")
    for kind in dict.fromkeys(result["kind"] for result in results):
        own = [result for result in results if result["kind"] == kind]
        gains, warned = (
            np.array([bool(r[k]) if k == "warnings" else r[k] for r in own])
            for k in ("gain", "warnings")
        )
        row(
            kind,
            len(own),
            np.median(gains),
            gains.min(),
            warned.sum(),
            ((gains < WORSE) & ~warned).sum(),
        )
    silent = [(r["kind"], r["seed"]) for r in results if r["gain"] < WORSE and not r["warnings"]]
    sound = [bool(result["warnings"]) for result in results if result["sound"]]
    print(f"\n{len(results)} cases. Worse than the input with no warning: {len(silent)}", *silent)
    print(f"Sound cases that drew a warning: {sum(sound)} of {len(sound)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--seeds", type=int, default=16, help="cases of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=list(KINDS))
    arguments = parser.parse_args()
    with arguments.results.open("a+") as file:
        file.seek(0)
        results = list(map(json.loads, file))
        done = {(result["kind"], result["seed"]) for result in results}
        seeds = range(arguments.first, arguments.first + arguments.seeds)
        for seed, kind in itertools.product(seeds, arguments.kinds):
            if (kind, seed) not in done:
                results.append(measure(kind, seed))
                print(json.dumps(results[-1]), file=file, flush=True)
    summarise(results)


if __name__ == "__main__":
    main()
