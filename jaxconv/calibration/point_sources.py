"""A PSF from the stars in a picture or the beads in a stack. It runs on the host."""

import collections

import numpy as np

from jaxconv.calibration.detection import (
    Field,
    Source,
    cutout,
    offsets_within,
    scaled_distance,
    survey,
)
from jaxconv.calibration.result import Estimate
from jaxconv.calibration.stacking import Stamp, combine, denoised, without_sky
from jaxconv.core.errors import InputError
from jaxconv.psf.preparing import trimmed

_LEAST_HEIGHT = 8.0  # In deviations of the noise. Fainter sources have no reliable width.
_SAME_WIDTH = 0.08  # Point sources agree to this share in width, beyond their noise.
_BLEND = 2.5  # In FWHMs: a neighbour that is closer spoils the core.
_WORST_MISFIT = 0.2  # A source that is further from the mean is not the same shape.
_PLANE_REACH = 2.5, 4.5  # In FWHMs, least and most. The most holds 99% of a Moffat profile.
_VOLUME_REACH = np.array([4, 7, 7])  # A widefield cone is wide.
_MOST_SAMPLES = 2**23  # In all the cutouts together.
_TOO_FEW = 3
_WIDEST_ALONE = 8.0  # In samples. With too few to compare, a wider source is taken for a galaxy.


def from_point_sources(data: np.ndarray, usable: np.ndarray, kind: str) -> Estimate:
    """Find, sift and combine the sources. `kind` is "stars" or "beads", for the messages."""
    try:
        return _estimate(survey(data, usable), data, kind)
    except InputError:
        if np.array_equal(usable, np.isfinite(data)):
            raise
    found = _estimate(survey(data, np.isfinite(data)), data, kind)
    note = f"PSF: too few {kind} lie outside the mask, so masked ones were used"
    return found._replace(reasons=(*found.reasons, note))


