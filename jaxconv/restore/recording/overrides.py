"""What the user says about the recording, in the place of what `deblur` would find."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError

OFF = "off"
_LARGEST_RATIO = 1e9  # Of a level to the data. Its fourth power must fit in float32.


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


@dataclasses.dataclass(frozen=True)
class Overrides:
    """None leaves a thing to the inspection, and "off" says that the data has none of it."""

    tone: str | float | None = None
    saturation: str | float | None = None
    no_data: str | float | None = None
    background: str | float | None = None
    gain: str | float | None = None
    read_noise: float | None = None
    hot_pixels: bool | None = None
    correlated: bool | None = None

    def __post_init__(self) -> None:
        self._check("tone", "an exponent from 0.01 to 100", lambda v: 0.01 <= v <= 100, "srgb", OFF)
        self._check("saturation", "a number", lambda v: True, OFF)
        self._check("no_data", "a finite number", np.isfinite, OFF)
        self._check("background", "a finite number, an array", np.isfinite, OFF)
        self._check("gain", "a positive number", lambda v: 0 < v < np.inf, OFF)
        self._check("read_noise", "a number that is not negative", lambda v: 0 <= v < np.inf)
        for name in ("hot_pixels", "correlated"):
            if isinstance(word := getattr(self, name), str):
                if word not in (OFF, "auto"):
                    raise InputError(f"{name} must be True, False, 'off' or 'auto', not {word!r}.")
                object.__setattr__(self, name, False if word == OFF else None)

    def check_against(self, scale: float) -> None:
        """Refuse a number that would overflow beside data of this largest magnitude."""
        for name in ("background", "gain", "read_noise"):
            value = getattr(self, name)
            if isinstance(value, float) and abs(value) / _LARGEST_RATIO > scale:
                raise InputError(
                    f"{name}={value:g} would overflow beside data that reaches {scale:g}. "
                    "Give it in the data's units."
                )

    def _check(self, name: str, kind: str, fits: Callable[[float], bool], *words: str) -> None:
        value = getattr(self, name)
        if getattr(value, "shape", None) == ():
            value = value.item()
        if _is_number(value) and fits(value):
            object.__setattr__(self, name, float(value))
        elif isinstance(value, str) and value == "auto":
            object.__setattr__(self, name, None)
        elif value is not None and not (isinstance(value, str) and value in words):
            choices = ", ".join([kind, *map(repr, words)])
            raise InputError(f"{name} must be {choices} or 'auto', not {value!r}.")
