"""A smooth path of a camera that turns as it drifts, fitted to the spectra of patches.

The angle grows evenly, and the shift follows a parabola. With five numbers for the whole picture,
the lines of one patch's scene cannot pass for its blur.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.blind import grid, spectral
from jaxconv.calibration.blind.pyramid import Window

_TIMES = (np.arange(28, dtype=np.float32) + 0.5) / 28 - 0.5
_REACH = 9.0  # Samples: the spread of the random tries, in each of the five numbers.
# More tries, chains and moves find the best path more often, and take longer.
_TRIES, _CHAINS, _MOVES = 300, 10, 70
_LEAST_TURN = 1.5  # Samples, at the furthest patch.
# Of the power. The zeros of a spectrum are filled to about this: in the rough fit, by the change of
# the blur within a patch too. With less, long paths lose to curled ones.
_ROUGH_FLOOR, _CLOSE_FLOOR = 0.025, 0.01
_FEWER = np.s_[..., ::2, :25]  # Of the frequencies. Neighbours say much the same.
# Gauss's points of a square of side 1. The mean of their blurs' power is that of the square.
_POINTS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / np.sqrt(12)

Misfit = Callable[[np.ndarray], float]


class Path(NamedTuple):
    turn: float  # In radians.
    drift: np.ndarray  # In samples, down and across.
    bend: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, radius: float) -> "Path":
        """Each of the five numbers moves an end of the PSF at this radius by about as much."""
        return cls(numbers[0] / radius, numbers[1:3], 2 * numbers[3:])

    def places(self, offsets: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How far each offset from the picture's middle has moved, at times from −½ to ½."""
        shifts = np.outer(times, self.drift) + np.outer(times**2 - 1 / 12, self.bend)
        tangents = np.stack([offsets[:, 1], -offsets[:, 0]], 1)
        return shifts[None] + self.turn * times[None, :, None] * tangents[:, None]


def fitted_paths(windows: list[Window], offsets: np.ndarray) -> list[Path]:
    """The best path and the one that bends the other way, which has the same spectra.

    There are none if it hardly turns. `offsets` are those of the windows' middles from the
    picture's.
    """
    spectra = _Spectra(windows)
    radius = float(np.linalg.norm(offsets, axis=1).max())
    rough = _walked(spectra.misfit(offsets[:, None], radius, _ROUGH_FLOOR, grain=False))
    if abs(rough[0][0]) < _LEAST_TURN:
        return []
    # With the scene's grain allowed for, only the zeros of the spectra count. That is accurate, but
    # has a false minimum at no blur, so it must start nearby.
    points = offsets[:, None] + len(windows[0].values) * _POINTS[None]
    close = spectra.misfit(points, radius, _CLOSE_FLOOR, grain=True)
    ends = [_polished(numbers, close) for numbers in rough[:3]]
    path = Path.of(min(ends, key=close), radius)
    return [path, path._replace(bend=-path.bend)]


class _Spectra:
    """The logarithm of each patch's power, and how far each frequency can be trusted."""

    def __init__(self, windows: list[Window]) -> None:
        measured = zip(*map(spectral.measured, windows), strict=True)
        amplitudes, trust = (np.stack(each)[_FEWER].reshape(len(windows), -1) for each in measured)
        self.target, self.weights = 2 * np.log(amplitudes + 1e-4), trust**2
        down, across = (f.astype(np.float32) for f in grid.frequencies((spectral.GRID,) * 2))
        self.down, self.across = down[::2, 0], across[0, :25]

    def of_scenes(self, grain: bool) -> np.ndarray:
        """What a patch's own scene may add: contrast and a fall with frequency, or a grain too."""
        down, across = self.down[:, None], self.across[None]
        frequency, angle = np.hypot(down, across), np.arctan2(down, across)
        terms = [np.ones_like(frequency), np.log(frequency + 1 / spectral.GRID)]
        if grain:
            terms += [frequency**2, *(f(k * angle) for k in (2, 4) for f in (np.cos, np.sin))]
        return np.stack(terms).reshape(len(terms), -1).astype(np.float32)

    def misfit(self, points: np.ndarray, radius: float, floor: float, grain: bool) -> Misfit:
        """Of a path's five numbers. Each patch has the mean power of the blurs at its `points`."""
        terms = self.of_scenes(grain)
        weighted = self.weights[:, None] * terms[None]
        ridge = 1e-3 * np.eye(len(terms), dtype=np.float32)[None]
        least_squares = np.linalg.solve(weighted @ terms.T + ridge, weighted)

        def misfit(numbers: np.ndarray) -> float:
            places = (
                Path.of(numbers, radius).places(points.reshape(-1, 2), _TIMES).astype(np.float32)
            )
            rows = _waves(self.down[None, :, None] * places[:, None, :, 0])
            columns = _waves(places[:, :, None, 1] * self.across[None, None])
            power = grid.power(rows @ columns).reshape(*points.shape[:2], -1).mean(1)
            errors = self.target - np.log(power / len(_TIMES) ** 2 + floor)
            errors -= (least_squares @ errors[..., None])[..., 0] @ terms
            return float((self.weights * np.sqrt(errors**2 + 0.25)).sum())

        return misfit


def _walked(misfit: Misfit) -> list[np.ndarray]:
    """The ends of random walks downhill from the best of many tries, the lowest first."""
    rng = np.random.default_rng(0)
    tries = rng.normal(size=(_TRIES, 5)) * rng.uniform(0.3, 1.5, (_TRIES, 1)) * _REACH
    ends = []
    for numbers in sorted(tries, key=misfit)[:_CHAINS]:
        least = misfit(numbers)
        for step in np.geomspace(_REACH / 2.5, 0.3, _MOVES):
            if (moved := misfit(tried := numbers + step * rng.normal(size=5))) < least:
                least, numbers = moved, tried
        ends.append(numbers)
    return sorted(ends, key=misfit)


def _polished(numbers: np.ndarray, misfit: Misfit) -> np.ndarray:
    """Towards the nearest minimum, by Nelder and Mead."""
    from scipy import optimize

    simplex = numbers[None] + np.vstack([np.zeros(5), 2 * np.sign(numbers[0]) * np.eye(5)])
    options = {"initial_simplex": simplex, "xatol": 0.15, "fatol": np.inf, "maxfev": 110}
    return optimize.minimize(misfit, numbers, method="Nelder-Mead", options=options).x


def _waves(cycles: np.ndarray) -> np.ndarray:
    return np.cos(2 * np.pi * cycles) + 1j * np.sin(2 * np.pi * cycles)
