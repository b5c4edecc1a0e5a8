"""Compile for a TPU with no TPU, and print the compiler's memory and its estimate of the cycles.

unshare -n python -m experiments.tpu [cases] [gradients] [sweep] [transforms] [--size N] [--only X]

It needs the libtpu that `jax[tpu]` names. Keep that out of the environment that you work in:
`pip install --no-deps --target FOLDER libtpu==VERSION`, and put FOLDER on PYTHONPATH.
`unshare -n` takes the network away, which nothing here needs.
"""

import os

os.environ |= {
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_SKIP_MDS_QUERY": "1",  # Or libtpu asks a cloud's metadata address.
}

from experiments import compiling  # isort: skip

import functools
import re
import sys
from importlib.metadata import version
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from experiments.common import header, row
from jaxconv.transforms import trigonometric

COLLECTIVES = r"\b(?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)"
PARTS = ("cases", "gradients", "sweep", "transforms")


@functools.cache
def chips() -> list[Any]:
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices


def cycles(program: Any) -> int:
    """The sum over its operations. A loop's body counts once, and so does each branch."""
    return sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', program.as_text())))


def transforms(size: int) -> None:
    """Each route of a transform along the last axis of size² samples, there and back.

    Longer lines are fewer, which counts against a matrix: it is read once for all of them.
    """
    header("transform", "lines × length", "cycles by FFT", "by matrices")
    for kind, factor in [("dct2", 1), ("dct2", 4), ("dct2", 16), ("dst1", 1), ("dct1", 1)]:
        x = np.zeros((size // factor, size * factor), np.float32)
        row(kind, "{} × {}".format(*x.shape), *(cycles_by_route(kind, x, m) for m in (False, True)))
    x = np.zeros((1, 2 * size), np.float32)
    row("dct2", f"1 × {2 * size}", *(cycles_by_route("dct2", x, m) for m in (False, True)))


def cycles_by_route(kind: str, x: np.ndarray, by_matrix: bool) -> str:
    def there_and_back(x: Any) -> Any:
        return trigonometric.transform(kind, trigonometric.transform(kind, x, [1]) ** 2, [1], True)

    with mock.patch.object(trigonometric, "_prefers_matrix", return_value=by_matrix):
        return f"{cycles(compiling.compiled(chips()[0], there_and_back, x)):,}"


def main() -> int:
    given = compiling.parser(__doc__, PARTS, size=128).parse_args()
    print(f"{chips()[0].device_kind}; JAX {jax.__version__}, libtpu {version('libtpu')}")
    compiling.choose_routes_for(chip := chips()[0])
    exchanges = []  # Between chips, of which a sweep must have none.

    def cells(program: Any) -> tuple[str, int]:
        exchanges.append(len(re.findall(COLLECTIVES, program.as_text())))
        return f"{cycles(program):,}", exchanges[-1]

    failures = 0
    for part in given.parts or PARTS:
        if part == "transforms":
            transforms(given.size)
            continue
        header(f"{part}, {given.size}²", "MB", "estimated cycles", "collectives")
        if part == "sweep":
            programs = compiling.sweep_programs(chips(), given.size)
        else:
            programs = compiling.case_programs(chip, given.size, given.only, part == "gradients")
        failures += compiling.print_rows(programs, cells)
    return bool(failures or any(exchanges))


if __name__ == "__main__":
    sys.exit(main())
