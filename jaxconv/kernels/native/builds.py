"""The builds of the kernel and their file names. `setup.py` reads this without importing JAX."""

import hashlib
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent


class Build(NamedTuple):
    vector_bytes: int
    flags: tuple[str, ...]


# The same sources are compiled once for each. Only x86-64 has more than the baseline.
BUILDS = {
    "avx512": Build(64, ("-mavx512f", "-mavx512dq", "-mfma")),
    "avx2": Build(32, ("-mavx2", "-mfma")),
    "baseline": Build(16, ()),
}


def sources() -> list[Path]:
    return sorted([*FOLDER.glob("*.cc"), *FOLDER.glob("*.h")])


def digest() -> str:
    """It is part of each library's name, so that one made from other sources is never loaded."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources())).hexdigest()[:12]
