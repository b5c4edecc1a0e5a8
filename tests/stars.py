"""Gaussian stars at any place between the samples, integrated over each pixel."""

import numpy as np
from scipy import special


def pixelated_star(place, sigma, side):
    edges = np.arange(side + 1) - 0.5
    return np.outer(*(np.diff(special.ndtr((edges - centre) / sigma)) for centre in place))


def undersampled_stars(rng, sigma, count, side=96):
    places, fluxes = rng.uniform(8, side - 8, (count, 2)), 10 ** rng.uniform(2.5, 5, count)
    return sum(f * pixelated_star(at, sigma, side) for at, f in zip(places, fluxes, strict=True))
