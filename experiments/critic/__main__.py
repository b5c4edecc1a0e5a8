"""Train the critic on a CPU, in about an hour on one core.

    python -m experiments.critic CACHE FOLDER [FOLDER ...] [--scale 1] [-o WEIGHTS.npz]

The folders hold sharp photographs. Searches and solves are kept in CACHE, so a run that was stopped
goes on where it was. Empty it after a change to the corpus, to `deblur` or to the features.
`experiments.study` then measures the result.
"""

import argparse
import contextlib
import math
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxconv as jc
from experiments.corpus import blind
from experiments.critic import examples, fitting

SHIPPED = Path(jc.__file__).parent / "restore/critic/weights.npz"
_BATCH = 100  # Results in one file of the cache.


def cached(folder: Path, name: str, make: Callable[[int], Any], count: int) -> Iterator[Any]:
    """What `make` returns for so many seeds, less any that jaxconv refuses."""
    for start in range(0, count, _BATCH):
        stop = min(start + _BATCH, count)
        if not (path := folder / f"{name}-{start}-{stop}.pickle").exists():
            found = []
            for seed in range(start, stop):
                with contextlib.suppress(jc.InputError):
                    found.append(make(seed))
            path.with_suffix(".part").write_bytes(pickle.dumps(found))
            path.with_suffix(".part").rename(path)
            print(f"{name}: {stop} of {count}", flush=True)
        yield from pickle.loads(path.read_bytes())


def train(cache: Path, folders: list[Path], scale: float) -> dict[str, np.ndarray]:
    def some(count: int) -> int:
        return math.ceil(scale * count)

    found = cached(cache, "search", lambda seed: blind.search(seed, folders), some(120))
    corpus = folders, [search for search in found if search.found.size > 1]

    def solves() -> Iterator[examples.Solve]:
        return cached(cache, "deblur", lambda seed: examples.by_deblur(seed, *corpus), some(7000))

    def quick(seed: int) -> fitting.Example:
        return examples.by_frequency(examples.by_quick_solve(seed, *corpus))

    every = [*map(examples.by_frequency, solves()), *cached(cache, "quick", quick, some(30000))]
    by_frequency = fitting.fit(every, fitting.BY_FREQUENCY, some(45000))
    every = [e for solve in solves() if (e := examples.by_place(solve, by_frequency))]
    networks = {
        "frequency": by_frequency,
        "place": fitting.fit(every, fitting.BY_PLACE, some(6000)),
    }
    return {f"{net}_{name}": a for net, arrays in networks.items() for name, a in arrays.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cache", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--scale", type=float, default=1, help="of the examples and the steps")
    parser.add_argument("-o", "--output", type=Path, default=SHIPPED)
    given = parser.parse_args(arguments)
    given.cache.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(given.output, **train(given.cache, given.folders, given.scale))


if __name__ == "__main__":
    main()
