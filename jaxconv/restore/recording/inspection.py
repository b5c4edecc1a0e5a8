"""Work out how the data was recorded, from the data and from what its file declares.

It reads all the data twice, for its coverage and for its statistics. The rest is judged on a few
windows.

The tests compare differences with each other, so the data's units and offset do not matter:

    a fill        zero or an extreme value fills an area exactly, and ends in a cliff
    a hot pixel   a sample, a short track or a column stands 12 σ or more out, and has no wings
    a clip level  the file declares it, integers reach 2ᵏ − 1, or noisy samples pile up at the top
    a tone curve  the file declares it, and the PSF fits no worse through it. Or the PSF fits an
                  8-bit or colour picture better through sRGB
    a background  most of the data lies on one surface, and the rest above it. The surface is a
                  quadratic, a constant in a volume, or a continuum above absorption lines
    a glow        compact sources or lines stand on what is wider than 3.5 widths of the PSF, or 16
                  in a signal
    a gain        the local variance grows with the local mean
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError
from jaxconv.core.robust import white_noise_std
from jaxconv.files.dataset import Dataset, is_from_a_camera, is_from_an_instrument
from jaxconv.files.metadata import Recording
from jaxconv.restore.recording.background import Skies, Sky, Surface, wings_over_sky
from jaxconv.restore.recording.coverage import Place, find_coverage
from jaxconv.restore.recording.defects import inpainted
from jaxconv.restore.recording.glow import glow_width, has_glow
from jaxconv.restore.recording.model import Finding, Model, Piece
from jaxconv.restore.recording.noise import NoiseCurve, measure_noise
from jaxconv.restore.recording.overrides import OFF, Overrides
from jaxconv.restore.recording.periodicity import wraps_around
from jaxconv.restore.recording.spikes import Spikes
from jaxconv.restore.recording.stack import Item, Stack, host_dtype
from jaxconv.restore.recording.statistics import Statistics, gather_statistics
from jaxconv.restore.recording.tone import Tone, misfit_ratio

# The ratio of misfits that overrules what a file declares, or does not declare, of a tone curve.
# Through a curve, most pictures that a camera encoded fit 1 to 10 times better, and those blurred
# in their stored values 1 to 15 times worse.
_TONE_MARGIN = 1.15
_LEAST_SIDE = 32  # Of a picture that the test can judge.
_PILE_UP = 5  # How many times as often as the next value a clip level must occur.
_HEADROOM = 30  # Ranges of the data that are left between it and zero when a pedestal is removed.


class Hints(NamedTuple):
    """What is known of the data before it is looked at."""

    overrides: Overrides = Overrides()
    declared: Recording = Recording()
    colour_position: int | None = None  # Of the colour, in the index of an item.
    wants_sky: bool = True  # Whether the method can keep the scene above a background.
    from_instrument: bool = False  # Whether its file says that it is a measurement.
    wants_gain: bool = True  # Whether anything uses how the noise grows with the light.
    wants_periodicity: bool = True  # Whether the boundary or the parameter is still to be chosen.
    may_be_photograph: bool = True  # False for a file with no sign of a camera.

    def about(self, source: Dataset) -> "Hints":
        """With what a file declares."""
        return self._replace(
            declared=source.recording,
            from_instrument=is_from_an_instrument(source),
            may_be_photograph=is_from_a_camera(source),
        )

    @property
    def tone(self) -> str | float | None:
        """What the file declares. Cameras write JPEG in sRGB, whether they say so or not."""
        return self.declared.tone or ("srgb" if self.declared.jpeg else None)


@dataclasses.dataclass(frozen=True)
class Inspection:
    """The model, and the windows that stand for the whole in all further choices."""

    model: Model
    findings: dict[str, Finding]
    places: list[Place]
    pieces: list[Piece]
    periodic: bool  # Whether it is smooth across its opposite edges.
    has_sky: bool  # Whether the scene stands on the model's background.
    never_negative: bool  # Whether every stored value is at least zero.
    on_empty_ground: bool  # Whether it hardly dips under a background, modelled or not.


def inspect(stack: Stack, items: Sequence[Item], psf: np.ndarray, hints: Hints) -> Inspection:
    inspector = _Inspector(stack, items, psf, hints)
    stats = inspector.find_defects()
    inspector.find_clip(stats)
    inspector.find_tone(stats)
    has_sky = inspector.find_background(stats)
    inspector.find_noise()
    model, places = inspector.model, inspector.places
    seen = {item for item, _ in places}
    periodic = hints.wants_periodicity and all(wraps_around(stack, model, item) for item in seen)
    pieces, findings = inspector.pieces(), inspector.findings
    is_given = isinstance(hints.overrides.background, float) or stack.arrays.background is not None
    empty = is_given or bool(model.glow_width) or _mostly(stats.skies, lambda sky: sky.is_empty)
    return Inspection(model, findings, places, pieces, periodic, has_sky, stats.low >= 0, empty)


def clipped_share(pieces: Sequence[Piece]) -> float:
    return float(np.mean([0 if p.clipped is None else p.clipped.mean() for p in pieces]))


def _mostly(skies: Skies, holds: Callable[[Sky], bool]) -> bool:
    """Whether this holds for the backgrounds of most items that show anything."""
    verdicts = [holds(sky) for sky in skies.values() if sky and (sky.height or sky.depth)]
    return bool(verdicts and np.mean(verdicts) > 0.5)


def _clear_share(skies: Skies) -> float:
    """How much of the data lies on these backgrounds. 0 unless the scene stands on them."""
    if not _mostly(skies, lambda sky: sky.is_clear):
        return 0.0
    return float(np.mean([sky.share for sky in skies.values() if sky]))


class _Inspector:
    """Each step adds to the model and to the findings, and relies on the steps before it."""

    def __init__(self, stack: Stack, items: Sequence[Item], psf: np.ndarray, hints: Hints) -> None:
        self.stack, self.items, self.psf, self.hints = stack, items, psf, hints
        self.given, self.declared = hints.overrides, hints.declared
        fill = self.given.no_data
        fills = None if fill is None else [] if isinstance(fill, str) else [fill]
        with np.errstate(over="ignore"):
            if fills and np.isinf(np.array(fill, host_dtype(stack.arrays.data.dtype))):
                raise InputError(f"no_data={fill:g} does not fit in the data's type. Lower it.")
        coverage = find_coverage(stack, items, psf.shape, fills)
        self.places, self.raws = coverage.places, [stack.load(*place) for place in coverage.places]
        self.values = np.stack([raw.values for raw in self.raws])
        self.model = Model(
            coverage.fills, jpeg=self.declared.jpeg, mean_weight=coverage.mean_weight
        )
        self.findings: dict[str, Finding] = {}
        self.noise_std = 0.0  # The noise of the stored values, were it white.
        self.glow_width: Shape | None = None  # It joins the model once the noise is measured.

    def note(self, name: str, value: Any, reason: str, **fields: Any) -> None:
        self.findings[name] = Finding(value, reason)
        self.model = dataclasses.replace(self.model, **fields)

    def pieces(self) -> list[Piece]:
        pairs = zip(self.raws, self.places, strict=True)
        return [self.model.piece(raw, *place, self.stack.dtype) for raw, place in pairs]

    def find_defects(self) -> Statistics:
        covered = np.stack(list(map(self.model.covered, self.raws)))
        self.noise_std = white_noise_std(self.values, covered, min(self.psf.ndim, 2))
        # Compression spreads a spike over its block, and makes small ones of its own.
        if self.given.hot_pixels or (self.given.hot_pixels is None and not self.declared.jpeg):
            spikes = Spikes.calibrated(self.psf, self.values[covered], self.noise_std)
            self.model = dataclasses.replace(self.model, spikes=spikes)
        stats = gather_statistics(self.stack, self.items, self.model, self.noise_std)
        if stats.low > stats.high:
            raise InputError("No sample holds a measurement. Switch no_data off (--no-data off).")
        if stats.fills:
            values = ", ".join(f"{value:g}" for value in self.model.fills)
            why = "as given" if self.given.no_data is not None else "a flat area ends in a cliff"
            self.note("no_data", self.model.fills, f"{stats.fills} samples of {values}: {why}")
        if stats.spikes:
            why = f"{stats.spikes} filled in, as they stand far out and have no wings"
            self.note("hot_pixels", int(stats.spikes), why)
        else:
            self.model = dataclasses.replace(self.model, spikes=None)
        return stats

    def find_clip(self, stats: Statistics) -> None:
        given, declared, top = self.given.saturation, self.declared.saturation, stats.high
        count, runner_up = stats.top_counts
        whole_numbers = self.stack.arrays.data.dtype.kind in "iu"
        if isinstance(given, str) or stats.low == top:
            return
        if given is not None:
            if stats.low >= given:
                raise InputError(
                    f"Every sample is at or above the saturation, {given:g}. Raise it."
                )
            level, why = given, "as given"
        elif declared is not None and stats.low < declared <= top:
            level, why = declared, "as the file declares"
        elif whole_numbers and top >= 255 and math.log2(top + 1).is_integer():
            level, why = top - self.declared.jpeg, "the data reaches its full scale"
        elif count >= _PILE_UP * runner_up and self._is_noisy(stats, whole_numbers):
            level, why = top, f"{count} samples share the top value, in spite of the noise"
        else:
            return
        if level <= top:
            self.note("saturation", level, f"{level:g} means at least that much: {why}", clip=level)

    def _is_noisy(self, stats: Statistics, whole_numbers: bool) -> bool:
        """Without noise, a plateau at the top may well be the scene's own."""
        span = stats.high - stats.low
        usable = np.stack(list(map(self.model.usable, self.raws)))
        below = usable & (self.values < stats.high)
        curve = measure_noise(np.where(usable, self.values - stats.low, 0) / span, below, self.psf)
        least = 0.5 / span if whole_numbers else 1e-3
        return curve is not None and bool(curve.variance(np.ones(())) > least**2)

    def find_tone(self, stats: Statistics) -> None:
        given, declared, dtype = self.given.tone, self.hints.tone, self.stack.arrays.data.dtype
        short = dtype.kind == "u" and dtype.itemsize <= 2
        white = float(np.iinfo(dtype).max) if short else 1.0 if stats.high <= 2 else None
        if given in (OFF, 1.0) or (given is None and (declared == 1.0 or white is None)):
            return
        if white is None:
            raise InputError(
                "A tone curve (--tone) needs 8-bit or 16-bit values, or floats in 0..1. "
                "Leave it out."
            )
        tone = Tone(given or declared or "srgb", white)
        name = "sRGB" if tone.curve == "srgb" else f"a gamma of {tone.curve:g}"
        source = self.declared.tone_source or "JPEG format"
        if given:
            decode, why = True, "as given"
        elif declared:
            ratio = self._tone_misfit(tone)
            decode = ratio < _TONE_MARGIN
            why = f"as the {source} says" if decode else f"the misfit is {ratio:.1f} times larger"
        elif dtype == np.uint8 or (self.hints.colour_position is not None and stats.low >= 0):
            ratio = self._tone_misfit(tone)
            decode, why = ratio < 1 / _TONE_MARGIN, f"that lowers the misfit to {ratio:.0%}"
        else:
            return
        if decode:
            self.note("tone", tone.curve, f"{name} is undone while solving: {why}", tone=tone)
        elif declared:
            self.note("tone", OFF, f"taken as linear: with {name}, which the {source} names, {why}")

    def _tone_misfit(self, tone: Tone) -> float:
        """1 where the data cannot tell."""
        pieces = self.pieces()
        stored, measured = (
            np.stack([getattr(p, k) for p in pieces]) for k in ("light", "measured")
        )
        judged = self.psf.ndim == 2 and min(stored.shape[1:]) >= _LEAST_SIDE and self.psf.size > 1
        if not judged or self.raws[0].background is not None:
            return 1.0
        if self.declared.jpeg and clipped_share(pieces):  # Its artefacts outweigh the curve there.
            return 1.0
        return misfit_ratio(stored, measured, self.psf, tone)

    def find_background(self, stats: Statistics) -> bool:
        """Also sets the scale. Returns whether the scene stands on a background."""
        low, high = self.model.light(np.array([stats.low, stats.high])).tolist()
        self.model = dataclasses.replace(self.model, scale=max(-low, high) or 1.0)
        self.given.check_against(max(-stats.low, stats.high) or np.inf)
        given = self.given.background
        if self._hangs_from_given_background():
            self.model = dataclasses.replace(self.model, sign=-1)
        if self.stack.arrays.background is not None:
            self.note("background", "array", "as given, sample by sample")
            return True
        if isinstance(given, float):
            level = float(self.model.light(np.array(given)))
            self.note("background", given, f"{given:g}, as given", backgrounds=self._level(level))
            return True
        searched = given is None and self.hints.wants_sky and not self.model.tone
        if searched and self._find_sky(stats):
            return True
        # Far from zero, float32 would lose the detail.
        margin = _HEADROOM * (high - low)
        if pedestal := max(low - margin, 0) + min(high + margin, 0) if margin else 0:
            why = f"{pedestal:.6g} is set aside while solving, as the data varies little beside it"
            self.note("pedestal", pedestal, why, backgrounds=self._level(pedestal))
        return False

    @property
    def _may_absorb(self) -> bool:
        """Upside down, clipping and photon noise would not be what the model takes them for."""
        is_plain = self.model.clip is None and not isinstance(self.given.gain, float)
        return self.psf.ndim == 1 and is_plain and not self.model.tone

    def _hangs_from_given_background(self) -> bool:
        """Whether a signal dips further below it than it rises above it."""
        levels: list[Any] = [
            self.given.background if raw.background is None else raw.background for raw in self.raws
        ]
        if not self._may_absorb or not isinstance(levels[0], float | np.ndarray):
            return False
        pairs = zip(self.raws, levels, strict=True)
        above = np.concatenate([(raw.values - at)[self.model.usable(raw)] for raw, at in pairs])
        return bool(-above.min(initial=0) > 2 * above.max(initial=0))

    def _level(self, level: float) -> dict[Item, Surface]:
        return dict.fromkeys(self.items, Surface(self.stack.shape, level))

    def _find_sky(self, stats: Statistics) -> bool:
        """Whether the scene stands on a sky or a glow, or hangs from a continuum."""
        skies, low, rank = stats.skies, stats.low, self.psf.ndim
        if rank == 2 and self._find_glow(skies):
            return True
        if self._may_absorb and _clear_share(stats.continua) > _clear_share(skies):
            skies, low = stats.continua, -stats.high
            self.model = dataclasses.replace(self.model, sign=-1)
        elif not _clear_share(skies):
            return False
        if not (rank == 1 and self._find_glow(skies)):
            self._note_sky(skies, low)
        return True

    def _find_glow(self, all_skies: Skies) -> bool:
        """Whether compact sources stand on an uneven glow. If so, it becomes the background."""
        skies = [sky for item, _ in self.places if (sky := all_skies[item])]
        if len(skies) < len(self.places):
            return False
        usable, light = np.stack(list(map(self.model.usable, self.raws))), []
        for k, (sky, (_, window)) in enumerate(zip(skies, self.places, strict=True)):
            above = self.model.light(self.values[k]) - sky.surface.lowered(sky.depth).on(window)
            light.append(inpainted(above, usable[k]))
        if not has_glow(np.stack(light), self.psf, self.noise_std):
            return False
        darkest, level = min(sky.darkest for sky in skies), float(np.median(self.values[usable]))
        sources = "under compact sources" if self.model.sign > 0 else "over absorption lines"
        why = f"about {level:.6g}, and uneven, {sources}"
        self.note("background", level, why, backgrounds=self._level(darkest))
        self.glow_width = glow_width(self.psf)
        return True

    def _note_sky(self, skies: Skies, low: float) -> None:
        surfaces = self._level(low) | {
            item: sky.surface.lowered(sky.depth) for item, sky in skies.items() if sky
        }
        if self.psf.ndim < 3:  # A volume's level is its darkest part already.
            self.model = dataclasses.replace(self.model, backgrounds=surfaces)
            windows = self.model.scale * np.stack([p.light for p in self.pieces()]).astype(float)
            wings = wings_over_sky(windows, self.psf, self.noise_std)
            surfaces = {item: s.under_wings(wings, self.noise_std) for item, s in surfaces.items()}
        # Light is not negative, however deep the scene dips. A dead pixel or two may be.
        if low >= 0 or all(sky.darkest > 0 for sky in skies.values() if sky):
            zero = Surface(self.stack.shape, 0.0)
            surfaces = {item: s if s.level > 0 else zero for item, s in surfaces.items()}
        level = self.model.sign * float(np.median([surface.level for surface in surfaces.values()]))
        slope = max(surface.variation for surface in surfaces.values())
        varying = f", varying by up to {slope:.3g}" if slope else ""
        parts = "dark parts" if self.model.sign > 0 else "continuum above the absorption lines"
        why = f"{level:.6g}{varying}, from the {parts} in most of the data"
        self.note("background", level, why, backgrounds=surfaces)

    def find_noise(self) -> None:
        pieces, scale = self.pieces(), self.model.scale
        light, measured = (np.stack([getattr(p, k) for p in pieces]) for k in ("light", "measured"))
        curve, is_searched = None, self.hints.wants_gain and not self.model.tone
        if self.given.gain != OFF and (self.given.gain or is_searched):
            curve = self._noise_curve(light, measured, np.stack([p.weights for p in pieces]))
        self.model = dataclasses.replace(self.model, noise=curve)
        variances = [p.variance[p.measured] for p in self.pieces() if p.variance is not None]
        if variances and (variance := np.concatenate(variances).astype(float)).size:
            typical = (variance.mean() / np.sqrt(variance).mean()) ** 2
            self.model = dataclasses.replace(self.model, typical_variance=float(typical))
        self.model = dataclasses.replace(self.model, glow_width=self.glow_width)
        if self.raws[0].weights is not None:
            self.note("variance", "array", "each sample is weighted as given")
        elif curve and curve.gain:
            gain, noise = curve.gain * scale, curve.read_noise * scale
            why = "as given" if self.given.gain else "the variance grows with the light"
            self.note("gain", gain, f"{gain:.3g} a photon: {why}")
            why = "as given" if self.given.read_noise is not None else "in the darkest parts"
            self.note("read_noise", noise, f"{noise:.3g}, {why}")

    def _noise_curve(self, light: Any, measured: Any, weights: Any) -> NoiseCurve | None:
        scale, gain, read_noise = self.model.scale, self.given.gain, self.given.read_noise
        uneven = np.ptp(weights[measured]) > 0 if measured.any() else False
        curve = measure_noise(
            light,
            measured,
            self.psf,
            gain=gain / scale if isinstance(gain, float) else None,
            likely_gain=1 / (self.declared.gain * scale) if self.declared.gain else None,
            weights=weights if uneven else None,
            lowest=0.0 if "background" in self.findings else -np.inf,
        )
        if curve is None or read_noise is None:
            return curve
        least = 1e-3 * curve.read_noise  # A sample with no variance would have no finite weight.
        return dataclasses.replace(curve, read_noise=max(read_noise / scale, least))
