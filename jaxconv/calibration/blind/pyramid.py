"""The picture at coarser and coarser scales, and the windows of it that the search looks at."""

import copy
import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from jaxconv.calibration.blind import flaws, kernels, streaks
from jaxconv.calibration.blind.grid import (
    local_mean,
    power,
    roughness,
    slopes,
    slopes_adjoint,
    squared,
)
from jaxconv.core.errors import InputError
from jaxconv.core.robust import white_noise_std

STEP = 2**0.5  # From one level to the next.
LEAST_SIDE = 48
_COARSEST_SIDE = 43
# A window's side, in samples of its level, and in widths of the PSF. Time grows with its area.
_SIDES, _PSF_WIDTHS = (224, 320, 448, 608), 6
_MOSTLY_CLIPPED = 0.35  # With more than this share clipped, as on white paper, it must be used.
_STRUCTURE = 1.5  # How far coarse detail must stand over what the noise alone would give.
_BLOCK = 16
# Noise over the RMS slope, of which it can be a half at most. Past this, guesses cannot be told
# apart, and a level adds less to a PSF than the wider window of the level above.
_MOSTLY_NOISE = 0.44

Place = tuple[float, float]  # A row and a column of the picture.


def level_for(length: float, most: float) -> int:
    """The finest level at which this many of the picture's samples are at most so many."""
    return max(int(np.ceil(np.log(length / most) / np.log(STEP))), 0)


class Window(NamedTuple):
    """A part of one level."""

    values: np.ndarray
    known: np.ndarray
    noise: float  # Its standard deviation.