def _estimate(field: Field, data: np.ndarray, kind: str) -> Estimate:
    rejected: collections.Counter[str] = collections.Counter()
    sources = _select(field, data, rejected)
    if len(sources) < _TOO_FEW:
        narrow = [source for source in sources if source.fwhm[-2:].max() <= _WIDEST_ALONE]
        rejected["extended"] += len(sources) - len(narrow)
        sources = narrow
    _require(bool(sources), kind, 0, rejected)
    fwhm = np.median([source.fwhm for source in sources], 0)
    reach = np.minimum(_reach(sources, fwhm, field.noise), np.array(data.shape) // 2)
    sources = sources[: max(_MOST_SAMPLES // int(np.prod(2 * reach + 1)), _TOO_FEW)]
    stamps = [_stamp(field, source, fwhm, reach) for source in sources]
    found = combine(stamps, field.noise, fwhm)
    # Photon noise and aliasing raise every misfit alike, so the usual one sets the bar.
    alike = found.misfits <= min(
        3 * np.median(found.misfits) + 0.03, _WORST_MISFIT * max(1, 2.5 / fwhm.min())
    )
    rejected["of another shape"] += int((~alike).sum())
    _require(alike.sum() >= len(stamps) / 2, kind, int(alike.sum()), rejected)
    if not alike.all():
        stamps = [stamp for stamp, fits in zip(stamps, alike, strict=True) if fits]
        found = combine(stamps, field.noise, fwhm)
    psf = trimmed(denoised(found.psf, found.noise, fwhm))
    width, count = _half_height_widths(psf), len(stamps)
    reason = (
        f"PSF: from {count} {kind if count > 1 else kind[:-1]}, with a FWHM of "
        f"{' × '.join(f'{w:.2f}' for w in width)} samples{_left_out(rejected)}"
    )
    doubt = ""
    if count < _TOO_FEW and kind == "stars":
        doubt = "with so few stars to compare, a compact galaxy could pass for one"
    elif found.noise > 0.02:
        doubt = f"the {kind} are faint, so its noise is {found.noise:.0%} of its peak"
    params = {"count": count, "fwhm": width}
    return Estimate(psf / psf.sum(), kind, params, found.residual, (reason,), doubt)


def _reach(sources: list[Source], fwhm: np.ndarray, noise: float) -> np.ndarray:
    """How many samples the PSF extends from its centre.

    Where a star's wings, which fall as r⁻⁶, are well under the noise, a cutout would only gather
    its neighbours' light.
    """
    if len(fwhm) == 3:
        return np.ceil(fwhm * _VOLUME_REACH).astype(int)
    clarity = np.linalg.norm([source.height for source in sources]) / noise
    return np.ceil(fwhm * np.clip((10 * clarity) ** (1 / 6), *_PLANE_REACH)).astype(int)


def _left_out(rejected: collections.Counter[str]) -> str:
    listed = ", ".join(f"{count} {why}" for why, count in rejected.items() if count)
    return f"; left out: {listed}" if listed else ""


def _require(enough: bool, kind: str, count: int, rejected: collections.Counter[str]) -> None:
    if not enough:
        found = f"Too few {kind} agree in shape ({count})" if count else f"No {kind} were found"
        raise InputError(
            f"{found}{_left_out(rejected)}. A PSF needs point sources that are apart, unsaturated "
            "and well above the noise. Give a model, such as moffat:fwhm=3, or crop one source "
            "into a file and use --bead."
        )


def _select(field: Field, data: np.ndarray, rejected: collections.Counter[str]) -> list[Source]:
    """The sources that can stand for the PSF. The others are counted in `rejected`."""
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
    if not sound:
        return []
    fwhm, points = _narrowest_cluster(sound, field.noise), []
    for source in sound:
        excess = np.log(source.fwhm / fwhm) / _width_tolerance(source, field.noise)
        if _is_blended(field, source, fwhm):
            rejected["blended"] += 1
        elif np.abs(excess).max() > 1.5:
            rejected["extended" if excess.max() > 1.5 else "too narrow"] += 1
        else:
            points.append(source)
    return points


def _ceiling(data: np.ndarray) -> float:
    """The highest value, if it is that of a flat top. Otherwise infinity."""
    top = np.nanmax(data)
    around = cutout(data, np.argwhere(data == top)[0], np.full(data.ndim, 2))
    return top if (around == top).sum() > 2 or (data == top).sum() > 4 else np.inf


def _width_tolerance(source: Source, noise: float) -> float:
    return _SAME_WIDTH + 2 * noise / source.height


def _narrowest_cluster(sources: list[Source], noise: float) -> np.ndarray:
    """The width that point sources share. Nothing real is narrower, and galaxies scatter."""
    logs = np.log([source.fwhm for source in sources])
    tolerances = np.array([_width_tolerance(source, noise) for source in sources])
    near = np.abs(logs[:, None] - logs[None]).max(-1) <= np.minimum(tolerances[None], 0.15)
    support = near @ tolerances**-1
    seed = min(np.flatnonzero(support >= support.max() / 2), key=lambda i: sources[i].width)
    center = logs[seed]
    for _ in range(3):
        members = np.abs(logs - center[None]).max(-1) <= 1.5 * tolerances
        center = np.median(logs[members], 0) if members.any() else center
    return np.exp(center)


def _neighbours(field: Field, source: Source, fwhm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The other peaks, and their distances from the source in FWHMs."""
    distances = scaled_distance((field.peaks - source.center[None]).T, fwhm)
    return field.peaks[distances > 0.8], distances[distances > 0.8]


def _is_blended(field: Field, source: Source, fwhm: np.ndarray) -> bool:
    peaks, distances = _neighbours(field, source, fwhm)
    close = field.light[tuple(peaks[distances < _BLEND].T)]
    return bool((~(close < 0.15 * source.height)).any())  # Fainter ones may be its own rings.


def _stamp(field: Field, source: Source, fwhm: np.ndarray, reach: np.ndarray) -> Stamp:
    """The source's cutout, with the neighbours that could outlast the averaging blanked."""
    middle = np.round(source.center).astype(int)
    values, offsets = cutout(field.light, middle, reach), offsets_within(reach)
    own = scaled_distance(offsets, fwhm)
    for peak in _neighbours(field, source, fwhm)[0]:
        if (np.abs(peak - middle) > reach + 2 * fwhm).any():
            continue
        if not field.light[tuple(peak)] < 0.15 * source.height:
            theirs = scaled_distance(np.stack([*map(np.subtract, offsets, peak - middle)]), fwhm)
            values[(theirs < 3) & (theirs < own)] = np.nan
    return Stamp(without_sky(values), source.center - middle, source.height)


def _half_height_widths(psf: np.ndarray) -> np.ndarray:
    """Along each axis, between the outermost points where the PSF has half its height."""
    from scipy.interpolate import CubicSpline

    widths = []
    for axis, n in enumerate(psf.shape):
        ridge = np.pad(np.moveaxis(psf, axis, 0).reshape(n, -1).max(1), 2)
        crossings = CubicSpline(np.arange(n + 4), ridge).solve(ridge.max() / 2, extrapolate=False)
        widths.append(np.ptp(crossings))
    return np.array(widths)
