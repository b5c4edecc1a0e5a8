"""Units of length, angle and time, as the formats spell them."""

from typing import Any

_PREFIXES = {
    ("k", "kilo"): 1e3,
    ("", ""): 1.0,
    ("d", "deci"): 1e-1,
    ("c", "centi"): 1e-2,
    ("m", "milli"): 1e-3,
    ("u", "micro"): 1e-6,
    ("n", "nano"): 1e-9,
    ("p", "pico"): 1e-12,
    ("f", "femto"): 1e-15,
}


def _metric(symbols: list[str], words: list[str], size: float) -> dict[str, float]:
    return {
        prefix + name: float(f"{factor * size:.0e}")  # So that a micrometre is exactly 1.
        for (letter, word), factor in _PREFIXES.items()
        for prefix, names in ((letter, symbols), (word, words))
        for name in names
    }


_MICRONS = _metric(["m"], ["meter", "metre"], 1e6) | {
    "micron": 1.0,
    **dict.fromkeys(["å", "angstrom", "ångström"], 1e-4),
    **dict.fromkeys(["in", "inch", "inches"], 25400.0),
    **dict.fromkeys(["ft", "foot"], 304800.0),
}
_SECONDS = _metric(["s", "sec"], ["second"], 1.0) | {
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], 3600.0),
    **dict.fromkeys(["d", "day"], 86400.0),
}
_DEGREES = {
    **dict.fromkeys(["deg", "degree"], 1.0),
    **dict.fromkeys(["arcmin", "arcminute"], 1 / 60),
    **dict.fromkeys(["arcsec", "arcsecond"], 1 / 3600),
    **dict.fromkeys(["mas", "milliarcsec"], 1 / 3.6e6),
    **dict.fromkeys(["rad", "radian"], 57.29577951308232),
}


def _look_up(table: dict[str, float], unit: Any) -> float | None:
    name = str(unit).strip().lower().replace("\\u00c5", "å").replace("\\u212b", "å")
    for micro in ("µ", "μ", "\\u00b5", "\\u03bc"):  # ImageJ escapes what is not ASCII.
        name = name.replace(micro, "u")
    return table.get(name) or table.get(name.removesuffix("s"))


def microns(unit: Any) -> float | None:
    """The size of a unit of length, or None if it is not one."""
    return None if str(unit).strip() in ("ms", "us", "ns") else _look_up(_MICRONS, unit)


def seconds(unit: Any) -> float | None:
    return _look_up(_SECONDS, unit)


def degrees(unit: Any) -> float | None:
    return _look_up(_DEGREES, unit)
