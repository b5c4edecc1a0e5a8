"""A proposal in cells of frequencies: what the critic sees of each, and the filter that results.

The cosine transform is pooled about a few nodes along each axis. They crowd towards zero, where
wide PSFs and stripes act. Features are ratios of mean powers, so they depend neither on the units
nor on the size of the data.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from jaxconv.restore.critic.network import near
from jaxconv.restore.critic.proposal import TINY, Proposal, correlation, interpolated, log

_NODES = 48, 20, 8, 4  # Along an axis, by the rank. More would slow the training.


class Spectra(NamedTuple):
    features: np.ndarray  # The cells, and then one axis of features.
    energy: np.ndarray  # The sum of the change's squares in each cell.
    slope: float  # The data's mean square gradient, to which powers are referred.


def _nodes(rank: int) -> np.ndarray:
    """From 0 to 1, which is half a cycle per sample."""
    return np.linspace(0, 1, _NODES[min(rank, len(_NODES)) - 1]) ** 1.7


def _grid(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's frequency along the axes, and its distance from zero, kept just above that."""
    axes = np.stack(np.meshgrid(*[_nodes(rank)] * rank, indexing="ij"))
    return axes, np.sqrt((axes**2).sum(0)) + 0.01


@functools.cache
def _rings(rank: int) -> np.ndarray:
    """The matrix that averages over the cells at about the same distance from zero."""
    logs = np.log(_grid(rank)[1].ravel())
    weights = np.exp(-(((logs[:, None] - logs) / 0.15) ** 2))
    return weights / weights.sum(1, keepdims=True)


@functools.lru_cache(16)
def _hats(length: int, rank: int) -> np.ndarray:
    """The linear interpolation from the nodes to the frequencies of an axis: (nodes, length)."""
    nodes, frequencies = _nodes(rank), np.linspace(0, 1, length)
    return np.array([np.interp(frequencies, nodes, unit) for unit in np.eye(len(nodes))], "f")


