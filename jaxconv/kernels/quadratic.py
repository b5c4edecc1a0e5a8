"""The quadratic boundary (Donatelli, "Fast transforms for high order boundary conditions").

Its basis is the cosines of the n − 2 inner samples, and two more functions that take up the slopes
at the ends. In the paper those are parabolas. But a blur raises a parabola by the PSF's variance,
so it is no eigenvector. Here they are a sine and a cosine with a quarter period over the frame,
which are. At a distance t from the edge, the two rules' slope terms differ by 0.4 (t / n)².
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import along
from jaxconv.core.errors import InputError


def _slow_frequency(n: int) -> float:
    """Halfway between the first two cosines, where the basis is furthest from singular."""
    return np.pi / (2 * (n - 2))


def extend(x: Array, before: int, after: int) -> Array:
    """x(½ − t) = x(½ + t) − (x₁ − x₀) · sin(ωt) / sin(ω/2), where the last factor is about 2t."""
    n = x.shape[-1]
    if n < max(before, after, 1) + 2:
        raise InputError(
            f"The quadratic boundary cannot add {max(before, after)} samples to {n}. "
            "Use a smaller PSF, or the antireflective boundary."
        )

    def beyond(line: Array, count: int) -> Array:
        slow, distances = _slow_frequency(n), np.arange(count) + 1.5
        tilt = along(np.sin(slow * distances) / np.sin(slow / 2), -1, line)
        return line[..., 2 : 2 + count] - (line[..., 1:2] - line[..., :1]) * tilt

    return jnp.concatenate([beyond(x, before)[..., ::-1], x, beyond(x[..., ::-1], after)], -1)


def basis(n: int) -> tuple[np.ndarray, np.ndarray]:
    slow, places = _slow_frequency(n), np.arange(n) - 0.5
    frequencies = np.pi * np.arange(n - 2) / (n - 2)
    waves = np.column_stack(
        [np.cos(np.outer(places, frequencies)), np.cos(slow * places), np.sin(slow * places)]
    )
    return waves / np.linalg.norm(waves[1:-1], axis=0), np.r_[frequencies, slow, slow]
