"""A picture of a restoration: before, after, what the model leaves unexplained, and the PSF."""

import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.files.dataset import Dataset
from jaxconv.psf.varying import of_one_size
from jaxconv.restore.automatic import deblur
from jaxconv.restore.candidates import IN_DOUBT
from jaxconv.restore.datasets.channels import Unblurred, blurred_axes, spatial_axes
from jaxconv.restore.datasets.into_file import Result
from jaxconv.restore.datasets.summary import resolution_lines
from jaxconv.restore.quality.resolution import THRESHOLD, Resolution
from jaxconv.restore.recording.windows import window_slices
from jaxconv.restore.restoration import Restoration

# By the rank of the PSF. Larger data is cropped to its middle, as shrinking would hide the blur.
_SIDE = {1: 2**16, 2: 1024, 3: 320}
_INCHES = 3.4  # Of a panel.
_CANDIDATES = 3
_CHART = 2.2  # The height of the row that shows the resolution.


def _shown_axes(dataset: Dataset, rank: int) -> list[int]:
    """Depth, rows and columns, as far as the blur has them. A blur along rows shows a picture."""
    long = sum(dataset.data.shape[i] > 1 for i in spatial_axes(dataset))
    axes = blurred_axes(dataset, max(min(rank, 3), min(long, 2)))
    return sorted(axes, key=lambda i: "YX".find(dataset.axes[i]))


def watched_box(dataset: Dataset, psfs: Sequence[Any]) -> tuple[slice, ...]:
    """The part of the data that a preview shows, in the first channel that is restored."""
    rank = psfs[0].ndim
    channel = next(k for k, psf in enumerate(psfs) if not isinstance(psf, Unblurred))
    dataset = dataset.with_colour_guess() if rank <= 2 else dataset
    shown, box = _shown_axes(dataset, rank), []
    for i, (letter, n) in enumerate(zip(dataset.axes, dataset.data.shape, strict=True)):
        size = min(n, _SIDE[len(shown)]) if i in shown else 1
        if letter == "S" and dataset.color and len(shown) == 2:
            size = 3 + (dataset.color == "cmyk")
        start = (n - size) // 2 if i in spatial_axes(dataset) else channel * (letter == "C")
        box.append(slice(start, start + size))
    return tuple(box)


def write_preview(path: Path, dataset: Dataset, result: Result, psfs: Sequence[Any]) -> None:
    from matplotlib.figure import Figure

    found, rank = next(iter(result.groups.values())), psfs[0].ndim
    assert found.psf is not None and result.residual is not None
    dataset = dataset.with_colour_guess() if rank <= 2 else dataset
    box, shown = watched_box(dataset, psfs), _shown_axes(dataset, rank)
    observed = np.asarray(dataset.data[box], float)
    missing = ~np.isfinite(observed)
    if (unusable := dataset.unusable()) is not None:
        missing |= unusable[box]
    restored = np.asarray(result.sink.array[box], float) / result.sink.factor
    views = [
        np.moveaxis(np.where(missing, np.nan, view), shown, range(len(shown)))
        for view in (observed, restored, result.residual)
    ]
    views = [view.reshape(*view.shape[: len(shown)], -1) for view in views]
    psf = found.psf[0] if found.psf.ndim > rank else found.psf  # Of the first exposure.
    if rank <= len(shown):
        psf = psf.transpose(np.argsort(np.argsort(shown[-rank:])))
    page, lines = Figure(layout="constrained"), resolution_lines(found.resolution, dataset, rank)
    is_in_doubt = len(shown) == rank == 2 and (found.held_back >= IN_DOUBT or psf.size == 1)
    candidates = dict(list(found.candidates.items())[: _CANDIDATES * is_in_doubt])
    heights = [_INCHES + 0.35] * bool(candidates) + [_CHART] * bool(lines)
    grid = page.add_gridspec(1 + len(heights), 1)
    figure = page.add_subfigure(grid[0])
    if len(shown) == 1:
        positions = (
            np.arange(dataset.data.shape[shown[0]])
            if dataset.positions is None
            else dataset.positions
        )
        width, height = _draw_signal(
            figure, np.asarray(positions)[box[shown[0]]], [v[:, 0] for v in views], psf, found
        )
    else:
        if dataset.color == "cmyk":
            views[:2] = [(255 - view[..., :3]) * (255 - view[..., 3:]) for view in views[:2]]
        width, height = _draw_pictures(figure, views, np.atleast_2d(psf), found)
    grid.set_height_ratios([height, *heights])
    if candidates:
        _draw_candidates(page.add_subfigure(grid[1]), views[0].mean(-1), candidates)
    if lines:
        _draw_resolution(page.add_subfigure(grid[-1]), found.resolution, lines)
    page.set_size_inches(width, height + sum(heights))
    page.savefig(path, dpi=max(100, views[0].shape[-2] / _INCHES if len(shown) > 1 else 0))


