"""Improve a rough PSF from the picture's strong edges, after Xu, Zheng and Jia (2013).

A cartoon of the scene has sharp edges even under a PSF that is too narrow, so fitting the PSF to
it pulls that out to its true extent.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxconv.calibration.blind import grid, kernels
from jaxconv.calibration.blind.pyramid import View

# These were set by how often the PSF went astray in `python -m experiments.blind search tuning`.
_COUPLINGS = (0.04, 0.12, 0.36, 1.1)  # Of half-quadratic splitting, over an edge's cost.
_STRONG_SHARE = 0.12  # Of the samples. Texture misleads the fit, and few edges leave it noisy.
_RIDGE, _SMOOTHING = 0.1, 0.05  # Of the edges' mean power. With less, the PSF breaks up into dots.
# A frequency with more than this of the slopes' mean power counts for no more. Long lines and rows
# of things put most of the power in a few, and the PSF would grow along them.
_LOUD = 3.0
_MOST_RARITY = 10  # The most by which a rare direction's power is raised.
# Against a halo, for these counts of known samples. Fewer leave more noise in the fit.
_SAMPLES, _PRUNING = (110**2, 220**2), (0.04, 0.018)


class Cartoon(NamedTuple):
    """Which of the scene's edges a PSF is fitted to."""

    # An edge's cost, over the mean squared slope, at the first and the last round. High costs
    # leave few edges and are robust. Low ones keep more, and are accurate.
    first_cost: float = 1.4
    last_cost: float = 0.7
    all_directions: bool = False  # Whether edges of a rare direction count for more.
    smoothing: float = _SMOOTHING


BALANCED, BOLD = Cartoon(all_directions=True), Cartoon(3.0, 0.9)


def _normal_equations(
    view: View, psf: np.ndarray, edge_cost: float, data: np.ndarray, cartoon: Cartoon
) -> tuple[grid.Normal, np.ndarray]:
    """Find the cartoon x that minimises ‖h * x − b‖² + edge_cost · (the count of its edges).

    Returns the equations of the PSF that suits its strongest edges, and `data`, which is the view
    with its gaps filled, filled anew.
    """
    shape, roughness = view.shape, grid.roughness(view.shape)
    response = grid.response(psf, shape)
    passed, matched, x = grid.power(response), response.conj() * fft.rfft2(data), data
    for share in _COUPLINGS:
        slopes, coupling = grid.slopes(x), share * edge_cost / cartoon.first_cost
        slopes *= grid.squared(slopes) > edge_cost / coupling
        scene = matched + coupling * fft.rfft2(grid.slopes_adjoint(slopes))
        scene *= 1 / (passed + coupling * roughness)
        x = fft.irfft2(scene, shape)
    data = view.filled(fft.irfft2(scene * response, shape))
    slopes = grid.slopes(x)
    if cartoon.all_directions:
        slopes *= _rarity(slopes, view.known)
    strength = grid.squared(slopes) * view.known
    sample = strength[::3, ::3].ravel()
    rank = -1 - int(_STRONG_SHARE * view.known.mean() * sample.size)
    slopes *= strength > np.partition(sample, rank)[rank]
    edges = fft.rfft2(grid.slopes_adjoint(slopes)).conj() * (1 / (1 + view.power / _LOUD))
    curvature = np.maximum((edges * scene).real, 0)
    curvature += (_RIDGE + cartoon.smoothing * roughness) * curvature.mean()
    return grid.Normal(curvature, edges * fft.rfft2(data), shape), data


def _rarity(slopes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The factor for each slope that gives four directions the same power.

    An edge says nothing about the blur along it. Where most edges run one way, the PSF would
    otherwise grow along them.
    """
    direction = np.round(np.arctan2(*slopes) * (4 / np.pi)).astype(np.int8) % 4
    few = np.s_[..., ::3, ::3]
    strength = grid.squared(slopes[few]) * known[few]
    power = np.bincount(direction[few].ravel(), strength.ravel(), 4) + 1e-9
    return np.sqrt(np.minimum(power.mean() / power, _MOST_RARITY), dtype="f4").take(direction)


def improved(view: View, psf: np.ndarray, rounds: int, cartoon: Cartoon) -> np.ndarray:
    """Alternate between the cartoon for the PSF, and the PSF for the cartoon."""
    data = view.values
    pruning = float(np.interp(view.known.sum(), _SAMPLES, _PRUNING))
    for cost in np.geomspace(cartoon.first_cost, cartoon.last_cost, rounds).tolist():
        psf = kernels.compact(psf, grid.GROWTH)
        if len(psf) > min(view.shape) / 2:
            break
        normal, data = _normal_equations(view, psf, cost, data, cartoon)
        psf = grid.fitted_psf(normal, psf, pruning)
        psf = kernels.without_specks(psf)
    return kernels.compact(psf)
