"""What a FITS header declares: its axes, their steps, and the detector."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.files.metadata import Recording, number, positive
from jaxconv.files.units import degrees, microns, seconds

_SPECTRAL = ("FREQ", "WAVE", "AWAV", "WAVN", "VELO", "VRAD", "VOPT", "ZOPT", "BETA", "ENER")
_SPECTRAL_NICKNAMES = ("FELO", "LAMBDA", "STOKES")
_TEMPORAL = ("TIME", "UTC", "TAI", "TT", "TDB", "MJD", "JD", "EPOCH", "FRAME", "EXPOSURE")
_CELESTIAL = re.compile(r"RA(-|$)|DEC(-|$)|.L(ON|AT)|..L[NT]|SOLAR")
_PIXEL_SCALES = ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "PIXSCL", "SECPIX", "SECPIX1")  # Arcseconds.
_OVERSAMPLINGS = ("DET_SAMP", "OVERSAMP", "OVERSAMPLING", "OVERSMPL")
_MOSAIC_KEYS = ("BAYERPAT", "COLORTYP", "CFAPAT", "BAYER")
_MOSAIC = re.compile("[RGBCMY]{4,}", re.IGNORECASE)
_LEADING_NUMBER = re.compile(r"\s*([+-]?[\d.]+(?:[eE][+-]?\d+)?)(.*)")


def value(headers: Sequence[Any], *keys: str) -> float | None:
    """The first of these keywords to hold a positive number, also one written as text."""
    for header in headers:
        for key in keys:
            text = _LEADING_NUMBER.match(str(header.get(key, "")))
            if found := text and positive(text[1]):
                return found
    return None


def _kind(header: Any, axis: int) -> str:
    return str(header.get(f"CTYPE{axis}", "")).strip().upper()


def _column(header: Any, axis: int) -> list[float]:
    """How far each world coordinate moves with one pixel along `axis` (WCS paper I, 2.1)."""
    rows = range(1, header["NAXIS"] + 1)
    if any(f"CD{i}_{axis}" in header for i in rows):
        return [number(header.get(f"CD{i}_{axis}")) or 0.0 for i in rows]
    turns = [header.get(f"PC{i}_{axis}", header.get(f"PC{i:03}{axis:03}")) for i in rows]
    unstated = 1.0 if any(turn is not None for turn in turns) else 0.0
    return [
        (float(i == axis) if turn is None else number(turn) or 0.0)
        * (number(header.get(f"CDELT{i}")) or unstated)
        for i, turn in zip(rows, turns, strict=True)
    ]


class SkySteps(NamedTuple):
    system: str  # Such as "RA" or "GLON".
    steps: np.ndarray  # Longitude and latitude in its rows, a step along X and Y in its columns.


def sky_steps(header: Any) -> SkySteps | None:
    """Which way the image's axes point, if it has a celestial WCS."""
    kinds = [_kind(header, axis).split("-")[0] for axis in (1, 2)]
    if header["NAXIS"] < 2 or not all(map(_CELESTIAL.match, kinds)):
        return None
    steps = np.array([_column(header, axis)[:2] for axis in (1, 2)]).T
    if not any(re.fullmatch(r"(CD|PC)\d+_\d+|PC\d{6}", key) for key in header):
        angle = math.radians(number(header.get("CROTA2")) or 0)
        steps = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]] @ steps
    if re.fullmatch("DEC|.LAT|..LT", kinds[0]):
        kinds, steps = kinds[::-1], steps[::-1]
    return SkySteps(kinds[0], steps) if np.linalg.det(steps) else None


def _unit(header: Any, axis: int) -> tuple[str, float] | None:
    """Whether a world coordinate is an angle or a length, and the size of its unit."""
    name, kind = str(header.get(f"CUNIT{axis}", "")).strip(), _kind(header, axis)
    if kind.startswith(_SPECTRAL + _SPECTRAL_NICKNAMES):
        return None
    if size := degrees(name):
        return "deg", size
    if size := microns(name):
        return "um", size
    in_pixels = not kind and max(map(abs, _column(header, axis))) == 1
    return (
        ("deg", 1.0) if not name and (_CELESTIAL.match(kind) or not (kind or in_pixels)) else None
    )


