"""Numbers as a table prints them. A metric has one count of decimals in all the tables."""

import math
from collections.abc import Sequence

import numpy as np

from jaxconv.sweeps.report.curves import Curve
from jaxconv.sweeps.report.naming import SYMBOLS
from jaxconv.sweeps.store.outline import Metric

_PLAIN = range(-3, 6)  # The exponents of a typical value that is written out in full.
_OUTLIER = 1e4  # A value that is so many times the typical one gets an exponent.


class Numbers:
    """By default decibels get two decimals, and a score as many as give its median four digits."""

    def __init__(
        self, curves: Sequence[Curve], metrics: Sequence[Metric], decimals: int | dict[str, int]
    ) -> None:
        self._formats, self._largest = {}, {}
        for name, title, sign in metrics:
            with np.errstate(invalid="ignore"):
                means = np.abs([curve.at_best(name).mean() for curve in curves])
            usable = means[(means > 0) & (means < math.inf)]
            exponent = math.floor(math.log10(np.median(usable))) if usable.size else 0
            given = decimals.get(name) if isinstance(decimals, dict) else decimals
            if given is not None or title.endswith("dB"):
                self._formats[name] = f".{2 if given is None else given}f"
            else:  # A time or a residual needs a digit less.
                digits = 3 if sign else 2
                plain = exponent in _PLAIN
                self._formats[name] = f".{max(digits - exponent, 0)}f" if plain else f".{digits}e"
            self._largest[name] = _OUTLIER * 10.0 ** max(exponent, 0)

    def score(self, value: float, metric: Metric, sign: str = "") -> str:
        form = self._formats[metric.name] if abs(value) < self._largest[metric.name] else ".3g"
        return format(value, f"{sign}z{form}").replace("-", "−")


def parameter_text(curves: Sequence[Curve], metric: str) -> str:
    """The parameter at which they are reported, or its median, and any options that were tuned."""
    first, value = curves[0], float(np.median([curve.parameter(metric) for curve in curves]))
    text = f"{value:.0f}" if first.parameter_name == "iterations" else f"{value:.3g}"
    has_one = first.series.parameter or value > 0
    found = {SYMBOLS[first.parameter_name]: text} if has_one else {}
    chosen = found | first.chosen_options(metric)
    return ", ".join(f"{key} = {value}" for key, value in chosen.items())