def _draw_signal(
    figure: Any, x: np.ndarray, views: list, psf: np.ndarray, found: Restoration
) -> tuple[float, float]:
    """Returns the size that it needs, in inches."""
    axes = figure.subplot_mosaic("ss\nrp", height_ratios=(3, 1), width_ratios=(4, 1))
    axes["s"].plot(x, views[0], label="observed", linewidth=2)
    axes["s"].plot(x, views[1], label="restored", linewidth=1)
    axes["s"].legend()
    axes["r"].plot(x, views[2], linewidth=0.6)
    axes["r"].set_title(f"residual, misfit {found.misfit:.2f}")
    axes["p"].plot(np.arange(len(psf)) - len(psf) // 2, psf)
    axes["p"].set_title("PSF")
    return 10, 5.5


def _draw_candidates(figure: Any, observed: np.ndarray, candidates: dict[str, np.ndarray]) -> None:
    """The busiest part under each PSF that a blind search compared, with no critic."""
    psfs = of_one_size(list(candidates.values()))  # So that they share their compiled code.
    windows = window_slices(observed.shape, psfs.shape[1:], 9, 2**16)
    part = np.nan_to_num(max((observed[w] for w in windows), key=lambda a: np.nanstd(np.diff(a))))
    shade, panels = _stretch(part, part, for_stars=False), figure.subplots(1, _CANDIDATES)
    for axis, text, psf in zip(panels, candidates, psfs, strict=False):
        with warnings.catch_warnings(action="ignore"):
            found = deblur(np.float32(part), psf + 1e-9, method="tv", correlated=True, critic=False)
        axis.imshow(shade(found.image), "gray", vmin=0, vmax=1)
        axis.set_title(f"--psf {text}", fontsize="medium")
        inset = axis.inset_axes((0.75, 0, 0.25, 0.25), xticks=[], yticks=[])
        inset.imshow(np.sqrt(psf.clip(0)), "gray", vmin=0)
    for axis in panels:
        axis.set_axis_off()


def _draw_resolution(figure: Any, resolution: Resolution, lines: list[str]) -> None:
    chart, words = figure.subplots(1, 2)
    curves = {"observed": resolution.correlation_before, "restored": resolution.correlation_after}
    for (name, curve), colour in zip(curves.items(), ("C0", "C1"), strict=True):
        if curve is None:
            continue
        for k, row in enumerate(curve.values):
            label = name if len(curve.values) == 1 else f"{name}, axis {k}"
            chart.plot(curve.frequencies, row, ("-", "--", ":")[k % 3], color=colour, label=label)
    if resolution.correlation_before:
        chart.axhline(THRESHOLD, color="grey", linewidth=0.8)
        chart.set(
            xlabel="cycles per sample", ylabel="correlation", xlim=(0, 0.5), ylim=(-0.2, 1.05)
        )
        chart.legend(fontsize="small")
    else:
        chart.set_axis_off()
    words.text(0, 0.5, "\n".join(textwrap.fill(line, 64) for line in lines), va="center")
    words.set_axis_off()


def _stretch(restored: np.ndarray, observed: np.ndarray, for_stars: bool) -> Callable[..., Any]:
    """To 0..1. For stars it is linear in the noise of the sky, and logarithmic far above."""
    if np.isnan(restored).all():
        return lambda view: view
    if not for_stars:
        low, high = np.nanquantile(restored, [0.001, 0.999])
        return lambda view: np.clip((view - low) / (high - low or 1), 0, 1)
    dark, sky = np.nanquantile(observed, [0.16, 0.5])
    height = np.nanquantile(restored, 0.9999) - sky
    soft = max(3 * (sky - dark), 1e-4 * height) or 1
    top = np.arcsinh(max(height / soft, 1))
    return lambda view: np.clip((np.arcsinh((view - sky) / soft) + 0.6) / (top + 0.6), 0, 1)


def _draw_pictures(
    figure: Any, views: list, psf: np.ndarray, found: Restoration
) -> tuple[float, float]:
    """A stack is projected along Z, and along Y in a second row. Its residual is cut instead."""
    observed, restored, residual = views
    residual, rows = residual.mean(-1), {"": (observed, restored, residual.mean(-1), psf)}
    if observed.ndim == 4:
        psf = psf.max(tuple(range(psf.ndim - 3)))
        brightest = np.unravel_index(np.nan_to_num(observed, nan=-np.inf).argmax(), observed.shape)
        rows = {
            name: (
                *(np.fmax.reduce(view, axis) for view in (observed, restored)),
                residual.take(brightest[axis], axis),
                psf.max(axis),
            )
            for axis, name in enumerate([", XY", ", XZ"])
        }
    heights = [min(max(row[0].shape[0] / row[0].shape[1], 0.25), 2) for row in rows.values()]
    grid = figure.subplots(
        len(rows), 4, squeeze=False, height_ratios=heights, width_ratios=(5, 5, 5, 2)
    )
    for axes, (name, (before, after, left, blur)) in zip(grid, rows.items(), strict=True):
        for axis, title, view in zip(axes, ("observed", "restored"), (before, after), strict=False):
            if observed.ndim == 4:  # Its peaks grow so much that no one range suits both.
                shade = _stretch(view, before, for_stars=False)(view) ** 0.6
            else:
                shade = _stretch(after, before, "background" in found.findings)(view)
            axis.imshow(np.nan_to_num(shade), "gray", vmin=0, vmax=1)
            axis.set_title(title + name)
        limit = np.quantile(np.abs(np.nan_to_num(left)), 0.995) or 1
        axes[2].imshow(left, "RdBu_r", vmin=-limit, vmax=limit)
        axes[2].set_title(f"residual{name}, misfit {found.misfit:.2f}")
        axes[3].imshow(np.sqrt(blur.clip(0)), "gray", vmin=0)
        axes[3].set_title("√PSF" + name)
        for axis in axes:
            axis.set_axis_off()
    return 3.4 * _INCHES, _INCHES * sum(heights) + 0.35 * len(rows)
