"""The error raised for bad input, and helpers that word it. Imports no array library."""

import difflib
import importlib
from collections.abc import Collection
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    >>> try:
    ...     jc.convolve(np.ones(4), np.zeros(3))
    ... except jc.InputError as error:
    ...     print(error)
    The PSF is all zero, so it would erase the data. Check how it was made or read.
    """


def unknown_name(what: str, name: object, names: Collection[str]) -> str:
    """Word the refusal of a name, with the nearest spelling and the full list."""
    near = difflib.get_close_matches(str(name), list(names), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(names)}."


def check_name(what: str, name: object, names: Collection[str]) -> str:
    """Return `name` if it is one of `names`."""
    if not isinstance(name, str) or name not in names:
        raise InputError(unknown_name(what, name, names))
    return name


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. "
            f'Run: pip install "jaxconv[{extra}]" (in a clone: pip install ".[{extra}]").'
        ) from error
