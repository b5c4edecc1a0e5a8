"""The extensions that accompany an image: its errors and its quality flags."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# The power of an extension's values that is the variance.
_POWERS = {"VAR": 1, "VARIANCE": 1, "STAT": 1, "IVAR": -1, "INVVAR": -1}
_POWERS |= dict.fromkeys(["ERR", "ERROR", "SIGMA", "RMS", "UNCERT"], 2)
_ASTROPY_POWERS = {"VarianceUncertainty": 1, "InverseVariance": -1}  # By UNCERT's keyword UTYPE.
_FLAGS = ("DQ", "QUALITY", "BPM", "MASK")
_OTHERS = ("WHT", "WEIGHT", "CON", "CTX", "AREA", "SAMP", "TIME", "WCSDVARR", "D2IMARR", "PSFIMAGE")
_RUBIN_FAULTS = ("BAD", "SAT", "CR", "NO_DATA")  # Its other mask planes mark such things as stars.


def is_companion(hdu: Any) -> bool:
    return hdu.name in (*_POWERS, *_FLAGS, *_OTHERS) or hdu.name.startswith("VAR_")


def _find(images: Sequence[Any], image: Any, names: Sequence[str]) -> Any:
    if is_companion(image):
        return None
    own = [hdu for hdu in images if hdu.ver == image.ver and hdu.shape == image.shape]
    if sum(not is_companion(hdu) for hdu in own) > 1 and image.name != "SCI":
        return None  # They may belong to another image.
    return next((hdu for name in names for hdu in own if hdu.name == name), None)


def variance(images: Sequence[Any], image: Any) -> np.ndarray | None:
    hdu = _find(images, image, list(_POWERS))
    if hdu is None:
        return None
    values = np.asarray(hdu.data, float)
    known = np.isfinite(values) & (values > 0)
    power = _ASTROPY_POWERS.get(hdu.header.get("UTYPE"), _POWERS[hdu.name])
    found = np.power(values, power, np.full_like(values, np.inf), where=known)
    return found if known.any() else None  # Raw files have an extension of zeros.


def flagged(images: Sequence[Any], image: Any, primary: Any) -> np.ndarray | None:
    hdu = _find(images, image, _FLAGS)
    if hdu is None:
        return None
    planes = [hdu.header[f"MP_{name}"] for name in _RUBIN_FAULTS if f"MP_{name}" in hdu.header]
    serious = image.header.get("SDQFLAGS") or sum(1 << plane for plane in planes)
    if primary.get("TELESCOP") in ("JWST", "ROMAN"):
        serious = 1  # DO_NOT_USE. Their other bits are for information.
    bad = (hdu.data.astype(np.int64) & serious if serious else hdu.data) != 0
    # No standard says which way round a MASK goes. One that marks most samples marks good ones.
    return None if not bad.any() or (hdu.name == "MASK" and bad.mean() > 0.5) else bad