def axes(header: Any) -> str:
    letters = "XY"
    for axis in range(3, header["NAXIS"] + 1):
        kind, name = _kind(header, axis), header.get(f"CUNIT{axis}")
        if kind.startswith(_SPECTRAL + _SPECTRAL_NICKNAMES):
            letters += "E"
        elif kind.startswith(_TEMPORAL) or seconds(name):
            letters += "T"
        else:
            letters += "Z" if microns(name) and "Z" not in letters else "Q"
    return letters[: header["NAXIS"]][::-1]


def _pixel_scale(headers: Sequence[Any]) -> float | None:
    """In degrees. A unit may follow the number, or stand in the comment."""
    for header in headers:
        for key in _PIXEL_SCALES:
            if scale := value([header], key):
                words = re.findall("[a-z]+", f"{header[key]} {header.comments[key]}".lower())
                return scale * next(filter(None, map(degrees, words)), 1 / 3600)
    return None


def oversampling(headers: Sequence[Any]) -> float | None:
    """A PSF's samples per pixel of the detector. PSFEx gives the inverse."""
    step = value(headers, "PSF_SAMP")
    return value(headers, *_OVERSAMPLINGS) or (step and 1 / step)


def _spacing(headers: Sequence[Any], letters: str) -> tuple[dict[str, float], str]:
    header, steps = headers[0], {}
    units = [_unit(header, axis) for axis in range(1, len(letters) + 1)]
    common = next((unit[0] for unit in units[:2] if unit), "um")
    sizes = [unit[1] if unit and unit[0] == common else 0.0 for unit in units]
    for axis, letter in enumerate(letters[::-1], 1):
        if letter in "XYZ" and (step := math.hypot(*np.multiply(_column(header, axis), sizes))):
            steps[letter] = step
    if steps:
        return steps, common
    if scale := _pixel_scale(headers):
        return dict.fromkeys("XY", scale), "deg"
    if factor := oversampling(headers):
        return dict.fromkeys("XY", 1 / factor), "px"
    return {}, "um"


def _spectrum(header: Any) -> dict[str, Any]:
    (step,), start = _column(header, 1), number(header.get("CRVAL1")) or 0.0
    if not step:
        return {}
    offsets = step * (np.arange(1, header["NAXIS1"] + 1) - (number(header.get("CRPIX1")) or 0.0))
    if "CRPIX1" not in header and "CRVAL1" in header:  # IRAF's convention, not the standard's 0.
        offsets -= step
    found: dict[str, Any] = {"unit": "", "x_unit": str(header.get("CUNIT1", ""))}
    if header.get("DC-FLAG") == 1:
        return found | {"positions": 10 ** (start + offsets)}
    if _kind(header, 1).endswith("-LOG") and start:
        return found | {"positions": start * np.exp(offsets / start)}
    return found | {"positions": start + offsets, "spacing": {"X": abs(step)}}


def fields(headers: Sequence[Any]) -> dict[str, Any]:
    """Those of a Dataset. `headers` are the image's own and then the primary one."""
    header, letters = headers[0], axes(headers[0])
    found: dict[str, Any] = {"axes": letters, "recording": _recording(headers)}
    if len(letters) == 1:
        return found | _spectrum(header)
    found["spacing"], found["unit"] = _spacing(headers, letters)
    patterns = [str(h.get(key, "")).strip() for h in headers for key in _MOSAIC_KEYS]
    # Programs leave the keyword in when they make three colour planes of a mosaic.
    if any(map(_MOSAIC.fullmatch, patterns)) and header.get("NAXIS3") != 3:
        found["color"] = "mosaic"
    if "T" in letters:
        axis = len(letters) - letters.index("T")
        unit = seconds(header.get(f"CUNIT{axis}", header.get("TIMEUNIT", "s")))
        found["interval"] = positive(_column(header, axis)[axis - 1], unit)
    return found


def _recording(headers: Sequence[Any]) -> Recording:
    """GAIN describes raw counts, so it is dropped once BUNIT says that they were calibrated."""
    unit = str(next((h["BUNIT"] for h in headers if "BUNIT" in h), "")).strip().lower()
    # Amateurs' cameras put their amplifier's setting in GAIN, and the real gain in EGAIN.
    gain = value(headers, "EGAIN", "ATODGAIN", "GAIN", "CCDGAIN")
    if unit in ("e", "e-", "electron", "electrons"):
        gain = 1.0
    elif unit not in ("", "adu", "dn", "count", "counts", "ct"):
        gain = None
    return Recording(
        gain=gain,
        read_noise=value(headers, "RDNOISE", "READNOIS", "READNSE", "RON"),
        saturation=value(headers, "SATURATE", "SATLEVEL", "SATURATION"),
    )
