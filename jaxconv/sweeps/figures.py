"""The report's plots of errors and parameters."""

from collections.abc import Iterator

import numpy as np

from jaxconv.sweeps.config import PARAMETERS
from jaxconv.sweeps.drawing import (
    Painter,
    Plate,
    grouped,
    legend,
    level_name,
    panel_grid,
    problem_name,
)
from jaxconv.sweeps.points import FIXED
from jaxconv.sweeps.summary import interval

_AXIS_NAMES = {"lam": "λ", "threshold": "threshold", "iterations": "iterations"}
_MARKERS = {"gcv": "s", "discrepancy": "^", "upre": "D", "lcurve": "v"}


def figures(painter: Painter) -> Iterator[Plate]:
    yield _errors(painter)
    if len({curve.draw.noise for curve in painter.curves if not curve.group.scene.measured}) > 1:
        yield _against_noise(painter)
    if any(curve.case.rule != FIXED for curve in painter.curves):
        yield _rules(painter)


def _errors(painter: Painter) -> Plate:
    figure, panels = panel_grid(
        grouped(painter.curves, lambda c: (problem_name(c), c.draw, PARAMETERS[c.case.method]))
    )
    for axis, curves in panels:
        for curve in curves:
            style = painter.style(curve.case)
            if curve.case.rule == FIXED:
                axis.loglog(
                    curve.parameters,
                    curve.errors.mean(0),
                    marker=".",
                    markevery=[curve.best],
                    markersize=10,
                    **style,
                )
            else:
                marker = {
                    "marker": _MARKERS[curve.case.rule],
                    "fillstyle": "none",
                    "linestyle": "",
                }
                axis.loglog(curve.parameter, curve.least.mean(), color=style["color"], **marker)
                axis.plot([], [], color="black", label=curve.case.rule, **marker)
                axis.plot([], [], **style)
        axis.set_title(f"{problem_name(curves[0])}\n{level_name(curves[0])}", fontsize=10)
        axis.set(xlabel=_AXIS_NAMES[PARAMETERS[curves[0].case.method]], ylabel="relative error")
    legend(figure)
    return Plate(
        "error",
        "Error against the parameter",
        "Means over the seeds. A dot marks the oracle, and an open marker a rule's median choice.",
        figure,
    )


def _against_noise(painter: Painter) -> Plate:
    simulated = [curve for curve in painter.curves if not curve.group.scene.measured]
    figure, panels = panel_grid(grouped(simulated, lambda c: (problem_name(c), c.draw.noise_kind)))
    for axis, curves in panels:
        for case, line in grouped(curves, lambda c: c.case).items():
            line.sort(key=lambda curve: curve.draw.noise)
            spans, style = [interval(curve.least) for curve in line], painter.style(case)
            style["label"] += "" if case.rule == FIXED else f", {case.rule}"
            bars = [(s["high"] or s["mean"]) - s["mean"] for s in spans]  # type: ignore[operator]
            marker = _MARKERS.get(case.rule, ".")
            axis.errorbar(
                [c.draw.noise for c in line],
                [s["mean"] for s in spans],
                bars,
                marker=marker,
                **style,
            )
        scale = "log" if min(curve.draw.noise for curve in curves) > 0 else "linear"
        axis.set(
            xscale=scale,
            yscale="log",
            xlabel=f"{curves[0].draw.noise_kind} noise level",
            ylabel="relative error",
        )
        axis.set_title(problem_name(curves[0]), fontsize=10)
    legend(figure)
    return Plate(
        "noise",
        "Best error against noise",
        "At the oracle parameter, or a rule's. Bars are 95% confidence intervals.",
        figure,
    )


def _rules(painter: Painter) -> Plate:
    groups = grouped(painter.curves, lambda c: (problem_name(c), painter.base(c.case), c.draw))
    figure, panels = panel_grid(
        {k: v for k, v in groups.items() if any(c.case.rule != FIXED for c in v)}
    )
    for axis, curves in panels:
        rules = [curve for curve in curves if curve.case.rule != FIXED]
        for row, curve in enumerate(rules):
            axis.semilogx(
                curve.parameters,
                np.full(len(curve.parameters), row),
                "o",
                alpha=0.4,
                color="C0",
            )
        for oracle in (curve for curve in curves if curve.case.rule == FIXED):
            axis.axvline(oracle.parameter, color="black", linestyle="--")
        axis.set_yticks(range(len(rules)), [curve.case.rule for curve in rules])
        axis.set(
            xlabel=_AXIS_NAMES[PARAMETERS[rules[0].case.method]], ylim=(-0.5, len(rules) - 0.5)
        )
        case = painter.style(rules[0].case)["label"]
        axis.set_title(f"{problem_name(rules[0])}\n{case}, {level_name(rules[0])}", fontsize=10)
    return Plate(
        "rules",
        "Where each rule fell",
        "A dot per seed. The dashed line is the oracle.",
        figure,
    )
