"""The network's pass and its gradient in C++, which trains several times as fast on a CPU."""

import contextlib
import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import Array

from jaxconv.kernels.native.builds import FOLDER
from jaxconv.objectives import learned_network

_TARGET = "jaxconv_training"
_FLAGS = "-std=c++17 -O2 -march=native -fno-math-errno -fvisibility=hidden -fPIC -shared"


@functools.cache
def _load() -> None:
    sources = Path(__file__).with_name("gradient.cc"), FOLDER / "runtime.cc"
    with tempfile.TemporaryDirectory() as folder:
        compiler, built = shlex.split(os.environ.get("CXX", "g++")), Path(folder, "gradient.so")
        headers = f"-I{FOLDER}", f"-isystem{jax.ffi.include_dir()}"
        subprocess.run([*compiler, *_FLAGS.split(), *headers, *sources, "-o", built], check=True)
        handler = ctypes.CDLL(str(built)).jaxconv_handler
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler), platform="cpu")


def _call(routine: str, results: Any, *arrays: Array) -> tuple[Array, ...]:
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    run = jax.ffi.ffi_call(_TARGET, types, vmap_method="sequential")
    return tuple(run(*arrays, routine=routine, plan=np.array(learned_network.SHIFTS, np.int64)))


@jax.custom_vjp
def _of_blocks(*operands: Array) -> tuple[Array, ...]:
    return _call("forward", operands[:2], *operands)


_of_blocks.defvjp(
    lambda *operands: (_of_blocks(*operands), operands),
    lambda operands, pulls: _call("backward", operands, *operands, *pulls),
)


def network(static: None, planes: Array, *others: Array) -> list[Array]:
    """As the network's own operation, for sides that are multiples of 32."""
    count, rows, columns = len(planes), planes.shape[1] // 2, planes.shape[2] // 2
    blocks = planes.reshape(count, rows, 2, columns, 2).transpose(0, 2, 4, 1, 3)
    removed, features = _of_blocks(blocks.reshape(4 * count, rows, columns), *others)
    return [removed.reshape(blocks.shape).transpose(0, 3, 1, 4, 2).reshape(planes.shape), features]


def in_use() -> contextlib.AbstractContextManager:
    """What is traced inside takes it, on any thread."""
    _load()
    return mock.patch.object(learned_network, "_network", network)
