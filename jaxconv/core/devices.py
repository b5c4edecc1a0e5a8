"""The precision and the device that a command or a config asks for."""

import contextlib
from collections.abc import Iterator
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
    with jax.enable_x64(dtype == "float64"), jax.default_device(first):
        yield np.dtype(dtype), first


def is_wide(dtype: np.dtype) -> bool:
    """Whether float32 would lose some of these values."""
    return dtype.itemsize > (4 if dtype.kind == "f" else 2)
