"""Hand a PSF's estimator the light of the data that `deblur` is about to restore."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from jaxconv.calibration.estimating import POINT_SOURCES, Estimator, with_warning
from jaxconv.calibration.result import Estimate
from jaxconv.core.errors import InputError
from jaxconv.restore.choosing import sampling
from jaxconv.restore.recording.inspection import Hints, inspect
from jaxconv.restore.recording.overrides import OFF
from jaxconv.restore.recording.stack import Item, Raw, Stack, Window, aligned
from jaxconv.restore.recording.tone import Tone
from jaxconv.restore.settings import Settings

# The misfit of a PSF from a blind search, over what a second blur takes from the data. More
# softens strong edges, and less lets them ring.
PSF_ERROR = 0.1
_SEAM = 9  # Samples over which a sharp part fades into the restored one.


def with_region(psf: Any, region: Any) -> Any:
    """Point an estimator, or each in a list of PSFs, at a region."""
    if region is None:
        return psf
    psfs = psf if isinstance(psf, list) else [psf]
    if not any(isinstance(each, Estimator) for each in psfs):
        raise InputError(
            "A region says where to estimate the PSF, but that is given. Leave it out."
        )
    psfs = [each.looking_at(region) if isinstance(each, Estimator) else each for each in psfs]
    return psfs if isinstance(psf, list) else psfs[0]


def estimated(stack: Stack, items: Sequence[Item], estimator: Estimator, hints: Hints) -> Estimate:
    """From the first picture that shows anything."""
    window = estimator.window(stack.shape)
    estimator = dataclasses.replace(
        estimator, sees_all=window == stack.whole, of_instrument=hints.from_instrument
    )
    is_measured = estimator.kind in POINT_SOURCES or hints.from_instrument
    load = _inspected_light if is_measured else _declared_light
    found = estimator(*load(stack, items, hints, window))
    return with_warning(found, estimator.kind, estimator.region)


def allowing_for(estimate: Estimate | None, settings: Settings) -> Settings:
    """The settings, with what the solve and the critic must know of an estimated PSF."""
    # A model that the user named, and stars, leave no doubt that there is a blur of that kind.
    is_blind = (
        estimate is not None
        and (estimate.kind == "shake" or estimate.nodes is not None or len(estimate.candidates) > 1)
        and estimate.kind not in POINT_SOURCES
    )
    return settings.changed(psf_estimated=is_blind, psf_error=PSF_ERROR * is_blind)


def sparing(stack: Stack, sharp_part: np.ndarray) -> Stack:
    """The stack with this part hidden from the solve, to be returned as it is."""
    near = ndimage.maximum_filter(sharp_part, _SEAM).astype(np.float32)
    kept, mask = (
        aligned(a, "sharp part", stack.full_shape, stack.axes)
        for a in (ndimage.uniform_filter(near, _SEAM).round(3), sharp_part)
    )
    if stack.arrays.mask is not None:
        given = stack.arrays.mask[...] != 0
        kept, mask = kept * ~given, mask | given
    return dataclasses.replace(stack, arrays=stack.arrays._replace(mask=mask, kept=kept))


def _curve(stack: Stack, hints: Hints) -> str | float:
    """The tone curve that was given, or that the file declares for its whole numbers."""
    declared = hints.tone if stack.arrays.data.dtype.kind == "u" else None
    return hints.overrides.tone or declared or OFF


def _declared_light(
    stack: Stack, items: Sequence[Item], hints: Hints, window: Window
) -> tuple[np.ndarray, ...]:
    """A photograph's planes, their usable samples, and their stored values if those differ.

    The search finds its flaws itself.
    """

    def varies(raw: Raw) -> bool:
        return bool(raw.usable.any() and np.ptp(raw.values[raw.usable]))

    for bundle in sampling.bundles(items, hints.colour_position):
        raws = [stack.load(item, window) for item in bundle]
        if any(map(varies, raws)):
            break
    values, usable = (np.stack([getattr(raw, k) for raw in raws]) for k in ("values", "usable"))
    given, dtype = hints.overrides, stack.arrays.data.dtype
    if isinstance(given.no_data, float):
        usable &= values != given.no_data
    if isinstance(given.saturation, float):
        values = np.minimum(values, given.saturation)
    if (curve := _curve(stack, hints)) not in (OFF, 1.0):
        tone = Tone(curve, np.iinfo(dtype).max if dtype.kind == "u" else 1.0)
        return tone.decode(values), usable, values
    return values, usable


def _inspected_light(
    stack: Stack, items: Sequence[Item], hints: Hints, window: Window
) -> tuple[np.ndarray, ...]:
    """The same for a measurement, without its fills, hot pixels and saturated samples."""
    narrow = np.pad(np.ones((1,) * len(stack.shape)) * 3, 1, constant_values=1)
    tone = _curve(stack, hints)
    overrides = dataclasses.replace(hints.overrides, tone=tone, background=OFF, gain=OFF)
    found = inspect(stack, items, narrow / narrow.sum(), hints._replace(overrides=overrides))
    first = found.places[0][0]
    bundle = next(b for b in sampling.bundles(items, hints.colour_position) if first in b)
    piece = sampling.load_piece(stack, found.model, bundle, window)
    shape = (len(bundle), *piece.light.shape[-narrow.ndim :])
    return piece.light.reshape(shape), piece.measured.reshape(shape)
