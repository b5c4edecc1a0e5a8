"""Estimates of noise and of background that bright sources and outliers do not move.

They run on the host, and know nothing of the blur. Once the PSF is known, `restore/recording`
measures what they cannot: how the noise grows with the light, and how it varies with frequency.
"""

from typing import NamedTuple

import numpy as np

MAD_TO_STD = 1.4826  # A normal distribution's standard deviation, over its median deviation.
# Samples this many standard deviations above a background are sources. Less biases it low, and
# more lets faint sources in.
_CLIPPING = 2.5
_CLIPPING_ROUNDS = 12


def robust_std(values: np.ndarray) -> float:
    """The standard deviation of the bulk of the values, from their median absolute deviation.

    Whole counts that are mostly equal have none, and are judged by their 95% quantile.
    """
    if not values.size:
        return 0.0
    distance = np.abs(values - np.median(values))
    return float(MAD_TO_STD * np.median(distance) or np.quantile(distance, 0.95) / 1.96)


def white_noise_std(
    data: np.ndarray,
    usable: np.ndarray | bool = True,
    rank: int = 2,
    variance: np.ndarray | None = None,
) -> float:
    """The standard deviation of white noise, from second differences along the last `rank` axes.

    Few scenes have much of those. Texture raises the estimate, and correlated noise lowers it.
    With each sample's relative `variance`, it is the standard deviation where that is 1.
    """
    finest = np.where(usable, data, np.nan)
    for axis in range(-rank, 0):
        finest = np.diff(finest, 2, axis) / 6**0.5
        if variance is not None:
            line = np.moveaxis(variance, axis, 0)
            variance = np.moveaxis(line[:-2] + 4 * line[1:-1] + line[2:], 0, axis) / 6
    finest = finest if variance is None else finest / np.sqrt(variance)
    return robust_std(finest[np.isfinite(finest)])


class Background(NamedTuple):
    coefficients: np.ndarray  # Of the design's columns.
    inliers: np.ndarray  # True for the values that lie on it or below it.


def fit_background(design: np.ndarray, values: np.ndarray) -> Background:
    """The surface `design @ coefficients` that most values lie on, by one-sided sigma clipping.

    Sources only add light, so the scatter is measured below the surface, and only values above it
    are clipped. A design of one column of ones gives a level.
    """
    inliers = values <= np.quantile(values, 0.9)
    for _ in range(_CLIPPING_ROUNDS):
        coefficients = np.linalg.lstsq(design[inliers], values[inliers])[0]
        residual = values - design @ coefficients
        middle = np.median(residual[inliers])
        scatter = MAD_TO_STD * np.median(middle - residual[inliers & (residual <= middle)])
        inliers, before = residual <= middle + _CLIPPING * scatter, inliers
        if np.array_equal(inliers, before):
            break
    return Background(coefficients, inliers)


class PowerFit(NamedTuple):
    amounts: np.ndarray  # Of each component, for each model.
    costs: np.ndarray  # Each model's negative log likelihood, which is 0 if it fits exactly.


def fit_powers(components: np.ndarray, powers: np.ndarray, weights: np.ndarray) -> PowerFit:
    """Fit measured powers or variances as a sum of components, by Whittle's likelihood.

    `components` has axes for the model, the component and the measurement. `weights` are the
    inverse variances of the powers' logarithms. Powers far above the fit count as outliers.
    """
    amounts = 1 / np.maximum((components / powers).max(2), 1e-300) * components.any(2)
    for _ in range(150):  # Multiplicative updates keep the amounts positive.
        fit = np.einsum("mc,mcp->mp", amounts, components)
        slopes, clipped = components * (weights / fit)[:, None], np.minimum(powers / fit, 4)
        amounts *= np.einsum("mcp,mp->mc", slopes, clipped) / (slopes.sum(2) + 1e-300)
    ratio = powers / fit
    misfit = clipped * (1 + np.log(ratio / clipped)) - np.log(ratio) - 1
    return PowerFit(amounts, misfit @ weights)
