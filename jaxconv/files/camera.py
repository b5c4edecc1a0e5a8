"""Camera RAW, developed by LibRaw into 16-bit linear light. It is read but not written."""

from typing import Any

import numpy as np

from jaxconv.core.errors import require
from jaxconv.files.dataset import Dataset, Query, check_size
from jaxconv.files.metadata import Recording

SUFFIXES = ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .raf .orf .rw2 .pef .srw .3fr .iiq"
_WHITE = 65535
# The chromaticities of sRGB's white, and of its red, green and blue.
_WHITE_POINT, _PRIMARIES = (0.3127, 0.3290), (0.64, 0.33, 0.30, 0.60, 0.15, 0.06)
_PILE = 16  # The fewest samples at one level that count as clipped. Fewer may be hot pixels.


def _pile(samples: np.ndarray, tolerance: int) -> int:
    """The level at which the highest samples pile up, or 0 if they thin out as noise does."""
    if samples.size < _PILE:
        return 0
    top = int(np.partition(samples, -_PILE)[-_PILE])
    depths = top - samples[samples > top - 5 * tolerance].astype(int)
    at_top, below = np.sum(np.abs(depths) <= tolerance), np.sum(depths > tolerance)
    return top if at_top >= max(_PILE, below) else 0


def _clip_level(raw: Any) -> int | None:
    """Where the sensor clips, if the picture shows it.

    Many sensors clip below the white that LibRaw assumes. The white balance then lifts a blown
    highlight's red and blue above its green, which turns it pink.
    """
    image, tolerance = raw.raw_image_visible, max(raw.white_level // 500, 1)
    if image.ndim == 3:
        planes = [image[..., colour].ravel() for colour in range(raw.num_colors)]
    else:
        colours = raw.raw_colors_visible
        letters = np.frombuffer(raw.color_desc, np.uint8)[colours]  # Both greens are G.
        planes = [image[letters == letter] for letter in set(raw.color_desc)]
    piles = sorted(_pile(plane, tolerance) for plane in planes)
    highest = [level for level in piles if level >= piles[-1] - tolerance]
    is_flat_colour = all(piles) and len(highest) < min(2, len(piles))
    brighter = np.count_nonzero(image > piles[-1] + tolerance) >= _PILE * len(planes)
    if is_flat_colour or brighter or not 0 < piles[-1] < raw.white_level - tolerance:
        return None
    return highest[0] - tolerance


def read(query: Query) -> Dataset:
    """Demosaiced, upright and in the camera's white balance, with the sensor's limit as white."""
    import imagecodecs

    rawpy = require("rawpy", "raw", "Camera RAW")
    with query.path.open("rb") as file, rawpy.imread(file) as raw:
        check_size((raw.sizes.height, raw.sizes.width, 3))
        if level := _clip_level(raw):
            np.minimum(raw.raw_image, level, out=raw.raw_image)
        data = raw.postprocess(
            gamma=(1, 1),
            no_auto_bright=True,
            # White is the brightest sample, if that is clipped and over half of the nominal white.
            adjust_maximum_thr=0.5 if level else 0.0,
            output_bps=16,
            use_camera_wb=True,
        )
    if grey := data.shape[-1] == 1:
        data = data[..., 0]
    # Without a profile, viewers would take the values for sRGB and show them far too dark.
    colours = {} if grey else {"primaries": _PRIMARIES}
    profile = imagecodecs.cms_profile(
        "gray" if grey else "rgb", whitepoint=_WHITE_POINT, gamma=1.0, **colours
    )
    return Dataset(
        data,
        "YXS"[: data.ndim],
        color=None if grey else "rgb",
        profile=bytes(profile),
        native={"camera_raw": True, "extras": {"the camera's settings": ()}},
        recording=Recording(saturation=_WHITE, tone=1.0, tone_source="RAW format"),
    )
