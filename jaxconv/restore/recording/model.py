"""How the data was recorded, and the way from stored values to light and back.

    stored = clip(tone(blurred scene + background + noise)), but for fills and spikes

One model serves all the tiles of a restoration, and each step of it is local.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.restore.recording.background import Surface
from jaxconv.restore.recording.correlation import JPEG_BLOCK
from jaxconv.restore.recording.defects import inpainted
from jaxconv.restore.recording.glow import find_glow
from jaxconv.restore.recording.noise import NoiseCurve, local_level
from jaxconv.restore.recording.spikes import Spikes
from jaxconv.restore.recording.stack import Item, Raw, Window
from jaxconv.restore.recording.tone import Tone

_JPEG_NOISE = 1.2  # At least, in stored steps. The frequencies that it drops show none of it.
_JPEG_SMEAR = 15 / 255  # How far compression lowers clipped samples, as a share of the clip level.


class Finding(NamedTuple):
    """One thing that `deblur` learned about the data, or was told."""

    value: Any
    reason: str


class Exposure(NamedTuple):
    """One of several that are solved jointly. Its light is factor · the first one's + offset."""

    factor: float = 1.0
    offset: float = 0.0
    weight: float = 1.0


class Piece(NamedTuple):
    """One window as a solver sees it."""

    light: np.ndarray  # Above the background, over the scale. Gaps are filled in smoothly.
    weights: np.ndarray  # Zero at samples that hold no measurement.
    variance: np.ndarray | None = None  # The part that follows the light, about 1 on average.
    clipped: np.ndarray | None = None  # True where the light was at least `light`.

    @property
    def precision(self) -> np.ndarray:
        """The noise's inverse variance, relative to its typical value."""
        return self.weights if self.variance is None else self.weights / self.variance

    @property
    def is_weighted(self) -> bool:
        """Whether the weights are more than a mask."""
        return bool(((self.weights != 0) & (self.weights != 1)).any())

    @property
    def measured(self) -> np.ndarray:
        return self.weights > 0 if self.clipped is None else (self.weights > 0) & ~self.clipped


def stacked(pieces: Sequence[Piece]) -> Piece:
    """Along a new first axis, unless there is only one."""
    if len(pieces) == 1:
        return pieces[0]
    fields: Any = zip(*pieces, strict=True)
    return Piece._make(None if parts[0] is None else np.stack(parts) for parts in fields)


def _grown(mask: np.ndarray, reach: int) -> np.ndarray:
    from scipy import ndimage

    return ndimage.maximum_filter(mask, 2 * reach + 1) if mask.any() else mask


@dataclasses.dataclass(frozen=True)
class Model:
    """Each default leaves the data as it is. The inspection fills them in, from the top down."""

    fills: tuple[float, ...] = ()
    spikes: Spikes | None = None
    tone: Tone | None = None
    sign: int = 1  # Under −1, "light" is what absorption lines take from their continuum.
    clip: float | None = None  # In stored units.
    ignores_clipped: bool = False  # For a method that cannot take "at least this".
    jpeg: bool = False
    backgrounds: Mapping[Item, Surface] = dataclasses.field(default_factory=dict)  # In light.
    glow_width: Shape | None = None  # With it, an uneven glow on those is background too.
    scale: float = 1.0
    noise: NoiseCurve | None = None  # Of the light above `backgrounds`, over the scale.
    typical_variance: float = 1.0
    mean_weight: float = 1.0
    exposures: tuple[Exposure, ...] = ()  # By the first index of an item.

    @property
    def compression_noise(self) -> float:
        """The least noise that compression can have left in a piece."""
        if not self.jpeg:
            return 0.0
        if self.tone and not (self.noise and self.noise.gain):  # The variance is the slope squared.
            return _JPEG_NOISE * self.typical_variance**0.5 / self.tone.white / self.scale
        return _JPEG_NOISE / (self.tone.white if self.tone else 1) / self.scale

    def empty(self, raw: Raw) -> np.ndarray:
        return np.isin(raw.values, np.array(self.fills, raw.values.dtype))

    def covered(self, raw: Raw) -> np.ndarray:
        """The usable samples that are no fill, nor on its rim, which resampling mixes with it."""
        return raw.usable & ~_grown(self.empty(raw), 1) if self.fills else raw.usable

    def usable(self, raw: Raw) -> np.ndarray:
        covered = self.covered(raw)
        return covered & ~self.spikes.find(raw.values, covered) if self.spikes else covered

    def clipped(self, raw: Raw) -> np.ndarray | None:
        if self.clip is None:
            return None
        full = raw.values >= self.clip
        if not self.jpeg:
            return full
        return _grown(full, JPEG_BLOCK // 2) & (raw.values >= self.clip * (1 - _JPEG_SMEAR))

    def light(self, stored: np.ndarray) -> np.ndarray:
        return self.tone.decode(stored) if self.tone else self.sign * stored

    def background(self, raw: Raw, item: Item, window: Window) -> np.ndarray:
        sky = self._sky(raw, item, window)
        if self.glow_width is None:
            return sky
        above = inpainted(self.light(raw.values) - sky, self.usable(raw))
        return sky + find_glow(above, self.glow_width).floor

    def _sky(self, raw: Raw, item: Item, window: Window) -> np.ndarray:
        if raw.background is not None:
            return self.light(raw.background)
        level = self.backgrounds[item].on(window) if item in self.backgrounds else 0
        return np.asarray(level, raw.values.dtype)

    def piece(self, raw: Raw, item: Item, window: Window, dtype: np.dtype) -> Piece:
        usable, background = self.usable(raw), self.background(raw, item, window)
        clipped = self.clipped(raw)
        if clipped is not None and self.ignores_clipped:
            usable = usable & ~clipped
        light = self.light(raw.values if usable.all() else np.where(usable, raw.values, 0))
        light = inpainted(np.where(usable, light - background, 0) / self.scale, usable).astype(
            dtype
        )
        weights, variance = usable.astype(dtype), None
        if self.noise and self.noise.gain:
            glow = (
                (background - self._sky(raw, item, window)) / self.scale if self.glow_width else 0
            )
            variance = self.noise.variance(local_level(light, light.ndim) + glow)
        elif self.tone:  # The noise of a picture is about even in its stored values.
            level = local_level(light, light.ndim) * self.scale + background
            variance = self.tone.slope(level) ** 2
        if variance is not None:
            variance = (variance / self.typical_variance).astype(dtype)
        if raw.weights is not None:
            weights *= raw.weights / self.mean_weight * (1 if variance is None else variance)
        if self.exposures:
            factor, offset, weight = self.exposures[item[0]]
            light, weights = (light - offset) / factor, weights * weight
        return Piece(light, weights, variance, None if clipped is None else clipped & usable)

    def stored(self, light: np.ndarray, raw: Raw, item: Item, background: np.ndarray) -> np.ndarray:
        """The inverse of `piece`, unclipped. A fill stays, unless other exposures may cover it."""
        factor, offset, _ = self.exposures[item[0]] if self.exposures else Exposure()
        light = light.astype(raw.values.dtype) * (factor * self.scale)
        light += background + offset * self.scale
        stored = self.tone.encode(light) if self.tone else self.sign * light
        keeps_fills = self.fills and not self.exposures
        return np.where(self.empty(raw), raw.values, stored) if keeps_fills else stored
