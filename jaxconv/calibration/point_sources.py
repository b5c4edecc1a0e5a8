"""A PSF, or a grid of them, from the stars in a picture or the beads in a stack. On the host."""

import collections
import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.detection import (
    Field,
    Source,
    by_outlines,
    cutout,
    find_sources,
    offsets_within,
    scaled_distance,
)
from jaxconv.calibration.result import Estimate
from jaxconv.calibration.stacking import Stamp, combine, denoised, without_sky
from jaxconv.calibration.widths import ALIKE, Widths, is_mixed, tolerance, usual_width, width_across
from jaxconv.core.errors import InputError
from jaxconv.psf.preparing import trimmed
from jaxconv.psf.varying import PsfGrid

Rejected = collections.Counter[str]  # How many sources were left out, by the reason.

_LEAST_HEIGHT = 8.0  # In deviations of the noise. Fainter sources have no reliable width.
_BLEND = 2.5  # In FWHMs: a neighbour that is closer spoils the core.
_OWN_RINGS = 0.15  # Of a source's height. Fainter peaks around it may be part of it.
_WORST_MISFIT = 0.2  # A source that is further from the mean is not the same shape.
_PLANE_REACH = 2.5, 4.5  # In FWHMs, least and most. The most holds 99% of a Moffat profile.
_VOLUME_REACH = np.array([4, 7, 7])  # A widefield cone is wide.
_MOST_SAMPLES = 2**23  # In all the cutouts together.
_TOO_FEW = 3
_WIDEST_ALONE = 8.0  # In samples. With too few to compare, a wider source is taken for a galaxy.
# A node's PSF is fitted to at least this many sources. Fewer follow the noise, and more reach too
# far. experiments/varying.py measures the outcome.
_PER_NODE = 20
_NOTICEABLE = 1.3  # A ratio of widths across the field at which one PSF no longer serves.


class _Stacked(NamedTuple):
    psf: np.ndarray
    sources: list[Source]  # Those that went into it.
    noise: float  # Relative to its peak.
    residual: float


def from_point_sources(
    data: np.ndarray, usable: np.ndarray, kind: str, grid: Sequence[int] | None = None
) -> Estimate:
    """Find, sift and combine the sources. `kind` is "stars" or "beads", for the messages.

    With a `grid` the PSF has its axes first, unless the sources are too few for it.
    """
    try:
        return _of_any_shape(find_sources(data, usable), data, kind, grid)
    except InputError:
        if np.array_equal(usable, np.isfinite(data)):
            raise
    found = _of_any_shape(find_sources(data, np.isfinite(data)), data, kind, grid)
    note = f"PSF: too few {kind} lie outside the mask, so masked ones were used"
    return found._replace(reasons=(*found.reasons, note))


def _of_any_shape(
    field: Field, data: np.ndarray, kind: str, grid: Sequence[int] | None
) -> Estimate:
    """Peaks that come in groups are parts of one PSF, if the groups agree in shape."""
    if groups := by_outlines(field):
        with contextlib.suppress(InputError):
            return _estimate(groups, data, kind, grid)
    return _estimate(field, data, kind, grid)


def _estimate(field: Field, data: np.ndarray, kind: str, grid: Sequence[int] | None) -> Estimate:
    rejected: Rejected = collections.Counter()
    sound = _sound(field, data, rejected)
    _require(bool(sound), kind, 0, rejected)
    if not grid or np.prod(grid) == 1:
        found = _one_psf(field, sound, kind, rejected)
        found = found._replace(psf=found.psf.reshape(*grid or (), *found.psf.shape))
        return found._replace(doubt=found.doubt or _why_varying(field, sound, kind))
    with contextlib.suppress(InputError):
        return _grid_of_psfs(field, sound, kind, rejected.copy(), grid)
    found = _one_psf(field, sound, kind, rejected)
    notice = f"the {kind} are too few, or too unevenly spread, for a grid of {_by(grid)}"
    return found._replace(doubt=f"{notice}, so one PSF stands for the whole field")


def _one_psf(field: Field, sound: list[Source], kind: str, rejected: Rejected) -> Estimate:
    fwhm = usual_width(sound, field.noise)
    sources = _point_like(field, sound, lambda _: fwhm, rejected)
    if len(sources) < _TOO_FEW:
        narrow = [source for source in sources if source.fwhm[-2:].max() <= _WIDEST_ALONE]
        rejected["extended"] += len(sources) - len(narrow)
        sources = narrow
    _require(bool(sources), kind, 0, rejected)
    fwhm, nowhere = np.median([source.fwhm for source in sources], 0), np.zeros(len(fwhm))
    found = _stacked(field, sources, kind, rejected, lambda _: fwhm, nowhere, nowhere)
    width, count = _half_height_widths(found.psf), len(found.sources)
    reason = (
        f"PSF: from {count} {kind if count > 1 else kind[:-1]}, with a FWHM of "
        f"{' × '.join(f'{w:.2f}' for w in width)} samples{_left_out(rejected)}"
    )
    doubt = _why_faint(found.noise, kind)
    if count < _TOO_FEW and kind == "stars":
        doubt = "with so few stars to compare, a compact galaxy could pass for one"
    params = {"count": count, "fwhm": width}
    return Estimate(found.psf, kind, params, found.residual, (reason,), doubt)


