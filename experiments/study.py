"""`deblur` with no options on fresh recordings of the corpus: does it ever do harm?

    python -m experiments.study RESULTS.jsonl FOLDER [FOLDER ...] [--cases 120] [--first 0]

The folders hold sharp photographs, best such as the critic was not trained on. A third of the cases
has no flaw, a third has kinds that the critic has seen, and a third one that was held out. Each is
added to RESULTS.jsonl as it ends, so a study that was stopped goes on where it was.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxconv as jc
from experiments.common import header, row
from experiments.corpus.flaws import FLAWS
from experiments.corpus.recordings import Recording, draw
from experiments.critic.examples import HELD_OUT, as_read

WORSE = -0.5  # In dB. A result below this has done harm.
GROUPS = "no flaw", "a known kind", "a held-out kind"


def gain(recording: Recording, image: np.ndarray) -> float:
    """In dB over the input, at the samples that hold a measurement."""
    if recording.observed.dtype == np.uint8:
        image = image.clip(0, 255)
    before, after = (
        np.mean((np.asarray(x, float) - recording.truth) ** 2, where=recording.scored)
        for x in (recording.observed, image)
    )
    return float(10 * np.log10(before / after))


def measure(seed: int, folders: list[Path]) -> dict[str, Any]:
    group, turn = seed % 3, seed // 3
    kinds = [None, [name for name in FLAWS if name not in HELD_OUT], HELD_OUT][group]
    flaws = [kinds[turn % len(kinds)]] if kinds else []
    recording = draw([7, seed], folders, flaws=flaws, size=(128, 17))
    with warnings.catch_warnings(action="ignore"):
        alone, found = (
            jc.deblur(as_read(recording), recording.psf, critic=c) for c in (False, True)
        )
    return {
        "seed": seed,
        "subject": recording.subject,
        "flaws": flaws,
        "method": found.method,
        "alone": gain(recording, alone.image),
        "gain": gain(recording, found.image),
        "held_back": found.held_back,
        "warned": bool(found.warnings),
    }


def summarise(results: list[dict[str, Any]]) -> None:
    header("flaw", "cases", "mean gain, dB", "harmed", "least gain", "unchanged", "warned")
    for k, group in enumerate(GROUPS):
        own = [result for result in results if result["seed"] % 3 == k]
        alone, gains, held, warned = (
            np.array([r[key] for r in own]) for key in ("alone", "gain", "held_back", "warned")
        )
        measures = np.mean, lambda gains: (gains < WORSE).sum(), np.min
        pairs = [f"{measure(alone):.3g} → {measure(gains):.3g}" for measure in measures]
        row(group, len(own), *pairs, (held == 1).sum(), warned.sum())
    print("\nAn arrow goes from the solve alone to the result with the critic.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--cases", type=int, default=120)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    with given.results.open("a+") as file:
        file.seek(0)
        results = list(map(json.loads, file))
        done = {result["seed"] for result in results}
        for seed in sorted(set(range(given.first, given.first + given.cases)) - done):
            results.append(measure(seed, given.folders))
            print(json.dumps(results[-1]), file=file, flush=True)
    summarise(results)


if __name__ == "__main__":
    main()