def _along_each_axis(values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


def cell_sums(values: np.ndarray) -> np.ndarray:
    return _along_each_axis(values, [_hats(n, values.ndim) for n in values.shape])


@functools.lru_cache(16)
def _averages(length: int, rank: int) -> np.ndarray:
    """A node between two frequencies of a short axis takes their interpolation."""
    between = 1 - np.abs(_nodes(rank)[:, None] * (length - 1) - np.arange(length))
    hats = np.maximum(_hats(length, rank), between)
    return (hats / hats.sum(1, keepdims=True)).astype("f")


def _cell_means(values: np.ndarray) -> np.ndarray:
    return _along_each_axis(values, [_averages(n, values.ndim) for n in values.shape])


def transformed(planes: np.ndarray) -> np.ndarray:
    return fft.dctn(planes, axes=range(1, planes.ndim), norm="ortho", workers=-1)


def filtered(planes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The planes under the filter that has these weights at the nodes."""
    nodes = _nodes(weights.ndim)
    gain = weights
    for n in planes.shape[1:]:
        gain = interpolated(
            np.moveaxis(gain, 0, -1), np.interp(np.linspace(0, 1, n), nodes, range(len(nodes)))
        )
    coefficients = transformed(planes)
    coefficients *= gain
    return fft.idctn(
        coefficients, axes=range(1, planes.ndim), norm="ortho", overwrite_x=True, workers=-1
    )


def _response(psf: np.ndarray) -> list[np.ndarray]:
    """The PSF's log power, its mean log, which shows valleys, and the real part."""
    rank = psf.ndim
    sizes = [max(n, {1: 1024, 2: 96}.get(rank, 16)) for n in psf.shape]
    padded = np.pad(
        np.float32(psf), [(0, 2 * m - n) for m, n in zip(sizes, psf.shape, strict=True)]
    )
    response = fft.fftn(np.roll(padded, [-(n // 2) for n in psf.shape], range(rank)))

    def folded(values: np.ndarray) -> np.ndarray:
        for axis, m in enumerate(sizes):
            values = (values.take(np.arange(m), axis) + values.take(-np.arange(m), axis)) / 2
        return _cell_means(values)

    power = np.abs(response) ** 2 + 1e-6
    return [log(folded(power)), folded(log(power)), folded(response.real)]


def _slopes(picture: np.ndarray) -> np.ndarray:
    """The square of the gradient at each sample."""
    steps = [ndimage.convolve1d(picture, [1, -1], i, mode="nearest") for i in range(picture.ndim)]
    return np.square(steps).sum(0)


def _calm_and_busy(proposal: Proposal) -> list[np.ndarray]:
    """Smooth masks with a mean square of 1: where the data shows no edges, and its strongest.

    True detail lies at the edges. Noise, and the ringing that comes of it, lie everywhere.
    """
    size = np.rint(2 * proposal.widths + 1).astype(int) | 1
    smooth = ndimage.uniform_filter(proposal.data.mean(0), size)
    activity = ndimage.uniform_filter(_slopes(smooth), size + 2)
    low, high = np.quantile(activity.ravel()[::3], [0.35, 0.88])
    parts = activity <= low, activity >= high
    masks = [ndimage.uniform_filter(np.float32(part), size + 4) for part in parts]
    return [mask / np.sqrt(np.mean(mask**2) + TINY) for mask in masks]


def _moments(proposal: Proposal) -> dict[str, np.ndarray]:
    """Means over each cell, and a few over the whole. Those of several windows can be averaged.

    b is the data, x the solve, d the change, r the residual, and e the data's detail.
    """
    (calm, busy), change, residual = _calm_and_busy(proposal), proposal.change, proposal.residual
    data = proposal.data - proposal.data.mean(proposal.axes, keepdims=True)
    size = np.rint(4 * proposal.widths + 3).astype(int) | 1
    detail = data - ndimage.uniform_filter(data, [1, *size])
    b, d, r, e = map(transformed, (data, change, residual, detail))
    squared = {"b": b, "d": d, "x": b + d, "r": r, "e": e, "e+d": e + d}
    squared |= {"grey b": b.mean(0, keepdims=True), "grey d": d.mean(0, keepdims=True)}
    for name, mask in ("calm", calm), ("busy", busy):
        of_e, of_d = transformed(mask * detail), transformed(mask * change)
        squared |= {f"{name} e": of_e, f"{name} d": of_d, f"{name} e+d": of_e + of_d}
    products = {name: values * values for name, values in squared.items()}
    products |= {"bx": b * (b + d), "dr": d * r, "|b|": np.abs(b), "|d|": np.abs(d)}
    moments = {name: _cell_means(values.mean(0)) for name, values in products.items()}
    moments["energy"] = cell_sums(products["d"].sum(0))

    grey, restored = data.mean(0), (data + change).mean(0)
    whole = {"slope b": _slopes(grey), "slope x": _slopes(restored)}
    whole |= {"change": change**2, "residual": residual**2}
    whole["fine"] = ndimage.laplace(ndimage.laplace(grey, mode="nearest"), mode="nearest") ** 2
    whole |= {f"root {name}": np.sqrt(values) for name, values in whole.items()}
    whole["over"] = np.maximum(restored - ndimage.maximum_filter(grey, size), 0) ** 2
    whole["under"] = np.maximum(ndimage.minimum_filter(grey, size) - restored, 0) ** 2
    whole |= {"calm r": (calm * residual) ** 2, "busy r": (busy * residual) ** 2}
    whole |= {"cube": change * whole["change"], "bright": whole["change"] * (detail > 0)}
    whole["least fine"] = np.quantile(ndimage.uniform_filter(whole["fine"], 7).ravel()[::3], 0.1)
    return moments | {name: values.mean() for name, values in whole.items()}


def _of_the_whole(m: dict[str, np.ndarray]) -> list[np.ndarray]:
    """How sparse things are, how far the solve leaves the data's range, and the like."""
    change, sparse = log(m["change"]), ("slope b", "slope x", "change", "residual", "fine")
    return [
        *(2 * log(m[f"root {k}"]) - log(m[k]) for k in sparse),
        *(log(m[k] + 1e-4 * m["change"]) - change for k in ("over", "under", "bright")),
        *(log(m[k]) - log(m["slope b"]) for k in sparse[1:]),
        *(log(m[k]) - log(m["residual"]) for k in ("calm r", "busy r")),
        np.arcsinh(m["cube"] / (float(m["change"]) ** 1.5 + TINY**1.5)),
        log(m["least fine"] + 1e-4 * m["fine"]) - log(m["fine"]),
    ]


def spectra(windows: Sequence[Proposal]) -> Spectra:
    """From windows of one shape and one unit."""
    each = list(map(_moments, windows))
    m = {name: np.mean([moments[name] for moments in each], 0) for name in each[0]}
    first = windows[0]
    rank, shape = first.psf.ndim, first.data.shape[1:]
    axes, radius = _grid(rank)
    # A photograph's power falls as the frequency's square, and is level once multiplied by it.
    b, x, d, r = (log(m[k]) + 2 * np.log(radius) - log(m["slope b"]) for k in "bxdr")
    counts = cell_sums(np.ones(shape, np.float32)) * len(windows)
    features = [
        *(b, x, d, r, d - b, x - b, r - b),
        *_response(first.psf),
        *(np.log(radius), radius, axes.min(0) / radius, axes.min(0) == 0),
        *(2 * log(m[f"|{k}|"]) - log(m[k]) for k in "bd"),
        correlation(m["bx"], m["b"], m["x"]),
        correlation(m["dr"], m["d"], m["r"]),
        *(
            log(m[f"{part} {k}"]) - log(m[k])
            for part in ("calm", "busy")
            for k in ("e", "d", "e+d")
        ),
        *(log(m[f"grey {k}"]) - log(m[k]) for k in "bd"),
        log(m["b"]) - log(np.quantile(m["b"], 0.1)),
        *(power - near(power[..., None])[..., 0] for power in (b, x)),
        *(power - (_rings(rank) @ power.ravel()).reshape(power.shape) for power in (b, x, d)),
        log(m["energy"] + 1e-6 * m["energy"].sum()) - log(m["energy"].sum()),
        np.log(counts.clip(1, 16)),
        *_of_the_whole(m),
        *first.context,
    ]
    stacked = np.stack(np.broadcast_arrays(*features), -1, dtype=np.float32)
    return Spectra(stacked.clip(-16, 16), m["energy"], float(m["slope b"]))
