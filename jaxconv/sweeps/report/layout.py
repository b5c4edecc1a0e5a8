"""One page layout for every figure: panels of a fixed size, and text that is cut to fit."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from jaxconv.sweeps.batching import batches

_FONT = 8
STYLE: dict[Any, Any] = {
    "font.size": _FONT,
    "axes.titlesize": _FONT,
    "axes.titlepad": 4,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "xtick.labelsize": _FONT - 1,
    "ytick.labelsize": _FONT - 1,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "text.parse_math": False,  # A label's $ is a dollar sign.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 200,
}
_LINE = 0.15  # The height of a line of text, in inches.
_HANDLE = 0.6  # What a legend's entry needs beside its text.
_WIDEST_PANEL, _WIDEST_LABEL, _BAR = 4.4, 2.9, 0.5  # Inches. The last is a colour bar's height.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Margins(NamedTuple):
    """Inches around each panel. Its title goes on top of these."""

    left: float
    right: float
    bottom: float


PLOT, SIGNAL = Margins(0.62, 0.16, 0.46), Margins(0.42, 0.1, 0.24)
PICTURE = Margins(0.04, 0.04, 0.04)


@functools.lru_cache(maxsize=1024)
def _inches(text: str) -> float:
    font = FontProperties(size=_FONT)
    return 1.04 * text_to_path.get_text_width_height_descent(text, font, False)[0] / 72


def fitted(text: str, inches: float) -> str:
    """On one line, with its middle cut out if it is too wide."""
    text = shown = " ".join(text.split())
    length = min(len(text), 200)
    while len(shown) > 200 or (_inches(shown) > inches and length > 4):
        length = min(length - 1, int(length * inches / _inches(shown[:200])))
        shown = f"{text[: (length + 1) // 2]}…{text[len(text) - length // 2 :]}"
    return shown


def _power_of_ten(value: float) -> str:
    digits, _, exponent = f"{value:.1e}".partition("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if digits == "1.0" else f"{digits.removesuffix('.0')}·{power}"


def log_axis(axes: Axes, name: str, values: Any) -> None:
    """Make the axis "x" or "y" logarithmic over the positive values, with few labels."""
    values = np.asarray(values, float).ravel()
    values = np.log10(values[np.isfinite(values) & (values > 0)])
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    spare = max(0.04 * (high - low), 0.06 - (high - low) / 2)
    low, high = max(low - spare, -300), min(high + spare, 300)
    most = 4 if name == "x" else 5
    decades = np.arange(math.floor(low), math.ceil(high) + 1)
    choices: list[Any] = [
        np.outer(10.0**decades, steps).ravel() for steps in ([1], [1, 3], [1, 2, 5])
    ]
    choices.append(ticker.MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(10.0**low, 10.0**high))
    for ticks in choices:
        ticks = ticks[(ticks >= 10.0**low) & (ticks <= 10.0**high)]
        if len(ticks) >= 3:
            break
    axes.set(**{f"{name}scale": "log", f"{name}lim": (10.0**low, 10.0**high)})
    axis, ticks = getattr(axes, f"{name}axis"), ticks[:: math.ceil(len(ticks) / most) or 1]
    plain = all(1e-3 <= tick < 1e4 for tick in ticks)
    axis.set_ticks(ticks, [f"{tick:.4g}" if plain else _power_of_ten(tick) for tick in ticks])
    axis.set_minor_locator(ticker.NullLocator())


class Page:
    """A grid of panels above a legend or a colour bar.

    Args:
        inches: The figure's width.
        titles: The lines above each panel. None leaves its place empty.
        columns: Panels per row.
        aspect: A panel's height over its width.
        legend: For each name, the keywords of its line.
        bar: A colour bar's label, its colours, and how far it reaches on either side of zero.
    """

    def __init__(
        self,
        inches: float,
        titles: Sequence[Sequence[str] | None],
        columns: int,
        margins: Margins = PLOT,
        aspect: float = 0.8,
        legend: dict[str, dict[str, Any]] | None = None,
        bar: tuple[str, str, float] | None = None,
    ) -> None:
        cell = min(inches / columns, _WIDEST_PANEL)
        width, left = cell - margins.left - margins.right, (inches - columns * cell) / 2
        counts = [max(len(lines or ()) for lines in row) for row in batches(titles, columns)]
        above = [_LINE * count + 0.1 if count else 0.02 for count in counts]
        depths = np.cumsum(np.add(above, aspect * width + margins.bottom))  # Of each row's foot.
        labels = [fitted(name, min(inches - _HANDLE, _WIDEST_LABEL)) for name in legend or ()]
        across = int(inches // (max(map(_inches, labels), default=0) + _HANDLE)) or 1
        below = 1.25 * _LINE * math.ceil(len(labels) / across) + 0.08 + _BAR * bool(bar)
        height = depths[-1] + below
        self.figure, self.panels = Figure((inches, height)), list[Axes]()
        for place, lines in enumerate(titles):
            if lines is not None:
                x = left + place % columns * cell + margins.left
                y = height - depths[place // columns] + margins.bottom
                box = x / inches, y / height, width / inches, aspect * width / height
                self.panels.append(self.figure.add_axes(box))
                span = width + 2 * margins.right - 0.08
                self.panels[-1].set_title("\n".join(fitted(line, span) for line in lines))
        if legend:
            handles = [Line2D([], [], **style) for style in legend.values()]
            self.figure.legend(
                handles, labels, loc="lower center", ncols=across, frameon=False, columnspacing=1.2
            )
        if bar:
            label, colours, reach = bar
            strip = self.figure.add_axes((0.25, 0.42 / height, 0.5, 0.08 / height))
            scale = ScalarMappable(Normalize(-reach, reach), colours)
            drawn = self.figure.colorbar(
                scale, strip, orientation="horizontal", extend="both", label=label
            )
            drawn.set_ticks([-reach, 0, reach], labels=[f"−{reach:.2g}", "0", f"+{reach:.2g}"])
