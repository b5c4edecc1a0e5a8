"""The precision and the device that a command or a config asks for, and that device's memory."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxconv.core.errors import InputError, check_name


def find_devices(name: str) -> list[Any]:
    """This process's devices of a kind: "auto", "cpu", "gpu" or "tpu"."""
    kind = check_name("device", name, ("auto", "cpu", "gpu", "tpu"))
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {kind}. Install JAX for it, or use the device 'cpu'."
        ) from None


@contextlib.contextmanager
def computing(dtype: str, device: str, wide: bool) -> Iterator[tuple[np.dtype, Any]]:
    """Compute in this dtype on this device. "auto" is float64 if `wide` and the device has it."""
    first = find_devices(device)[0]
    if check_name("dtype", dtype, ("auto", "float32", "float64")) == "auto":
        dtype = "float64" if wide and first.platform != "tpu" else "float32"
    if dtype == "float64" and first.platform == "tpu":
        raise InputError("A TPU has no float64. Use float32, or the device 'cpu'.")
    with jax.enable_x64(dtype == "float64"), on_device(device):
        yield np.dtype(dtype), current_device()


def current_device() -> Any:
    """Where new arrays go. Unlike `jax.default_backend`, it heeds `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def chosen_device() -> str:
    """The device that has been asked for, as "gpu:1", or "auto". Another process can take that."""
    if jax.default_device.value is None:
        return "auto"
    device = current_device()
    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"


def on_device(name: str) -> contextlib.AbstractContextManager:
    """Compute on this device, such as "gpu:1", or on this kind of device.

    A device of that kind that is already chosen stays so. A process that sees too few devices, as a
    worker does that was given one GPU of its own, takes its first.
    """
    if name in ("auto", chosen_device().partition(":")[0]):
        return contextlib.nullcontext()
    kind, _, number = name.partition(":")
    devices, index = find_devices(kind), int(number or 0)
    return jax.default_device(devices[index if index < len(devices) else 0])


def memory_limit(device: Any = None) -> float:
    """The bytes that arrays may fill on a device, by default the current one.

    On a CPU that is the host's memory, or the limit of a container or a batch job if it is lower.
    """
    statistics = (device or current_device()).memory_stats() or {}
    if "bytes_limit" in statistics:
        return float(statistics["bytes_limit"])
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else math.inf
    return min(installed, cgroup_limit(Path("/")))


def cgroup_limit(root: Path) -> float:
    """The least memory limit of this process's control group and its parents, in v1 or v2."""
    limits = [math.inf]
    for line in _contents(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            text = _contents(root / "sys/fs/cgroup" / controllers / level / file)
            limits.append(float(text) if text.isdigit() else math.inf)
    return min(limits)


def _contents(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def is_wide(dtype: np.dtype) -> bool:
    """Whether float32 would lose some of these values."""
    return dtype.itemsize > (4 if dtype.kind == "f" else 2)
