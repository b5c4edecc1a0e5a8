"""The report's plots of errors and parameters."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxconv.sweeps.axes import AUTO
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.draws import LEVELS
from jaxconv.sweeps.report.curves import Curve, History, interval
from jaxconv.sweeps.report.description import assumed, averaging, choices
from jaxconv.sweeps.report.drawing import MAX_CASES, MAX_PANELS, Drawn, Painter, few, swept
from jaxconv.sweeps.report.layout import PLOT, Page, log_axis
from jaxconv.sweeps.report.naming import SYMBOLS, spoken
from jaxconv.sweeps.report.ranking import way_of_choosing
from jaxconv.sweeps.solvers import FIXED

_MARKERS = {"gcv": "s", "discrepancy": "^", "upre": "D", "lcurve": "v"}  # Other rules get "p".
_HEADROOM = 3  # An error plot ends at this multiple of its worst best error.


class Panels(NamedTuple):
    curves: list[list[Curve]]
    remark: str  # For the caption: what was done to make them fit.


def figures(painter: Painter) -> Iterator[Drawn]:
    """Only those with something to compare: no panel is drawn for a single point."""
    curves = painter.shown()
    if lines := _where(curves, _error_panel, lambda own: any(map(_is_line, own))):
        yield _errors(painter, lines)
    if varied := _where(
        painter.shown(along=LEVELS), _noise_panel, lambda own: len({c.level for c in own}) > 1
    ):
        yield _against_noise(painter, varied)
    if ruled := _where(curves, _rule_panel, lambda own: sum(map(_choices, own)) > 1):
        yield _rules(painter, ruled)
    stepped = [curve for curve in curves if _history(curve)]
    if stepped := _where(stepped, lambda c: c.condition, lambda own: any(map(_iterates, own))):
        yield _histories(painter, stepped)


def _where(
    curves: Sequence[Curve], key: Callable[[Curve], Hashable], test: Callable[[list[Curve]], bool]
) -> list[Curve]:
    """The curves of the panels that pass the test."""
    panels = grouped(curves, lambda curve: (curve.problem.name, key(curve))).values()
    return [curve for own in panels if test(own) for curve in own]


def _is_ruled(curve: Curve) -> bool:
    return curve.case.rule not in (FIXED, AUTO)


def _choices(curve: Curve) -> int:
    return len(set(curve.parameters)) if _is_ruled(curve) else 0


def _is_line(curve: Curve) -> bool:
    return np.isfinite(curve.scores["error"]).all(0).sum() > 1


def _panels(curves: Sequence[Curve], key: Callable[[Curve], Hashable]) -> Panels:
    """One per key and scene. If those are too many, one per key, and then a choice of them."""
    panels, remark = grouped(curves, lambda curve: (curve.problem.name, key(curve))), ""
    if len(panels) > MAX_PANELS and len(pooled := grouped(curves, key)) < len(panels):
        panels, remark = pooled, " The scenes are averaged."
    if len(panels) > MAX_PANELS:
        remark += f" These are {MAX_PANELS} of {len(panels)} panels."
    return Panels(few(list(panels.values()), MAX_PANELS), remark)


def _titles(panels: Panels, *parts: Callable[[Curve], str]) -> list[list[str]]:
    """A line for each part that tells panels apart. The caption has the others."""
    lines = [[{part(curve) for curve in curves} for part in parts] for curves in panels.curves]
    texts = [[s.pop() if len(s) == 1 else f"{len(s)} scenes" for s in line] for line in lines]
    varying = [i for i in range(len(parts)) if len({text[i] for text in texts}) > 1]
    return [[text[i] for i in varying] for text in texts]


def _problem_parts(painter: Painter) -> list[Callable[[Curve], str]]:
    names = painter.names
    return [lambda c: names.scene(c.problem), lambda c: names.blur(c.condition)]


def _page(painter: Painter, panels: Panels, *more_parts: Callable[[Curve], str]) -> Page:
    shown = [curve for curves in panels.curves for curve in curves]
    black = {"color": "black", "linestyle": ""}
    marks = {painter.names.label(c.case.rule): _marker(c) | black for c in shown if _is_ruled(c)}
    titles = _titles(panels, *_problem_parts(painter), *more_parts)
    return painter.plots(titles, painter.legend(shown) | marks)


def _captioned(
    painter: Painter, panels: Panels, title: str, sentences: list[str], of_means: bool = True
) -> tuple[str, str]:
    """The title with what all the panels share, and the caption with what is left out."""
    curves, names = [curve for own in panels.curves for curve in own], painter.names
    words = [names.words(condition) for condition in {curve.condition for curve in curves}]
    shared = spoken(word for key, word in words[0].items() if all(w[key] == word for w in words))
    omitted = f"Only the {MAX_CASES} best methods are shown." * painter.omits_cases
    about = [averaging(curves, names, ["seed"] * of_means), assumed(names)]
    caption = " ".join(filter(None, [*about, *sentences, omitted, panels.remark.strip()]))
    return title + f" ({shared})" * bool(shared), caption


def _marker(curve: Curve) -> dict[str, Any]:
    marker = _MARKERS.get(curve.case.rule, "p")
    return {"marker": marker, "fillstyle": "none"} if _is_ruled(curve) else {"marker": "."}


def _draw_errors(painter: Painter, axes: Axes, curves: list[Curve]) -> None:
    parameters, errors, bests = [], [], []
    for own in grouped(curves, lambda curve: curve.case).values():
        means, style = np.mean([c.scores["error"].mean(0) for c in own], 0), painter.style(own[0])
        errors += list(means)
        bests.append(np.nanmin(means))
        if own[0].is_swept:
            parameters += list(own[0].parameters)
            least = int(np.nan_to_num(means, nan=np.inf).argmin())
            best = [own[0].best["error"] if own[0].tuned else least]
            axes.plot(own[0].parameters, means, marker="o", markevery=best, **style)
        elif _is_ruled(own[0]):
            parameters.append(np.median([curve.parameter() for curve in own]))
            axes.plot(parameters[-1], means[0], color=style["color"], **_marker(own[0]))
        else:
            axes.axhline(means[0], **style)
    log_axis(axes, "x", parameters)
    log_axis(axes, "y", np.minimum(errors, _HEADROOM * np.nanmax(bests)))
    axes.set(xlabel=SYMBOLS[curves[0].parameter_name], ylabel="relative error")


def _error_panel(curve: Curve) -> Hashable:
    return curve.condition, curve.parameter_name


def _errors(painter: Painter, shown: list[Curve]) -> Drawn:
    panels = _panels(shown, _error_panel)
    page = _page(painter, panels, lambda curve: painter.names.level(curve.level))
    for axes, curves in zip(page.panels, panels.curves, strict=True):
        _draw_errors(painter, axes, curves)
    dot = "the tuned parameter" if any(curve.tuned for curve in shown) else "the least error"
    sentences = [
        f"A dot marks {dot}.",
        "An open marker is a rule's median choice." * any(map(_is_ruled, shown)),
        "A method with no parameter is a level line." * any(c.case.rule == AUTO for c in shown),
    ]
    words = _captioned(painter, panels, "Relative error against the parameter", sentences)
    return Drawn("error", *words, page.figure)


def _noise_panel(curve: Curve) -> Hashable:
    *blur, level = curve.condition
    return *blur, level.noise_kind, level.key


def _against_noise(painter: Painter, curves: list[Curve]) -> Drawn:
    panels = _panels(curves, _noise_panel)
    page = _page(painter, panels)
    for axes, own in zip(page.panels, panels.curves, strict=True):
        heights = []
        for line in grouped(own, lambda curve: curve.case).values():
            at = dict(sorted(grouped(line, lambda c: c.level.amount).items()))
            spans = [interval(np.mean([c.at_best() for c in found], 0)) for found in at.values()]
            means, bars = [span.mean for span in spans], [span.half or 0 for span in spans]
            axes.errorbar(list(at), means, bars, **_marker(line[0]), **painter.style(line[0]))
            heights += means
        levels, level = [c.level.amount for c in own], LEVELS[own[0].level.key]
        if min(levels) > 0 and level.logarithmic:
            log_axis(axes, "x", levels)
        else:
            axes.locator_params("x", nbins=3)
        log_axis(axes, "y", heights)
        kind = own[0].level.noise_kind
        label = level.title if level.own_kind else f"{level.title} ({kind.capitalize()})"
        axes.set(xlabel=label, ylabel="relative error")
    sentences = [
        *choices(map(way_of_choosing, curves)),
        "Bars are 95% confidence intervals." * any(c.problem.seeds[1:] for c in curves),
    ]
    words = _captioned(painter, panels, "Relative error against the noise", sentences)
    return Drawn("noise", *words, page.figure)


def _rule_panel(curve: Curve) -> Hashable:
    return curve.problem, swept(curve), curve.level


def _rules(painter: Painter, shown: list[Curve]) -> Drawn:
    ruled = list(grouped(shown, _rule_panel).values())
    remark = f" These are {MAX_PANELS} of {len(ruled)} panels." if len(ruled) > MAX_PANELS else ""
    panels = Panels(few(ruled, MAX_PANELS), remark)
    parts = [
        lambda curve: painter.names.case(swept(curve)).partition(" ")[0],
        lambda curve: painter.names.case(swept(curve)).partition(" ")[2],
        lambda curve: painter.names.level(curve.level),
    ]
    titles = _titles(panels, *_problem_parts(painter), *parts)
    page = painter.plots(titles, margins=PLOT._replace(left=0.75))
    for axes, curves in zip(page.panels, panels.curves, strict=True):
        rules = [curve for curve in curves if not curve.is_swept]
        oracles = [curve.parameter() for curve in curves if curve.is_swept]
        for row, curve in enumerate(rules):
            axes.plot(
                curve.parameters, np.full(len(curve.parameters), row), "o", alpha=0.4, color="C0"
            )
        for oracle in oracles:
            axes.axvline(oracle, color="black", linestyle="--")
        log_axis(axes, "x", np.concatenate([oracles, *(curve.parameters for curve in rules)]))
        axes.set_yticks(range(len(rules)), [painter.names.label(c.case.rule) for c in rules])
        axes.set(xlabel=SYMBOLS[rules[0].parameter_name], ylim=(-0.5, len(rules) - 0.5))
    dots = "Each dot is a rule's choice for one draw of the noise."
    line = "The dashed line is the best parameter of the grid." * any(c.is_swept for c in shown)
    title = "The parameters that the rules chose"
    return Drawn(
        "rules", *_captioned(painter, panels, title, [dots, line], of_means=False), page.figure
    )


def _history(curve: Curve) -> History | None:
    """That of the longest solve if steps are counted, and else that at the reported parameter."""
    column = len(curve.parameters) - 1 if curve.series.counts_steps else curve.best["error"]
    return curve.histories.get(column)


def _iterates(curve: Curve) -> bool:
    return (history := _history(curve)) is not None and len(history.errors) > 1


def _histories(painter: Painter, curves: list[Curve]) -> Drawn:
    every = list(grouped(curves, lambda c: (c.problem, c.level)).values())
    shown = few(every, MAX_PANELS // 2)
    panels = Panels(shown, f"These are {len(shown)} of {len(every)} problems." * (shown != every))
    titles = _titles(
        panels, *_problem_parts(painter), lambda curve: painter.names.level(curve.level)
    )
    legend = painter.legend([curve for own in panels.curves for curve in own])
    page = painter.plots([title for title in titles for _ in range(2)], legend, most_across=2)
    for number, own in enumerate(panels.curves):
        by_steps, by_seconds = page.panels[2 * number : 2 * number + 2]
        drawn = []
        for curve in own:
            if history := _history(curve):
                errors, style = history.errors, painter.style(curve)
                steps = np.arange(1, len(errors) + 1)
                drawn.append((steps, history.seconds * steps / len(errors), errors))
                last: dict[str, Any] = _marker(curve) | {"markevery": [len(errors) - 1]}
                by_steps.plot(steps, errors, **last, **style)
                by_seconds.plot(drawn[-1][1], errors, **last, **style)
        steps, seconds, errors = map(np.concatenate, zip(*drawn, strict=True))
        highest = _HEADROOM * max(np.nanmin(found) for *_, found in drawn)
        for axes, x, label in ((by_steps, steps, "steps"), (by_seconds, seconds, "seconds")):
            log_axis(axes, "x", x)
            log_axis(axes, "y", np.minimum(errors, highest))
            axes.set(xlabel=label, ylabel="relative error")
    caption = (
        "Each line is one solve for the first draw of the noise, at the reported parameter or to "
        "the most steps. A marker shows where it stopped. Its time, which includes the recording, "
        "is shared evenly among its steps."
    )
    title = "Relative error against steps and seconds"
    return Drawn(
        "history", *_captioned(painter, panels, title, [caption], of_means=False), page.figure
    )
