"""The user's own code. It is loaded only from files that the caller names, never by a config."""

import hashlib
import os
import sys
import traceback
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxconv.core.errors import InputError, check_name

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def describe(error: Exception) -> str:
    """One line on what went wrong in code that is not ours."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _execute(path: Path, code: bytes, name: str) -> types.ModuleType:
    """Run the very bytes that were hashed. As a script can, they can import their neighbours."""
    module = sys.modules[name] = types.ModuleType(name)  # Dataclasses look their module up there.
    module.__file__, neighbours = str(path.absolute()), str(path.absolute().parent)
    sys.path.insert(0, neighbours)
    try:
        exec(compile(code, module.__file__, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == module.__file__]
        where = f" in line {lines[-1]}" if lines else ""
        raise InputError(
            f"The plugin {path} failed to load{where}: {type(error).__name__}: {error}. Fix it, "
            "and keep what it does as a script under if __name__ == '__main__'."
        ) from error
    finally:
        sys.path.remove(neighbours)
    return module


class Plugins:
    """Python files, each known by its name without `.py`, and the SHA-256 of each."""

    def __init__(self, paths: Paths = ()) -> None:
        self._modules: dict[str, types.ModuleType] = {}
        self.hashes: dict[str, str] = {}
        for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
            try:
                code = path.read_bytes()
            except OSError as error:
                raise InputError(
                    f"Cannot read the plugin {path}: {error.strerror}. Name a Python file."
                ) from error
            digest = hashlib.sha256(code).hexdigest()
            if self.hashes.setdefault(path.stem, digest) != digest:
                raise InputError(f"Two plugins are named {path.stem}. Rename one of them.")
            self._modules[path.stem] = _execute(path, code, f"jaxconv_plugin_{digest[:16]}")

    def find(self, text: str) -> Any:
        """The callable that `file:name` stands for."""
        stem, _, name = text.partition(":")
        if stem not in self._modules:
            raise InputError(
                f"{text} is code, and a config alone never loads code. If you trust it, pass "
                f"--plugin {stem.removesuffix('.py')}.py, or plugins= in Python, and write the "
                "name as FILE:FUNCTION with no folder and no .py."
            )
        found = {key: value for key, value in vars(self._modules[stem]).items() if callable(value)}
        return found[check_name(f"function in {stem}.py:", name, found)]
