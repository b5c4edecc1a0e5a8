"""How large a PSF may be. The limits are checked before anything is allocated."""

import dataclasses
import math
from collections.abc import Sequence

from jaxconv.core.errors import InputError

MAX_SAMPLES = 2**28
# A PSF that is 8 times as wide as a picture leaves nothing of it to restore. Small data is let
# off up to 512² samples, which cost little.
TIMES_THE_DATA = 64
ALWAYS_ALLOWED = 2**18


@dataclasses.dataclass(frozen=True)
class Within:
    """As a model's `size`: its default size, held to the limit for data of this shape."""

    shape: tuple[int, ...]


def check_psf_size(shape: Sequence[float], data_shape: Sequence[int] | None = None) -> None:
    """Refuse a PSF of this shape if it is too large in itself, or for the data."""
    limit, reason = MAX_SAMPLES, ""
    if data_shape is not None:
        allowed = max(TIMES_THE_DATA * math.prod(data_shape[-len(shape) :]), ALWAYS_ALLOWED)
        if allowed < limit:
            limit, reason = allowed, f" for data of {'×'.join(map(str, data_shape))}"
    if math.prod(map(float, shape)) > limit:
        raise InputError(
            f"A PSF of {'×'.join(f'{n:.6g}' for n in shape)} samples is too large: the limit"
            f"{reason} is {limit} in all. Check its widths and their unit, or crop it."
        )
