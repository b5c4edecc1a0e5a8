"""What the report's figures share: names, colours and grids of panels."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jaxconv.sweeps.points import FIXED, Case
from jaxconv.sweeps.summary import Curve

MAX_PANELS = 12
MAX_PROBLEMS = 4  # That get pictures of their own.


class Plate(NamedTuple):
    name: str
    title: str
    caption: str
    figure: Figure


def plain(text: str) -> str:
    return text.replace("$", r"\$")  # Or Matplotlib would read it as mathematics.


def grouped(curves: Iterable[Curve], key: Callable[[Curve], Any]) -> dict[Any, list[Curve]]:
    groups = defaultdict(list)
    for curve in curves:
        groups[key(curve)].append(curve)
    return groups


def problem_name(curve: Curve) -> str:
    scene = curve.group.scene
    return plain(scene.name if scene.measured else f"{scene.name}, {scene.psf_name}")


def level_name(curve: Curve) -> str:
    kind, noise, _ = curve.draw
    return (
        kind
        if kind == "measured"
        else f"{100 * noise:.3g}% {'Poisson ' * (kind == 'poisson')}noise"
    )


def few(items: Sequence[Any], most: int) -> list[Any]:
    return [items[i] for i in sorted(set(np.linspace(0, len(items) - 1, most).round().astype(int)))]


def panel_grid(groups: dict[Any, list[Curve]]) -> tuple[Figure, list[tuple[Any, list[Curve]]]]:
    shown = few(list(groups.values()), MAX_PANELS)
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure = Figure((max(4.2 * columns, 6.5), 3.2 * rows + 0.8), layout="constrained")
    return figure, [(figure.add_subplot(rows, columns, i + 1), c) for i, c in enumerate(shown)]


def legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=min(len(entries), 3),
        frameon=False,
    )


class Painter:
    """A run's curves, with one name and one colour for each case in every figure."""

    def __init__(self, curves: Sequence[Curve], dtype: np.dtype) -> None:
        self.curves, self.dtype = curves, dtype
        cases = list(dict.fromkeys(self.base(curve.case) for curve in curves))
        varying = [i for i in range(5) if len({case[i] for case in cases} - {""}) > 1] or [0, 1]
        self._names = {
            case: " ".join(filter(None, (case[i] for i in varying))) or case.method
            for case in cases
        }
        names, colours = (
            list(dict.fromkeys(self._names.values())),
            matplotlib.color_sequences["tab10"],
        )
        self._styles = {
            name: {"color": colours[i % 10], "linestyle": ("-", "--", "-.", ":")[(i + i // 10) % 4]}
            for i, name in enumerate(names)
        }

    @staticmethod
    def base(case: Case) -> Case:
        return case._replace(rule=FIXED)

    def style(self, case: Case) -> dict[str, Any]:
        name = self._names[self.base(case)]
        return {"label": name, **self._styles[name]}
