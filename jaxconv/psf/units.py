"""Numbers with a unit, such as `0.3x0.13x0.13um`, and their conversion to samples."""

import re
from typing import NamedTuple

import numpy as np

from jaxconv.core.errors import InputError, unknown_name

# For each kind of quantity: the unit that it is converted to, and every unit as a multiple of it.
_KINDS: dict[str, dict[str, float]] = {
    "um": {
        "A": 1e-4,
        "Å": 1e-4,
        "Angstrom": 1e-4,
        "nm": 1e-3,
        "um": 1,
        "µm": 1,
        "μm": 1,
        "mm": 1e3,
    },
    "deg": {"mas": 1 / 3.6e6, "arcsec": 1 / 3600, "arcmin": 1 / 60, "deg": 1},
    "cm-1": {"cm-1": 1, "cm^-1": 1, "cm⁻¹": 1, "1/cm": 1},
    "eV": {"meV": 1e-3, "eV": 1, "keV": 1e3},
    "Hz": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "s": {"ms": 1e-3, "s": 1, "min": 60},
}
_CONVERSIONS = {name: (to, by) for to, units in _KINDS.items() for name, by in units.items()}
_OWN = "units"  # Stands for whatever the data's spacing is in.
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?inf|nan"
_QUANTITY = re.compile(rf"((?:{_NUMBER})(?:\s*[x×]\s*(?:{_NUMBER}))*)\s*([^\d\s.x].*)?")


class Quantity(NamedTuple):
    """One number or one per axis. An empty unit means that none was written."""

    values: tuple[float, ...]
    unit: str = ""

    def converted(self) -> "Quantity":
        """In the one unit of its kind, if the kind is known."""
        unit, factor = _CONVERSIONS.get(self.unit, (self.unit, 1.0))
        return Quantity(tuple(value * factor for value in self.values), unit)


def read_quantity(name: str, text: str) -> Quantity:
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        raise InputError(f"Cannot read {name}={text!r}. Write a number, or one per axis as in 1x2.")
    unit, known = match[2] or "", ["px", _OWN, *_CONVERSIONS]
    if unit and unit not in known:
        raise InputError(f"Cannot read {name}={text!r}. {unknown_name('unit', unit, known)}")
    return Quantity(tuple(float(number) for number in re.split("[x×]", match[1])), unit)


def in_micrometres(name: str, length: Quantity) -> tuple[float, ...]:
    if length.converted().unit not in ("", "um"):
        raise InputError(f"{name} is a length in µm, so it cannot be in {length.unit}.")
    return length.converted().values


def in_samples(name: str, width: Quantity, spacing: Quantity | None, ndim: int) -> np.ndarray:
    """A width that has a unit, in samples along each of the data's last `ndim` axes."""
    if spacing is None or len(spacing.values) < ndim:
        raise InputError(
            f"{name} is in {width.unit}, but the distance between the data's samples is not "
            f"known. Give --spacing, or {name} in samples."
        )
    # Where a table does not name the unit of its x column, the width's unit is taken for it.
    if spacing.unit in _CONVERSIONS and width.unit != _OWN:
        if width.converted().unit != spacing.converted().unit:
            raise InputError(
                f"{name} is in {width.unit}, but the data's spacing is in {spacing.unit}. "
                f"Give {name} in {spacing.unit} or in samples."
            )
        width, spacing = width.converted(), spacing.converted()
    return np.array(width.values) / np.abs(spacing.values[-ndim:])
