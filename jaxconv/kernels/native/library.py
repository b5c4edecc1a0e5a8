"""Finding and loading the kernel, at most once and only when it is first needed."""

import ctypes
import functools
import os
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxconv.core.devices import current_device
from jaxconv.core.errors import check_name
from jaxconv.kernels.native.builds import BUILDS, FOLDER, digest

_LOADING = threading.Lock()


class Status(NamedTuple):
    """The build in use and its name to XLA. With no build, why pure JAX is used."""

    build: str | None = None
    target: str = ""
    reason: str = ""


def status() -> Status:
    with _LOADING:
        return _load()


def is_in_use() -> bool:
    """Whether what is computed now, on the current device, goes through the kernel."""
    return current_device().platform == "cpu" and status().build is not None


def describe() -> str:
    """The path in use, such as "native kernel, avx2" or "pure JAX: JAXCONV_NATIVE=off"."""
    build, _, reason = status()
    return f"native kernel, {build}" if build else f"pure JAX: {reason}"


@functools.cache
def _load() -> Status:
    setting = os.environ.get("JAXCONV_NATIVE") or "auto"
    if check_name("JAXCONV_NATIVE", setting, ("auto", "off", *BUILDS)) == "off":
        return Status(reason="JAXCONV_NATIVE=off")
    if setting == "auto" and not any(FOLDER.glob("*.so")):
        return Status(reason="installed without the native kernel")
    jax.devices()  # Until JAX has started, it puts off registering, and so any refusal.
    try:
        build = _choose(setting)
        # Compiled programs hold this name, so a cache never serves those of other sources.
        target = f"jaxconv_{digest()}"
        handler = ctypes.CDLL(str(_file(build))).jaxconv_handler
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), platform="cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        reason = f"the native kernel did not load ({str(error).strip().splitlines()[0]})"
        warnings.warn(
            f"Using pure JAX, which is slower: {reason}. Rebuild it from jaxconv's source, with "
            "pip install --force-reinstall --no-deps . (in a clone), or set JAXCONV_NATIVE=off.",
            RuntimeWarning,
            stacklevel=1,
        )
        return Status(reason=reason)
    return Status(build, target)


def _files(build: str) -> list[Path]:
    return sorted(FOLDER.glob(f"{build}_{digest()}*.so"))


def _file(build: str) -> Path:
    if not _files(build):
        raise OSError(f"there is no {build} build of these sources")
    return _files(build)[0]


def runnable_builds() -> list[str]:
    """The installed builds that this CPU can run, fastest first."""
    widest = ctypes.CDLL(str(_file("baseline"))).jaxconv_vector_bytes()
    return [name for name, build in BUILDS.items() if build.vector_bytes <= widest and _files(name)]


def _choose(setting: str) -> str:
    runnable = runnable_builds()
    if setting != "auto" and setting not in runnable:
        raise OSError(f"{setting} is not among the builds that run here: {', '.join(runnable)}")
    return runnable[0] if setting == "auto" else setting


def call(
    routine: str,
    results: Sequence[Any],
    *arrays: Array,
    plan: Sequence[int],
    aliases: dict[int, int] | None = None,
) -> list[Array]:
    """Run a C++ routine.

    `results` have the shapes and dtypes of its outputs. `aliases` maps inputs to the outputs that
    take over their memory.
    """
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    run = jax.ffi.ffi_call(status().target, types, input_output_aliases=aliases)
    return list(run(*arrays, routine=routine, plan=np.array(plan or [0], np.int64)))
