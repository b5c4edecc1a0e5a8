"""Timing, scoring and printing that the experiments share."""

import os
import platform
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.fft

PICTURES = Path(__file__).parent.parent / "docs" / "img"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [l for l in info.read_text().splitlines() if "model name" in l] if info.exists() else []
    cpu = names[0].split(": ")[1] if names else platform.processor()
    return (
        f"{cpu}, {os.cpu_count()} cores; device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions: Callable[[], Any], budget: float = 0.08, rounds: int = 7) -> list[float]:
    """Each function's median warm time. They take turns, so that they share the machine's noise."""
    times: list[list[float]] = [[] for _ in functions]
    for function in functions:
        once(function)
    for _ in range(rounds):
        for function, seen in zip(functions, times, strict=True):
            end = time.perf_counter() + budget
            seen.append(once(function))
            while time.perf_counter() < end:
                seen.append(once(function))
    return [float(np.median(seen)) for seen in times]


def filtering_pass(x: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The unit of cost. It filters as many trailing axes as the gain has."""
    spectrum = scipy.fft.rfftn(x, axes=range(-gain.ndim, 0))
    spectrum *= gain
    return scipy.fft.irfftn(spectrum, x.shape[-gain.ndim :], overwrite_x=True)


def psnr(x: Any, truth: np.ndarray) -> float:
    """Over the whole frame, for images in 0..1, after clipping to that range."""
    return float(-10 * np.log10(np.mean((np.clip(np.asarray(x), 0, 1) - truth) ** 2)))


def relative_error(x: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth))


def failure(error: BaseException) -> str:
    why = str(error).partition("\n")[0][:200]
    return f"**{type(error).__name__}**: {why}"


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    print(
        "|",
        " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def gallery(
    path: Path, rows: Iterable[Iterable[tuple[str, np.ndarray]]], size: float = 2.6
) -> None:
    """Save a grid of titled grey images in 0..1."""
    from matplotlib.figure import Figure

    grid = [list(line) for line in rows]
    figure = Figure((size * len(grid[0]), (size + 0.25) * len(grid)), layout="constrained")
    for axes, line in zip(
        figure.subplots(len(grid), len(grid[0]), squeeze=False), grid, strict=True
    ):
        for axis, (title, image) in zip(axes, line, strict=True):
            axis.imshow(image, cmap="gray", vmin=0, vmax=1)
            axis.set_title(title, fontsize=10)
            axis.set_axis_off()
    figure.savefig(path, dpi=100)
