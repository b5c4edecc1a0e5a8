"""The metrics that a sweep can record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv import metrics
from jaxconv.core.arrays import norm
from jaxconv.core.errors import check_name
from jaxconv.operators.convolution import Convolution
from jaxconv.sweeps.plugins import Plugins


class Metric(NamedTuple):
    name: str
    title: str
    # +1 if lower is better, −1 if higher is, and 0 if it does not say which restoration is best.
    sign: int
    plugged: Callable[[np.ndarray, np.ndarray], Any] | None = None


METRICS = {
    metric.name: metric
    for metric in (
        Metric("error", "relative error", 1),
        Metric("border_error", "border error", 1),
        Metric("psnr", "PSNR, dB", -1),
        Metric("ssim", "SSIM", -1),
        Metric("residual", "residual", 0),
        Metric("seconds", "seconds", 0),
    )
}


def find_metric(name: str, plugins: Plugins) -> Metric:
    if ":" not in name:
        return METRICS[check_name("metric", name, METRICS)]
    function = plugins.find(name)
    higher = getattr(function, "higher_is_better", None)
    return Metric(name, name, 0 if higher is None else -1 if higher else 1, function)


def border(shape: tuple[int, ...], psf_shape: tuple[int, ...]) -> np.ndarray:
    """True at the samples whose blur reaches past the frame, or everywhere if none does."""
    widths = [min(k // 2, n // 2) for k, n in zip(psf_shape, shape, strict=True)]
    band = np.ones(shape, bool)
    if any(widths):
        band[tuple(slice(w, n - w) for w, n in zip(widths, shape, strict=True))] = False
    return band


def compare(names: tuple[str, ...], x: Array, truth: Array, band: Array) -> dict[str, Array]:
    """Those of the named metrics that compare x with the truth."""
    measures = {
        "error": lambda: metrics.error(x, truth),
        "border_error": lambda: metrics.error(jnp.where(band, x, 0), jnp.where(band, truth, 0)),
        "psnr": lambda: metrics.psnr(x, truth),
        "ssim": lambda: metrics.ssim(x, truth),
    }
    return {name: measures[name]() for name in names if name in measures}


def residual(_: None, x: Array, A: Convolution, b: Array) -> dict[str, Array]:
    return {"residual": norm(A(x) - b) / norm(b)}
