"""Numbers with a unit, such as `0.3x0.13x0.13um`, and their conversion to samples."""

import re
from typing import NamedTuple

import numpy as np

from jaxconv.core.errors import InputError, unknown_name

# Each unit, as a multiple of one that files declare.
_CONVERSIONS = {
    "nm": ("um", 1e-3),
    "um": ("um", 1.0),
    "µm": ("um", 1.0),
    "μm": ("um", 1.0),
    "mm": ("um", 1e3),
    "mas": ("deg", 1 / 3.6e6),
    "arcsec": ("deg", 1 / 3600),
    "arcmin": ("deg", 1 / 60),
    "deg": ("deg", 1.0),
}
# A table does not declare the unit of its x column. Any of these, or of the above, stands for it.
_OWN_UNITS = ("units", "cm-1", "cm^-1", "cm⁻¹", "/cm", "eV", "meV", "keV", "Hz", "ppm", "s", "A")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?inf|nan"
_QUANTITY = re.compile(rf"((?:{_NUMBER})(?:\s*[x×]\s*(?:{_NUMBER}))*)\s*([^\d\s.x].*)?")


class Quantity(NamedTuple):
    """One number or one per axis. An empty unit means that none was written."""

    values: tuple[float, ...]
    unit: str = ""

    def converted(self) -> "Quantity":
        """In the unit that files declare for this kind of quantity, if there is one."""
        unit, factor = _CONVERSIONS.get(self.unit, (self.unit, 1.0))
        return Quantity(tuple(value * factor for value in self.values), unit)


def read_quantity(name: str, text: str) -> Quantity:
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        raise InputError(f"Cannot read {name}={text!r}. Write a number, or one per axis as in 1x2.")
    unit, known = match[2] or "", ["px", *_CONVERSIONS, *_OWN_UNITS]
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
    if spacing.unit and width.unit != "units":
        written, width = width.unit, width.converted()
        if width.unit != spacing.unit:
            raise InputError(
                f"{name} is in {written}, but the data's spacing is in {spacing.unit}. "
                f"Give {name} in {spacing.unit} or in samples."
            )
    return np.array(width.values) / np.abs(spacing.values[-ndim:])