def _grid_of_psfs(
    field: Field, sound: list[Source], kind: str, rejected: Rejected, grid: Sequence[int]
) -> Estimate:
    """Each node's PSF is a local regression over the nearest sources, scaled to the width there."""
    counts, ends = np.array(grid), np.array(field.light.shape) - 1
    scale = (counts > 1) / np.maximum(ends, 1)  # To 0..1, along the axes on which the PSF varies.
    widths = width_across(sound, field.noise, scale)
    sources = _point_like(field, sound, widths, rejected)
    _require(len(sources) >= max(_PER_NODE, _TOO_FEW * counts.prod()), kind, len(sources), rejected)
    places, each = np.array([source.center for source in sources]), []
    for index in np.ndindex(*grid):
        node = np.where(counts > 1, np.array(index) / np.maximum(counts - 1, 1), 0.5) * ends
        in_cells = (places - node) * scale * (counts - 1)
        _require((np.abs(in_cells).max(1) < 1).any(), kind, 0, rejected)
        count = max(_PER_NODE, 2 * len(sources) // counts.prod())
        nearest = [sources[i] for i in sorted(np.linalg.norm(in_cells, axis=1).argsort()[:count])]
        each.append(_stacked(field, nearest, kind, collections.Counter(), widths, node, scale))
    used = len({id(source) for found in each for source in found.sources})
    fwhm = np.array([_half_height_widths(found.psf) for found in each])
    across = np.sqrt(fwhm[:, -2:].prod(1))
    reason = (
        f"PSF: a grid of {_by(grid)} from {used} {kind}, with a FWHM of {across.min():.2f} to "
        f"{across.max():.2f} samples{_left_out(rejected)}"
    )
    doubt = _why_faint(max(found.noise for found in each), kind)
    if across.max() > _NOTICEABLE * across.min() and is_mixed(sound, widths, field.noise):
        doubt = "neighbouring sources differ in width, so extended ones may have widened some nodes"
    return Estimate(
        PsfGrid.of([found.psf for found in each], grid).nodes,
        kind,
        {"count": used, "fwhm": fwhm.reshape(*grid, -1)},
        float(np.mean([found.residual for found in each])),
        (reason,),
        doubt,
    )


def _stacked(
    field: Field,
    sources: list[Source],
    kind: str,
    rejected: Rejected,
    widths: Widths,
    place: np.ndarray,
    scale: np.ndarray,
) -> _Stacked:
    """The PSF at `place`, from those sources that agree in shape.

    `scale` takes a distance to frames, and is 0 along the axes on which the PSF does not vary.
    """
    fwhm = widths(place)
    reach = np.minimum(_reach(field, sources, fwhm), np.array(field.light.shape) // 2)
    most = max(_MOST_SAMPLES // int(np.prod(2 * reach + 1)), _PER_NODE if scale.any() else _TOO_FEW)
    stamps = []
    for source in sources[:most]:
        middle, own = np.round(source.center).astype(int), widths(source.center)
        values = without_sky(_isolated(field, source, own, reach))
        away = ((source.center - place) * scale)[scale > 0]
        stamps.append(Stamp(values, source.center - middle, source.height, own / fwhm, away))
    found = combine(stamps, field.noise, fwhm)
    # Photon noise and aliasing raise every misfit alike, so the usual one sets the bar.
    alike = found.misfits <= min(
        3 * np.median(found.misfits) + 0.03, _WORST_MISFIT * max(1, 2.5 / fwhm.min())
    )
    rejected["of another shape"] += int((~alike).sum())
    _require(alike.sum() >= len(stamps) / 2, kind, int(alike.sum()), rejected)
    if not alike.all():
        found = combine([stamps[i] for i in np.flatnonzero(alike)], field.noise, fwhm)
    psf = trimmed(denoised(found, fwhm))
    used = [sources[i] for i in np.flatnonzero(alike)]
    return _Stacked(psf / psf.sum(), used, found.noise, found.residual)


def _why_faint(noise: float, kind: str) -> str:
    return f"the {kind} are faint, so its noise is {noise:.0%} of its peak" if noise > 0.02 else ""


def _why_varying(field: Field, sound: list[Source], kind: str) -> str:
    """A doubt about one PSF, if the sources' width changes across the field."""
    if len(sound) < 2 * _PER_NODE:
        return ""
    lateral = np.arange(field.light.ndim) >= field.light.ndim - 2
    widths = width_across(sound, field.noise, lateral / np.array(field.light.shape))
    low, high = np.quantile([widths(source.center)[-2:].mean() for source in sound], [0.05, 0.95])
    advice = f"the {kind} are {low:.1f} to {high:.1f} samples wide across the field: try --grid 3x3"
    return advice if high > _NOTICEABLE * low and not is_mixed(sound, widths, field.noise) else ""


def _by(grid: Sequence[int]) -> str:
    return "×".join(map(str, grid))


def _reach(field: Field, sources: list[Source], fwhm: np.ndarray) -> np.ndarray:
    """How many samples the PSF extends from its centre.

    Where a star's wings, which fall as r⁻⁶, are well under the noise, a cutout would only gather
    its neighbours' light.
    """
    clarity = np.linalg.norm([source.height for source in sources]) / field.noise
    in_plane = np.clip((10 * clarity) ** (1 / 6), *_PLANE_REACH)
    return np.ceil(fwhm * (_VOLUME_REACH if len(fwhm) == 3 else in_plane)).astype(int)


def _left_out(rejected: Rejected) -> str:
    listed = ", ".join(f"{count} {why}" for why, count in rejected.items() if count)
    return f"; left out: {listed}" if listed else ""


def _require(enough: bool, kind: str, count: int, rejected: Rejected) -> None:
    if not enough:
        found = f"Too few {kind} agree in shape ({count})" if count else f"No {kind} were found"
        raise InputError(
            f"{found}{_left_out(rejected)}. A PSF needs point sources that are apart, unsaturated "
            "and well above the noise. Give a model, such as moffat:fwhm=3, or crop one source "
            "into a file and use --bead."
        )


def _sound(field: Field, data: np.ndarray, rejected: Rejected) -> list[Source]:
    """The sources that were recorded well. The others are counted in `rejected`."""
    ceiling, sound = _ceiling(data), []
    for source in field.sources:
        middle, reach = np.round(source.center).astype(int), np.ceil(source.fwhm).astype(int)
        if source.height < _LEAST_HEIGHT * field.noise:
            rejected["faint"] += 1
        elif np.isnan(values := cutout(data, middle, reach)).any():
            rejected["at an edge or a gap"] += 1
        elif values.max() >= ceiling:
            rejected["saturated"] += 1
        elif np.isnan(cutout(field.light, middle, reach)).any():
            rejected["masked"] += 1
        else:
            sound.append(source)
    return sound


def _point_like(
    field: Field, sound: list[Source], widths: Widths, rejected: Rejected
) -> list[Source]:
    """Those that stand alone and have the usual width. The others are counted in `rejected`."""
    points = []
    for source in sound:
        fwhm = widths(source.center)
        excess = np.log(source.fwhm / fwhm) / tolerance(source, field.noise)
        if (_neighbours(field, source, fwhm)[1] < _BLEND).any():
            rejected["blended"] += 1
        elif np.abs(excess).max() > ALIKE:
            rejected["extended" if excess.max() > ALIKE else "too narrow"] += 1
        else:
            points.append(source)
    return points


def _ceiling(data: np.ndarray) -> float:
    """The highest value, if it is that of a flat top. Otherwise infinity."""
    top = np.nanmax(data)
    around = cutout(data, np.argwhere(data == top)[0], np.full(data.ndim, 2))
    return top if (around == top).sum() > 2 or (data == top).sum() > 4 else np.inf


def _neighbours(field: Field, source: Source, fwhm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The other peaks that are bright enough to matter, and their distances in FWHMs."""
    distances = scaled_distance((field.peaks - source.center[None]).T, fwhm)
    others = (distances > 0.8) & ~(field.heights < _OWN_RINGS * source.height)
    return field.peaks[others], distances[others]


def _isolated(field: Field, source: Source, fwhm: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The source's cutout, with the neighbours that could outlast the averaging blanked."""
    middle = np.round(source.center).astype(int)
    values, offsets = cutout(field.light, middle, reach), offsets_within(reach)
    own, peaks = scaled_distance(offsets, fwhm), _neighbours(field, source, fwhm)[0]
    for peak in peaks[(np.abs(peaks - middle) <= reach + 2 * fwhm).all(1)]:
        theirs = scaled_distance(np.stack([*map(np.subtract, offsets, peak - middle)]), fwhm)
        values[(theirs < 3) & (theirs < own)] = np.nan
    return values


def _half_height_widths(psf: np.ndarray) -> np.ndarray:
    """Along each axis, between the outermost points where the PSF has half its height."""
    from scipy.interpolate import CubicSpline

    widths = []
    for axis, n in enumerate(psf.shape):
        ridge = np.pad(np.moveaxis(psf, axis, 0).reshape(n, -1).max(1), 2)
        crossings = CubicSpline(np.arange(n + 4), ridge).solve(ridge.max() / 2, extrapolate=False)
        widths.append(np.ptp(crossings))
    return np.array(widths)
