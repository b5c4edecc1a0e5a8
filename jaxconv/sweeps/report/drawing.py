"""What the report's figures share: which cases they show, and in which colours."""

import collections
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jaxconv.sweeps.axes import AUTO
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.cases import Case
from jaxconv.sweeps.report.curves import Curve
from jaxconv.sweeps.report.layout import PLOT, Margins, Page
from jaxconv.sweeps.report.naming import Names
from jaxconv.sweeps.report.settings import values_of_data, values_of_method
from jaxconv.sweeps.schema import Report
from jaxconv.sweeps.solvers import FIXED

MAX_PANELS = 12
MAX_CASES = 20  # That are drawn. More cannot be told apart.
MAX_PROBLEMS = 3  # That get pictures of their own.
_PLOT_WIDTH = 2.2  # Inches that a plot needs with its labels.


class Drawn(NamedTuple):
    name: str
    title: str
    caption: str
    figure: Figure


def few(items: Sequence[Any], most: int) -> list[Any]:
    """At most so many, evenly spread."""
    return [items[i] for i in sorted(set(np.linspace(0, len(items) - 1, most).round().astype(int)))]


def swept(curve: Curve) -> Case:
    """The case whose parameter a rule chooses."""
    case = curve.case
    return case if case.rule == AUTO else case._replace(rule=FIXED)


def _best_cases(curves: Sequence[Curve]) -> set[Case]:
    """By their error's mean ratio to the least on the same data."""
    ratios = collections.defaultdict(list)
    for rivals in grouped(curves, lambda curve: (curve.problem, curve.level)).values():
        errors = np.array([curve.at_best().mean() for curve in rivals]) + np.finfo(float).tiny
        for curve, error in zip(rivals, errors, strict=True):
            ratios[swept(curve)].append(np.log(error) - np.log(errors.min()))
    return set(sorted(ratios, key=lambda case: np.mean(ratios[case]))[:MAX_CASES])


class Painter:
    """The curves that are drawn, with one name and one style for each case in every figure."""

    def __init__(self, curves: Sequence[Curve], names: Names, report: Report) -> None:
        self.names, self.report, self.width = names, report, report.width
        self._curves = curves
        cases = _best_cases(self.shown())
        self.omits_cases = len({swept(curve) for curve in self.shown()}) > len(cases)
        self._curves = [curve for curve in curves if swept(curve) in cases]
        colours = matplotlib.color_sequences["tab10"]
        # The dashes differ too, for print in grey and for lines that lie on each other.
        self._styles = {
            case: {"color": colours[i % 10], "linestyle": ("-", "--", "-.", ":")[(i + i // 10) % 4]}
            for i, case in enumerate(dict.fromkeys(map(swept, self._curves)))
        }

    def shown(self, along: Collection[str] = ()) -> list[Curve]:
        """Those that `report.figures` selects. A plot along an axis keeps all its values."""
        wanted = {key: set(own) for key, own in self.report.figures.items() if key not in along}

        def is_wanted(curve: Curve) -> bool:
            found = values_of_data(self.names, curve.problem, curve.level)
            found |= values_of_method(curve.series)
            return all(own & found.get(key, own) for key, own in wanted.items())

        return [curve for curve in self._curves if not wanted or is_wanted(curve)]

    def plots(
        self,
        titles: Sequence[Sequence[str]],
        legend: dict[str, dict[str, Any]] | None = None,
        margins: Margins = PLOT,
        most_across: int = 3,
    ) -> Page:
        """With as many across as fit. A plot that stands alone is flatter."""
        across = min(
            2 if len(titles) == 4 else len(titles), most_across, int(self.width / _PLOT_WIDTH)
        )
        return Page(self.width, titles, across, margins, 0.8 if across > 2 else 0.62, legend)

    def style(self, curve: Curve) -> dict[str, Any]:
        return self._styles[swept(curve)]

    def legend(self, curves: Sequence[Curve]) -> dict[str, dict[str, Any]]:
        return {self.names.case(swept(curve)): self.style(curve) for curve in curves}
