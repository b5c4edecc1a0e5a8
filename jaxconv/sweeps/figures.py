"""The figures of a run's report."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jaxconv.solvers.rules import spectral_curve
from jaxconv.solvers.strategies import PENALTIES, Plan
from jaxconv.sweeps.config import PARAMETERS
from jaxconv.sweeps.evaluation import noise_of, solve_point
from jaxconv.sweeps.points import FIXED, Case, is_spectral, operator
from jaxconv.sweeps.summary import Curve, interval
from jaxconv.transforms.spectrum import spectrum

MAX_PANELS = 12
MAX_PROBLEMS = 4  # That get pictures of their own.
_AXIS_NAMES = {"lam": "λ", "threshold": "threshold", "iterations": "iterations"}
_MARKERS = {"gcv": "s", "discrepancy": "^", "upre": "D", "lcurve": "v"}


class Plate(NamedTuple):
    name: str
    title: str
    caption: str
    figure: Figure


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # Or Matplotlib would read it as mathematics.


def _grouped(curves: Iterable[Curve], key: Callable[[Curve], Any]) -> dict[Any, list[Curve]]:
    groups = defaultdict(list)
    for curve in curves:
        groups[key(curve)].append(curve)
    return groups


def _problem(curve: Curve) -> str:
    scene = curve.group.scene
    return _plain(scene.name if scene.measured else f"{scene.name}, {scene.psf_name}")


def _level(curve: Curve) -> str:
    kind, noise, _ = curve.draw
    return (
        kind
        if kind == "measured"
        else f"{100 * noise:.3g}% {'Poisson ' * (kind == 'poisson')}noise"
    )


def _few(items: Sequence[Any], most: int) -> list[Any]:
    return [items[i] for i in sorted(set(np.linspace(0, len(items) - 1, most).round().astype(int)))]


def _panels(groups: dict[Any, list[Curve]]) -> tuple[Figure, list[tuple[Any, list[Curve]]]]:
    shown = _few(list(groups.values()), MAX_PANELS)
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure = Figure((max(4.2 * columns, 6.5), 3.2 * rows + 0.8), layout="constrained")
    return figure, [(figure.add_subplot(rows, columns, i + 1), c) for i, c in enumerate(shown)]


def _legend(figure: Figure) -> None:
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
    """Draws all figures, with one name and one colour for each case throughout."""

    def __init__(self, curves: Sequence[Curve], dtype: np.dtype) -> None:
        self._curves, self._dtype = curves, dtype
        cases = list(dict.fromkeys(self._base(curve.case) for curve in curves))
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
    def _base(case: Case) -> Case:
        return case._replace(rule=FIXED)

    def _style(self, case: Case) -> dict[str, Any]:
        name = self._names[self._base(case)]
        return {"label": name, **self._styles[name]}

    def plates(self) -> Iterator[Plate]:
        yield self._errors()
        if len({curve.draw.noise for curve in self._curves if not curve.group.scene.measured}) > 1:
            yield self._against_noise()
        if any(curve.case.rule != FIXED for curve in self._curves):
            yield self._rules()
        problems = list(_grouped(self._curves, _problem).values())
        for number, curves in enumerate(_few(problems, MAX_PROBLEMS), 1):
            yield self._setting(curves[0], number)
            yield self._restorations(curves, number)
            if direct := [c for c in curves if is_spectral(c.case)]:
                yield self._diagnostics([c for c in direct if c.case == direct[0].case], number)

    def _errors(self) -> Plate:
        figure, panels = _panels(
            _grouped(self._curves, lambda c: (_problem(c), c.draw, PARAMETERS[c.case.method]))
        )
        for axis, curves in panels:
            for curve in curves:
                style = self._style(curve.case)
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
            axis.set_title(f"{_problem(curves[0])}\n{_level(curves[0])}", fontsize=10)
            axis.set(xlabel=_AXIS_NAMES[PARAMETERS[curves[0].case.method]], ylabel="relative error")
        _legend(figure)
        return Plate(
            "error",
            "Error against the parameter",
            "Means over the seeds. A dot marks the oracle, "
            "and an open marker a rule's median choice.",
            figure,
        )

    def _against_noise(self) -> Plate:
        simulated = [curve for curve in self._curves if not curve.group.scene.measured]
        figure, panels = _panels(_grouped(simulated, lambda c: (_problem(c), c.draw.noise_kind)))
        for axis, curves in panels:
            for case, line in _grouped(curves, lambda c: c.case).items():
                line.sort(key=lambda curve: curve.draw.noise)
                spans, style = [interval(curve.least) for curve in line], self._style(case)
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
            axis.set_title(_problem(curves[0]), fontsize=10)
        _legend(figure)
        return Plate(
            "noise",
            "Best error against noise",
            "At the oracle parameter, or a rule's. Bars are 95% confidence intervals.",
            figure,
        )

    def _rules(self) -> Plate:
        groups = _grouped(self._curves, lambda c: (_problem(c), self._base(c.case), c.draw))
        figure, panels = _panels(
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
            axis.set_title(
                f"{_problem(rules[0])}\n{self._style(rules[0].case)['label']}, {_level(rules[0])}",
                fontsize=10,
            )
        return Plate(
            "rules",
            "Where each rule fell",
            "A dot per seed. The dashed line is the oracle.",
            figure,
        )

    def _observed(self, curve: Curve) -> np.ndarray:
        return (curve.group.scene.images[1] + noise_of(curve.group, curve.draw)).astype(self._dtype)

    def _restored(self, curve: Curve) -> np.ndarray:
        A, case = operator(curve.group.scene, curve.case, self._dtype), self._base(curve.case)
        value = curve.parameter if curve.case.rule == FIXED else float(curve.parameters[0])
        found, _ = solve_point(
            A, jax.device_put(self._observed(curve)), case, value, None, int(value)
        )
        return np.asarray(A.crop(found.x))

    def _setting(self, curve: Curve, number: int) -> Plate:
        scene, figure = curve.group.scene, Figure((8, 3.2), layout="constrained")
        left, right = figure.subplots(1, 2)
        if scene.psf.ndim == 1:
            left.plot(scene.whole)
            right.plot(np.arange(len(scene.psf)) - len(scene.psf) // 2, scene.psf, ".-")
            for edge in (0, scene.shape[0] - 1):
                left.axvline(
                    edge + (len(scene.whole) - scene.shape[0]) // 2, color="black", linestyle=":"
                )
        else:
            _show(left, scene.whole, scene.whole)
            _show(right, scene.psf, scene.psf)
        left.set_title(_plain(scene.name))
        right.set_title(_plain(scene.psf_name))
        return Plate(
            f"problem-{number}",
            f"Problem {number}",
            "The scene and the PSF. The data is the part of the blur that saw no boundary.",
            figure,
        )

    def _restorations(self, curves: list[Curve], number: int) -> Plate:
        truth = curves[0].group.scene.images[0]
        levels = _few(
            list(_grouped(curves, lambda c: c.draw).values()), 3 if truth.ndim == 1 else 2
        )
        levels = [_few([c for c in level if c.case.rule == FIXED] or level, 4) for level in levels]
        rows, columns = (
            (3, len(levels)) if truth.ndim == 1 else (2 * len(levels), 1 + max(map(len, levels)))
        )
        figure = Figure(
            (4.2 * columns, 8) if truth.ndim == 1 else (2.9 * columns, 3 * rows),
            layout="constrained",
        )
        grid = figure.subplots(rows, columns, squeeze=False)
        for i, level in enumerate(levels):
            b, results = self._observed(level[0]), [self._restored(curve) for curve in level]
            if truth.ndim == 1:
                for axis, name in zip(grid[:, i], ("observed", "restored", "error"), strict=True):
                    axis.plot(truth * (name != "error"), color="0.7")
                    axis.set_title(f"{name}, {_level(level[0])}", fontsize=10)
                grid[0, i].plot(b, color="black", linewidth=0.8)
                for curve, x in zip(level, results, strict=True):
                    grid[1, i].plot(x, linewidth=1, **self._style(curve.case))
                    grid[2, i].plot(x - truth, linewidth=1, **self._style(curve.case))
                continue
            names = [
                f"observed, {_level(level[0])}",
                *(self._style(c.case)["label"] for c in level),
            ]
            for axis in grid[2 * i : 2 * i + 2].flat:
                axis.set_axis_off()
            for j, (name, x) in enumerate(zip(names, [b, *results], strict=True)):
                _show(grid[2 * i, j], x, truth, name)
                error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
                _show(
                    grid[2 * i + 1, j],
                    x - truth,
                    np.array([-0.2, 0.2]) * np.ptp(truth),
                    f"error {error:.4f}",
                    "RdBu_r",
                )
        if truth.ndim == 1:
            _legend(figure)
        caption = "The first seed, at the oracle parameter where the sweep has one."
        caption += " Error maps run from −20% (blue) to +20% (red) of the truth's range." * (
            truth.ndim > 1
        )
        return Plate(f"restorations-{number}", f"Restorations of problem {number}", caption, figure)

    def _diagnostics(self, curves: list[Curve], number: int) -> Plate:
        figure, case = Figure((9, 3.8), layout="constrained"), curves[0].case
        left, right = figure.subplots(1, 2)
        A = operator(curves[0].group.scene, case, self._dtype)
        S, how = (
            spectrum(A, case.basis),
            Plan(case.strategy, PENALTIES[case.penalty or "identity"], case.basis),
        )
        sizes = np.abs(np.asarray(S.values)).ravel()
        order, lams = (
            np.argsort(-sizes),
            np.logspace(-8, 1, 46, dtype=self._dtype) * sizes.max() ** 2,
        )
        edges = np.unique(np.geomspace(1, len(sizes) + 1, 150).astype(int)) - 1

        def binned(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values[order], edges[:-1]) / np.diff(edges)

        trace = jax.jit(lambda b, lams: jax.lax.map(spectral_curve(A, b, how), lams))
        right.loglog(edges[1:], binned(sizes), color="black", label="values")
        for curve in _few(curves, 4):
            b = self._observed(curve)
            best = curve.parameter ** (2 if case.method == "tsvd" else 1)
            points = np.sqrt(
                np.asarray(trace(b, np.append(lams, best).astype(self._dtype)))[:, :2] * b.size
            )
            (line,) = left.loglog(*points[:-1].T, label=_level(curve))
            left.plot(*points[-1], "o", color=line.get_color())
            right.loglog(
                edges[1:], binned(np.abs(np.asarray(S.analyze(b))).ravel()), color=line.get_color()
            )
        left.set(title="L-curve", xlabel="residual norm", ylabel="penalty norm")
        right.set(
            title="Picard plot", xlabel="rank of the value", ylabel="|value| and |coefficient|"
        )
        _legend(figure)
        caption = f"For {case.boundary}, {case.strategy}. A dot marks the oracle. "
        caption += "Noise rules where the coefficients level off."
        return Plate(
            f"diagnostics-{number}", f"L-curve and Picard plot of problem {number}", caption, figure
        )


def _show(
    axis: Any, image: np.ndarray, reference: np.ndarray, title: str = "", colours: str = "gray"
) -> None:
    while image.ndim > 2:
        image = image[len(image) // 2]
    axis.imshow(image, colours, vmin=reference.min(), vmax=reference.max())
    axis.set_title(title, fontsize=9)
    axis.set_axis_off()
