"""A proposal in cells of the frame: what the critic sees of each, and the map that results.

Every feature is local, so a tile gets nearly the verdict that the whole would get there. Its cells
start at its own corner.
"""

import numpy as np
from scipy import ndimage

from jaxconv.restore.critic.proposal import TINY, Proposal, correlation, interpolated, log


def cell_shape(proposal: Proposal) -> np.ndarray:
    """A few widths of the PSF, as a power of two."""
    least = 8 if proposal.psf.ndim < 3 else 4
    return 2 ** np.rint(np.log2(np.maximum(3.5 * proposal.widths, least))).astype(int)


def cell_means(values: np.ndarray, cell: np.ndarray) -> np.ndarray:
    for axis, side in enumerate(cell):
        starts = np.arange(0, values.shape[axis], side)
        counts = np.float32(np.diff(starts, append=values.shape[axis]))
        values = np.add.reduceat(values, starts, axis) / counts.reshape(
            -1, *[1] * (values.ndim - 1 - axis)
        )
    return values


def at_samples(weights: np.ndarray, cell: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A weight for each sample, linear between the cells' middles."""
    for side, n in zip(cell, shape, strict=True):
        weights = interpolated(np.moveaxis(weights, 0, -1), (np.arange(n) + 0.5) / side - 0.5)
    return weights


def features(
    proposal: Proposal, kept: np.ndarray, slope: float, of_the_whole: list[float]
) -> np.ndarray:
    """`kept` is what the filter has left of the change, and powers are referred to `slope`."""
    cell = cell_shape(proposal)
    b, d, r, change = (a.mean(0) for a in (proposal.data, kept, proposal.residual, proposal.change))

    def mean(values: np.ndarray) -> np.ndarray:
        return cell_means(values, cell)

    def steps(picture: np.ndarray) -> list[np.ndarray]:
        return [np.diff(picture, axis=i, append=picture.take([-1], i)) for i in range(b.ndim)]

    def product(one: list[np.ndarray], other: list[np.ndarray]) -> np.ndarray:
        return np.sum([p * q for p, q in zip(one, other, strict=True)], 0)

    y, size = b + d, np.rint(2 * proposal.widths + 1).astype(int) | 1
    fine, detail = (b - ndimage.uniform_filter(b, n) for n in (3, 2 * size + 1))
    steps_b, steps_y = steps(b), steps(y)
    slope_b, slope_y = product(steps_b, steps_b), product(steps_y, steps_y)
    over = np.maximum(y - ndimage.maximum_filter(b, size), 0)
    under = np.maximum(ndimage.minimum_filter(b, size) - y, 0)
    powers = [mean(a * a) for a in (d, fine, detail, change, r)] + [mean(slope_b), mean(slope_y)]
    of_d, of_fine, of_detail, _, _, of_slope_b, of_slope_y = powers
    at_the_rim = np.pad(np.zeros(np.maximum(of_d.shape, 2) - 2), 1, constant_values=1)
    found = [
        *(log(power) - log(slope) for power in powers),
        log(mean((kept * kept).mean(0))) - log(of_d),
        *(log(mean(a * a) + 1e-3 * of_d) - log(of_d) for a in (over, under)),
        2 * log(mean(np.sqrt(slope_b))) - log(of_slope_b),
        2 * log(mean(np.sqrt(slope_y))) - log(of_slope_y),
        2 * log(mean(np.abs(d))) - log(of_d),
        mean(d * d * d) / (of_d**1.5 + TINY**1.5),
        correlation(mean(d * fine), of_d, of_fine),
        correlation(mean(d * detail), of_d, of_detail),
        correlation(mean(product(steps_b, steps_y)), of_slope_b, of_slope_y),
        at_the_rim[tuple(map(slice, of_d.shape))],
        *of_the_whole,
        *proposal.context,
    ]
    return np.stack(np.broadcast_arrays(*found), -1, dtype=np.float32).clip(-16, 16)
