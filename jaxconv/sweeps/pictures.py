"""The report's pictures of single problems: restorations, L-curves and Picard plots."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxconv.solvers.rules import spectral_curve
from jaxconv.solvers.strategies import PENALTIES, Plan
from jaxconv.sweeps.drawing import (
    MAX_PROBLEMS,
    Painter,
    Plate,
    few,
    grouped,
    legend,
    level_name,
    plain,
    problem_name,
)
from jaxconv.sweeps.evaluation import noise_of, solve_point
from jaxconv.sweeps.points import FIXED, is_spectral, operator
from jaxconv.sweeps.summary import Curve
from jaxconv.transforms.spectrum import spectrum


def pictures(painter: Painter) -> Iterator[Plate]:
    problems = list(grouped(painter.curves, problem_name).values())
    for number, curves in enumerate(few(problems, MAX_PROBLEMS), 1):
        yield _setting(curves[0], number)
        yield _restorations(painter, curves, number)
        if direct := [c for c in curves if is_spectral(c.case)]:
            yield _diagnostics(painter, [c for c in direct if c.case == direct[0].case], number)


def _observed(painter: Painter, curve: Curve) -> np.ndarray:
    return (curve.group.scene.images[1] + noise_of(curve.group, curve.draw)).astype(painter.dtype)


def _restored(painter: Painter, curve: Curve) -> np.ndarray:
    A, case = operator(curve.group.scene, curve.case, painter.dtype), painter.base(curve.case)
    value = curve.parameter if curve.case.rule == FIXED else float(curve.parameters[0])
    found, _ = solve_point(
        A, jax.device_put(_observed(painter, curve)), case, value, None, int(value)
    )
    return np.asarray(A.crop(found.x))


def _setting(curve: Curve, number: int) -> Plate:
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
    left.set_title(plain(scene.name))
    right.set_title(plain(scene.psf_name))
    return Plate(
        f"problem-{number}",
        f"Problem {number}",
        "The scene and the PSF. The data is the part of the blur that saw no boundary.",
        figure,
    )


def _restorations(painter: Painter, curves: list[Curve], number: int) -> Plate:
    truth = curves[0].group.scene.images[0]
    levels = few(list(grouped(curves, lambda c: c.draw).values()), 3 if truth.ndim == 1 else 2)
    levels = [few([c for c in level if c.case.rule == FIXED] or level, 4) for level in levels]
    rows, columns = (
        (3, len(levels)) if truth.ndim == 1 else (2 * len(levels), 1 + max(map(len, levels)))
    )
    figure = Figure(
        (4.2 * columns, 8) if truth.ndim == 1 else (2.9 * columns, 3 * rows),
        layout="constrained",
    )
    grid = figure.subplots(rows, columns, squeeze=False)
    for i, level in enumerate(levels):
        b, results = _observed(painter, level[0]), [_restored(painter, curve) for curve in level]
        if truth.ndim == 1:
            for axis, name in zip(grid[:, i], ("observed", "restored", "error"), strict=True):
                axis.plot(truth * (name != "error"), color="0.7")
                axis.set_title(f"{name}, {level_name(level[0])}", fontsize=10)
            grid[0, i].plot(b, color="black", linewidth=0.8)
            for curve, x in zip(level, results, strict=True):
                grid[1, i].plot(x, linewidth=1, **painter.style(curve.case))
                grid[2, i].plot(x - truth, linewidth=1, **painter.style(curve.case))
            continue
        names = [
            f"observed, {level_name(level[0])}",
            *(painter.style(c.case)["label"] for c in level),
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
        legend(figure)
    caption = "The first seed, at the oracle parameter where the sweep has one."
    caption += " Error maps run from −20% (blue) to +20% (red) of the truth's range." * (
        truth.ndim > 1
    )
    return Plate(f"restorations-{number}", f"Restorations of problem {number}", caption, figure)


def _diagnostics(painter: Painter, curves: list[Curve], number: int) -> Plate:
    figure, case = Figure((9, 3.8), layout="constrained"), curves[0].case
    left, right = figure.subplots(1, 2)
    A = operator(curves[0].group.scene, case, painter.dtype)
    S, how = (
        spectrum(A, case.basis),
        Plan(case.strategy, PENALTIES[case.penalty or "identity"], case.basis),
    )
    sizes = np.abs(np.asarray(S.values)).ravel()
    order, lams = (
        np.argsort(-sizes),
        np.logspace(-8, 1, 46, dtype=painter.dtype) * sizes.max() ** 2,
    )
    edges = np.unique(np.geomspace(1, len(sizes) + 1, 150).astype(int)) - 1

    def binned(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[order], edges[:-1]) / np.diff(edges)

    trace = jax.jit(lambda b, lams: jax.lax.map(spectral_curve(A, b, how), lams))
    right.loglog(edges[1:], binned(sizes), color="black", label="values")
    for curve in few(curves, 4):
        b = _observed(painter, curve)
        best = curve.parameter ** (2 if case.method == "tsvd" else 1)
        points = np.sqrt(
            np.asarray(trace(b, np.append(lams, best).astype(painter.dtype)))[:, :2] * b.size
        )
        (line,) = left.loglog(*points[:-1].T, label=level_name(curve))
        left.plot(*points[-1], "o", color=line.get_color())
        right.loglog(
            edges[1:], binned(np.abs(np.asarray(S.analyze(b))).ravel()), color=line.get_color()
        )
    left.set(title="L-curve", xlabel="residual norm", ylabel="penalty norm")
    right.set(title="Picard plot", xlabel="rank of the value", ylabel="|value| and |coefficient|")
    legend(figure)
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
