"""Memory sizes as users write them."""

import re

from jaxconv.core.errors import InputError

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def parse_bytes(size: int | str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *([a-z]*?)b?", str(size).strip().lower())
    if not match or match[2] not in _UNITS or not float(match[1]):
        raise InputError(f"Cannot read the memory size {size!r}. Write it as 500MB or 2GB.")
    return float(match[1]) * _UNITS[match[2]]
