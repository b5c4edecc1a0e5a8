"""The user's own code. It is loaded only from files that the caller names, never by a config."""

import ast
import hashlib
import os
import sys
import traceback
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.custom_boundary import NAMED_BOUNDARIES, Boundary

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
FAILURES = (Exception, SystemExit)  # A plugin that exits has failed, and must not end the run.
METHOD_STREAM, METRIC_STREAM = 1, 2  # So that their keys repeat nothing that made the data.


def describe(error: BaseException) -> str:
    """One line on what went wrong in code that is not ours."""
    if isinstance(error, SystemExit):
        return f"It called sys.exit({'' if error.code is None else repr(error.code)})."
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _execute(path: Path, code: bytes, name: str) -> types.ModuleType:
    """Run the very bytes that were hashed. As a script can, they can import their neighbours."""
    module = sys.modules[name] = types.ModuleType(name)  # Dataclasses look their module up there.
    module.__file__, neighbours = str(path.absolute()), str(path.absolute().parent)
    sys.path.insert(0, neighbours)
    try:
        exec(compile(code, module.__file__, "exec"), vars(module))
    except FAILURES as error:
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


def _mentions(statement: ast.stmt) -> set[object]:
    """The names in it, and its texts, by which it may look one up."""
    nodes = (node for node in ast.walk(statement) if isinstance(node, ast.Name | ast.Constant))
    return {node.id if isinstance(node, ast.Name) else node.value for node in nodes}


def _needed_for(name: str, code: bytes) -> list[ast.stmt]:
    """A file's statements, less the plain functions that neither the name nor the rest reaches."""
    body = ast.parse(code).body
    spare = [one for one in body if isinstance(one, ast.FunctionDef) and not one.decorator_list]
    reached = {name}.union(*(_mentions(one) for one in body if one not in spare))
    while found := [one for one in spare if one.name in reached]:
        spare = [one for one in spare if one not in found]
        reached = reached.union(*map(_mentions, found))
    return [one for one in body if one not in spare]


class Plugins:
    """Python files, each known by its name without `.py`, and the SHA-256 of each."""

    def __init__(self, paths: Paths = ()) -> None:
        self._modules: dict[str, types.ModuleType] = {}
        self._code: dict[str, bytes] = {}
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
            self._code[path.stem] = code
            self._modules[path.stem] = _execute(path, code, f"jaxconv_plugin_{digest[:16]}")

    def find(self, text: str, what: str, suits: Callable[[object], bool]) -> Any:
        """What `file:name` stands for, among the file's objects that suit."""
        stem, _, name = text.partition(":")
        if stem not in self._modules:
            raise InputError(
                f"{text} is code, and a config alone never loads code. If you trust it, pass "
                f"--plugin {stem.removesuffix('.py')}.py, or plugins= in Python, and write the "
                "name as FILE:FUNCTION with no folder and no .py."
            )
        found = {key: value for key, value in vars(self._modules[stem]).items() if suits(value)}
        return found[check_name(f"{what} in {stem}.py:", name, found)]

    def own_hash(self, text: str) -> str:
        """The hash of what `file:name` may depend on in its file."""
        stem, _, name = text.partition(":")
        needed = "\n".join(map(ast.unparse, _needed_for(name, self._code[stem])))
        return hashlib.sha256(needed.encode()).hexdigest()

    def function(self, text: str) -> Callable[..., Any]:
        return self.find(text, "function", callable)

    def boundaries(self, text: str) -> list[str]:
        """The boundaries of a list with commas. Built-in ones stay names."""
        return [
            self.find(name, "Boundary", lambda found: isinstance(found, Boundary))
            if ":" in name
            else NAMED_BOUNDARIES.get(name, name)
            for name in text.split(",")
        ]


def seed_words(seed: int) -> np.ndarray:
    """A seed as an array that compiled code can take, with 64-bit numbers off too."""
    return np.array(divmod(seed, 2**32), np.uint32)


def random_key(words: ArrayLike, stream: int = 0) -> Array:
    """`jax.random.key(seed)`, with a stream folded in if one is given."""
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    return jax.random.fold_in(key, stream) if stream else key
