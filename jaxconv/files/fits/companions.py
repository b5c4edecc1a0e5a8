"""The extensions that accompany an image: its errors and its quality flags."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

INPUT_PREFIX = "INPUT_"  # Marks errors that describe the data before it was changed.
# The power of an extension's values that is the variance.
_POWERS = {"VAR": 1, "VARIANCE": 1, "STAT": 1, "IVAR": -1, "INVVAR": -1}
_POWERS |= dict.fromkeys(["ERR", "ERROR", "SIGMA", "RMS", "UNCERT"], 2)
_ASTROPY_POWERS = {"VarianceUncertainty": 1, "InverseVariance": -1}  # By UNCERT's keyword UTYPE.
_CLASS_POWERS = {"MSE": 1, "RMSE": 2, "INVMSE": -1, "INVRMSE": -2}  # By the keyword HDUCLAS3.
_FLAGS = ("DQ", "QUALITY", "BPM", "MASK")
_OTHERS = ("WHT", "WEIGHT", "CON", "CTX", "AREA", "SAMP", "TIME", "WCSDVARR", "D2IMARR", "PSFIMAGE")
_RUBIN_FAULTS = ("BAD", "SAT", "CR", "NO_DATA")  # Its other mask planes mark such things as stars.


def is_companion(hdu: Any) -> bool:
    named = hdu.name in (*_FLAGS, *_OTHERS) or hdu.name.startswith(("FLAGS", INPUT_PREFIX))
    return named or holds_errors(hdu) or hdu.header.get("HDUCLAS2") == "QUALITY"


def _belonging(images: Sequence[Any], image: Any, keyword: str) -> list[Any]:
    """The extensions that describe this image. One that its header names under `keyword` is first.

    Beside other images, SCI has them all, and the first image those that follow it at once.
    """
    if is_companion(image):
        return []
    alike = [hdu for hdu in images if hdu.ver == image.ver and hdu.shape == image.shape]
    own = list(filter(is_companion, alike))
    if len(alike) > len(own) + 1 and image.name != "SCI":
        own = list(itertools.takewhile(is_companion, alike[1:])) if alike[0] is image else []
    return [hdu for hdu in alike if hdu.name == _named(image, keyword)] + own


def _find(images: Sequence[Any], image: Any, keyword: str, names: Sequence[str]) -> Any:
    """The extension that the image's header names under `keyword`, else one with a usual name."""
    own, names = _belonging(images, image, keyword), (_named(image, keyword) or "?", *names)
    return next((hdu for name in names for hdu in own if hdu.name == name), None)


def _named(image: Any, keyword: str) -> str | None:
    return str(image.header[keyword]).strip().upper() if keyword in image.header else None


def holds_errors(hdu: Any) -> bool:
    named = hdu.name in _POWERS or hdu.name.startswith("VAR_")
    return named or hdu.header.get("HDUCLAS2") == "ERROR"


def errors(images: Sequence[Any], image: Any) -> list[Any]:
    """All the extensions that give this image's errors."""
    own = _belonging(images, image, "ERRDATA")
    return [hdu for hdu in own if holds_errors(hdu) or hdu.name == _named(image, "ERRDATA")]


def variance(images: Sequence[Any], image: Any) -> np.ndarray | None:
    hdu = _find(images, image, "ERRDATA", list(_POWERS))
    if hdu is None:
        return None
    power = _ASTROPY_POWERS.get(hdu.header.get("UTYPE")) or _POWERS.get(hdu.name.split("_")[-1])
    if not (power := _CLASS_POWERS.get(hdu.header.get("HDUCLAS3"), power)):
        return None
    values = np.asarray(hdu.data, float)
    known = np.isfinite(values) & (values > 0)
    found = np.power(values, power, np.full_like(values, np.inf), where=known)
    return found if known.any() else None  # Raw files have an extension of zeros.


def flagged(images: Sequence[Any], image: Any, primary: Any) -> np.ndarray | None:
    hdu = _find(images, image, "QUALDATA", _FLAGS)
    if hdu is None:
        return None
    planes = [hdu.header[f"MP_{name}"] for name in _RUBIN_FAULTS if f"MP_{name}" in hdu.header]
    serious = image.header.get("SDQFLAGS") or sum(1 << plane for plane in planes)
    if primary.get("TELESCOP") in ("JWST", "ROMAN"):
        serious = 1  # DO_NOT_USE. Their other bits are for information.
    bad = (hdu.data.astype(np.int64) & serious if serious else hdu.data) != 0
    # No standard says which way round a MASK goes. Unless its header does, one that marks most
    # samples marks the good ones.
    stated = serious or hdu.name != "MASK" or hdu.name == _named(image, "QUALDATA")
    return bad if bad.any() and (stated or bad.mean() <= 0.5) else None
