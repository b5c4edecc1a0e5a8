"""Random draws that the rest of the corpus shares."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy import ndimage

Random = np.random.Generator
T = TypeVar("T")


def log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng: Random, odds: Mapping[T, float]) -> T:
    shares = np.array(list(odds.values()), float)
    return list(odds)[rng.choice(len(shares), p=shares / shares.sum())]


def smooth_field(rng: Random, shape: Sequence[int], width: float | Sequence[float]) -> np.ndarray:
    """White noise under a Gaussian filter of this width, with a deviation of 1."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return (field - field.mean()) / (field.std() or 1)
