"""A before-and-after picture."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.files.dataset import SPATIAL, Dataset

_SIDE = 1024  # A larger picture is cropped to its middle, because shrinking would hide the blur.


def _view(dataset: Dataset, array: Any) -> np.ndarray:
    """A signal, or the middle plane in grey or colour."""
    shape = dataset.data.shape
    shown = [i for i, axis in enumerate(dataset.axes) if axis in SPATIAL and shape[i] > 1][-2:]
    side = _SIDE if len(shown) == 2 else 2**16
    index: list[Any] = [
        n // 2 if a in SPATIAL else 0 for a, n in zip(dataset.axes, shape, strict=True)
    ]
    for i in shown:
        index[i] = slice(max((shape[i] - side) // 2, 0), min((shape[i] + side) // 2, shape[i]))
    if not (dataset.color and len(shown) == 2):
        return np.atleast_1d(np.asarray(array[tuple(index)], float))
    index[sample := dataset.axes.index("S")] = slice(0, 3 + (dataset.color == "cmyk"))
    view = np.moveaxis(np.asarray(array[tuple(index)], float), sum(i < sample for i in shown), -1)
    return (255 - view[..., :3]) * (255 - view[..., 3:]) if dataset.color == "cmyk" else view


def write_preview(path: Path, dataset: Dataset, after: Any, factor: float) -> None:
    from matplotlib.figure import Figure

    dataset = dataset.with_colour_guess()
    views = {"observed": _view(dataset, dataset.data), "restored": _view(dataset, after) / factor}
    restored = views["restored"]
    if restored.ndim == 1:
        figure = Figure((10, 4), layout="constrained")
        axis = figure.subplots()
        x = dataset.native.get("text", {}).get("x", np.arange(len(restored)))[: len(restored)]
        for (name, view), width in zip(views.items(), (2, 1), strict=True):
            axis.plot(x, view, label=name, linewidth=width)
        axis.legend()
    else:
        height, width = restored.shape[:2]
        figure = Figure((10, min(5 * height / width, 10) + 0.35), layout="constrained")
        low, high = np.quantile(restored, [0.001, 0.999])
        for axis, (name, view) in zip(figure.subplots(1, 2), views.items(), strict=True):
            axis.imshow(np.clip((view - low) / (high - low or 1), 0, 1), "gray", vmin=0, vmax=1)
            axis.set_title(name)
            axis.set_axis_off()
    figure.savefig(path, dpi=max(100, restored.shape[1] / 5 if restored.ndim > 1 else 0))