class View(NamedTuple):
    """A window on a periodic grid, with slopes whose RMS is 1."""

    values: np.ndarray  # Where they are not known, a smooth first guess.
    known: np.ndarray
    scored: np.ndarray  # Known, and clear of the frame, past which the scene is slow to settle.
    noise: float
    unit: float  # What a value of 1 typically is in the pyramid's picture.
    known_slopes: np.ndarray  # 1 where both of a slope's samples are known, and else 0.
    power: np.ndarray  # The spectrum of the known slopes. Its mean is about 1.

    @classmethod
    def of(cls, window: Window, margin: int, even: bool = True) -> "View":
        """`margin` samples are added for the scene past the frame.

        A PSF's error, a wrong tone curve and JPEG all leave a misfit that grows with the local
        contrast. `even` divides the slopes by that, so that a few bright things do not decide.
        """
        picture, usable, noise = window
        reach = min(picture.shape) / 12
        for axis in (0, 1):  # Fade from each end of the picture into the opposite one.
            gap = fft.next_fast_len(picture.shape[axis] + margin, real=True) - picture.shape[axis]
            fade = np.expand_dims(np.linspace(0, 1, gap + 2, dtype=np.float32)[1:-1], 1 - axis)
            bridge = (1 - fade) * picture.take([-1], axis) + fade * picture.take([0], axis)
            picture = np.concatenate([picture, bridge], axis)
        shape = picture.shape
        known = np.pad(usable, [(0, m - n) for m, n in zip(shape, usable.shape, strict=True)])
        both = slopes(picture)
        contrast = np.abs(local_mean(squared(both) * known, reach))
        contrast /= local_mean(known.astype(np.float32), reach) + 1e-3
        floor = np.median(contrast[known]) / 4 + 16 * noise**2 + 1e-3 * contrast.mean() + 1e-12
        weights = (contrast + np.float32(floor)) ** -0.5
        weights = weights if even else np.ones_like(weights)
        weights = np.where(known, weights, np.minimum(weights, np.median(weights[known])))
        both, gain = both * weights[None], float(np.sqrt(np.mean(weights[known] ** 2)))
        picture = fft.irfft2(fft.rfft2(slopes_adjoint(both)) / (roughness(shape) + 1e-7), shape)
        slope = max(float(np.sqrt(squared(both)[known].mean())), 1e-6)
        rim, scored = min(margin // 4, min(usable.shape) // 8), np.zeros_like(known)
        inner = tuple(slice(rim, n - rim) for n in usable.shape)
        scored[inner] = known[inner]
        values, scored = (picture - picture.mean()) / slope, scored if scored.any() else known
        pairs = np.array([known & np.roll(known, -1, axis) for axis in (0, 1)], np.float32)
        spectrum = power(fft.rfft2(both * pairs)).sum(0) / np.float32(slope**2 * known.sum())
        spectrum = ndimage.gaussian_filter(spectrum, 1, mode=("wrap", "mirror"), radius=2)
        return cls(values, known, scored, noise * gain / slope, slope / gain, pairs, spectrum)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def filled(self, blurred: np.ndarray) -> np.ndarray:
        """The data, continued by the model where there is none. That makes the misfit zero."""
        return np.where(self.known, self.values, blurred)


class Pyramid:
    """Level n is the mean of the colour planes, reduced STEPⁿ times, with a spread of 1."""

    def __init__(self, planes: np.ndarray, usable: np.ndarray) -> None:
        if min(usable.shape) < LEAST_SIDE or usable.sum() < LEAST_SIDE**2 / 2:
            raise InputError(
                f"The picture ({'×'.join(map(str, usable.shape))}) is too small to show its blur: "
                f"that takes {LEAST_SIDE}×{LEAST_SIDE} usable samples. Give a PSF (--psf)."
            )
        self.frame = usable.shape
        grey = flaws.inpainted(planes.mean(0), usable)
        self.box = flaws.inside_bars(grey, LEAST_SIDE)
        planes, grey, usable = (a[(..., *self.box)] for a in (planes, grey, usable))
        if not usable.any():
            raise InputError("Every sample inside the picture's rim is masked. Give a PSF (--psf).")
        self.rms, self.scale = float(np.sqrt(np.mean(grey**2))), float(grey.std())
        if self.scale <= 1e-7 * self.rms or self.scale == 0:
            raise InputError(
                "The picture is flat, so it says nothing about its blur. Give a PSF (--psf)."
            )
        grey = ((grey - grey.mean()) / self.scale).astype(np.float32)
        _check_structure(grey, usable)
        # A drawing's edges would pass for noise, and its brightest colour for lamps.
        self._is_drawn = np.mean(grey[2:] == grey[:-2]) > 0.7 and len(np.unique(grey)) <= 16
        usable = usable & ~flaws.spikes(grey) & ~flaws.filled_corners(grey)
        thin = streaks.thin_light(flaws.inpainted(grey, usable))
        self.trails = streaks.trails(thin, min(grey.shape) / 3)
        clipped = usable & flaws.clipped(np.where(usable[None], planes, planes[:, usable].min()))
        self.has_lamps = bool(clipped.any()) and not self._is_drawn
        if self.has_lamps:
            lamps = clipped | streaks.skirts(thin, clipped)
            for spoiled in ndimage.maximum_filter(lamps, 7), ndimage.maximum_filter(clipped, 3):
                if spoiled.mean() < _MOSTLY_CLIPPED:
                    usable = usable & ~spoiled
                    break
        self.picture, self.usable = flaws.inpainted(grey, usable), usable
        self._blocks = flaws.block_noise(self.picture, usable)
        self.middle, self.one_sidedness = self._most_useful()
        self._views: dict[tuple, View] = {}

    def within(self, part: np.ndarray) -> "Pyramid":
        """The same, with only this part of the picture known."""
        other = copy.copy(self)
        other.usable, other._views = self.usable & part, {}
        other.middle, other.one_sidedness = other._most_useful()
        return other

    @property
    def coarsest(self) -> int:
        levels = np.log(min(self.picture.shape) / _COARSEST_SIDE) / np.log(STEP)
        return max(int(levels), 0)

    @property
    def finest(self) -> int:
        """The finest level that has more than noise to add."""
        levels = range(self.coarsest)
        return next((n for n in levels if self.view(n).noise < _MOSTLY_NOISE), self.coarsest)

    def widest(self, level: int) -> float:
        """The extent of the widest PSF that the picture can show, in this level's samples."""
        return self.side(level) / 3

    def side(self, level: int) -> float:
        """The picture's shorter side at this level."""
        return min(self.picture.shape) / STEP**level

    def view(self, level: int, psf_extent: float = 0, even: bool = True, side: int = 0) -> View:
        """The most useful window, large enough for a PSF of this extent, and of about this side."""
        side = next((n for n in _SIDES if n >= max(side, _PSF_WIDTHS * psf_extent)), _SIDES[-1])
        key = level, side, 16 * int(psf_extent / 16 + 1.5), even
        if key not in self._views:
            self._views[key] = View.of(self.cut(level, side), *key[2:])
        return self._views[key]

    def cut(self, level: int, side: int, middle: Place | None = None) -> Window:
        """A window of at most this side, around the most useful place or the given one."""
        reduction, starts, matrices = STEP**level, [], []
        for n, at in zip(self.picture.shape, middle or self.middle, strict=True):
            count = min(int(n / reduction), side)
            starts.append(int(np.clip(at - count * reduction / 2, 0, n - count * reduction)))
            matrices.append(_reducing(count, reduction))
        box = tuple(slice(at, at + m.shape[1]) for at, m in zip(starts, matrices, strict=True))
        part, usable = self.picture[box], self.usable[box].astype(np.float32)
        if level:
            part, usable = (matrices[0] @ a @ matrices[1].T for a in (part, usable))
        known = usable > 0.7
        known = known if known.mean() >= 0.1 else np.ones_like(known)
        noise = max(white_noise_std(part, known), self._blocks / reduction)
        return Window(part, known, 0.0 if self._is_drawn else noise)

    def _most_useful(self) -> tuple[Place, float]:
        """The middle of the window with the most edges in all directions, and how much stronger
        the picture's edges are in one direction than across it."""
        smooth = ndimage.uniform_filter(self.picture, 4)[::2, ::2]
        down, across = (slope * self.usable[::2, ::2] for slope in np.gradient(smooth))
        half = _BLOCK // 2
        rows, columns = (n // half for n in smooth.shape)
        tensor = np.stack([down**2, across**2, down * across])[:, : rows * half, : columns * half]
        tensor = tensor.reshape(3, rows, half, columns, half).sum((2, 4), dtype=float)
        vertical, horizontal, mixed = tensor.sum((1, 2))
        weak, strong = np.linalg.eigvalsh([[vertical, mixed], [mixed, horizontal]])
        tensor /= np.sqrt(tensor[:1] + tensor[1:2] + 1e-30)  # Many edges count for more than one.
        tensor = ndimage.gaussian_filter(
            tensor, (0, *[_SIDES[1] / _BLOCK / 4] * 2), mode="constant"
        )
        row, column = divmod(int((tensor[0] * tensor[1] - tensor[2] ** 2).argmax()), columns)
        middle = (row + 0.5) * _BLOCK, (column + 0.5) * _BLOCK
        return middle, float(strong / max(weak, 1e-9 * strong, 1e-30))


def _check_structure(picture: np.ndarray, usable: np.ndarray) -> None:
    def coarse_detail(x: np.ndarray) -> np.ndarray:
        return local_mean(x, 1) - local_mean(x, 4)

    inner = np.s_[10:-10, 10:-10]
    detail = coarse_detail(picture)[inner][usable[inner]]
    of_noise = white_noise_std(picture, usable) * np.linalg.norm(coarse_detail(np.pad([[1.0]], 9)))
    if not detail.size or detail.std() < max(_STRUCTURE * of_noise, 1e-4):
        raise InputError(
            "The picture shows no edges that stand out of its noise, so it says nothing about "
            "its blur. Give a PSF (--psf)."
        )


@functools.lru_cache(maxsize=4)
def _reducing(count: int, reduction: float) -> np.ndarray:
    """The matrix that reduces a line to `count` samples, with a cubic against aliasing."""
    source, target = np.arange(int(count * reduction)) + 0.5, np.arange(count) + 0.5
    weights = kernels.cubic(source[None] / reduction - target[:, None])
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)
