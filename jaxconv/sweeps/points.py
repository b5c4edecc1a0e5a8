"""Expand a config into its points, grouped by what they can share."""

import dataclasses
import functools
import itertools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.operators.convolution import Convolution
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.problems import add_noise
from jaxconv.sweeps.scenes import Scene
from jaxconv.sweeps.schema import DEFAULT, SHARED_OPTIONS, Sweep, check_points
from jaxconv.sweeps.solvers import AUTO, FIXED, Solver, find_solver

MEASURED = "measured"
_NEED_NOISE_LEVEL = ("discrepancy", "upre")


class Case(NamedTuple):
    """How to restore, short of the parameter. Settings that its method does not have are empty."""

    boundary: str
    method: str
    strategy: str
    penalty: str
    basis: str  # Once resolved, the route: "eigen", "svd" or "krylov".
    rule: str
    options: str = ""  # The method's other options, where they differ from its defaults.


class Draw(NamedTuple):
    noise_kind: str
    noise: float
    seed: int
    noise_std: float = 0.0

    @property
    def level(self) -> "Draw":
        return self._replace(seed=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """A case as it was asked for, as it resolves for one problem, and its parameter's values."""

    asked: Case
    case: Case
    solver: Solver
    values: list[float]


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Points that are computed together: each row, a variant at a value, for each draw.

    Spectral filters in one basis share a group, and so one analysis of each noisy image.
    """

    scene: Scene
    operator: Convolution
    variants: list[Variant]
    draws: list[Draw]

    @functools.cached_property
    def rows(self) -> list[tuple[Variant, float]]:
        return [(variant, value) for variant in self.variants for value in variant.values]

    @property
    def is_spectral(self) -> bool:
        return self.variants[0].solver.filter is not None


def _option_text(options: dict[str, Any]) -> str:
    return " ".join(
        f"{key}={json.dumps(value, ensure_ascii=False)}"
        for key, value in sorted(options.items())
        if key not in SHARED_OPTIONS
    )


def _asked(sweep: Sweep, plugins: Plugins) -> Iterator[tuple[Case, Solver]]:
    for boundary, name in itertools.product(sweep.boundary, sweep.method):
        base = find_solver(name, plugins)
        keys = [key for key in SHARED_OPTIONS if key in base.shared_options]
        keys += [k for k in sweep.options.get(name, ()) if k not in (*keys, base.parameter)]
        rules = [AUTO]
        if base.parameter:
            rules = [FIXED, *sweep.rule] if sweep.values(name, base.parameter) else sweep.rule
        for *values, rule in itertools.product(*(sweep.values(name, k) for k in keys), rules):
            options = {key: v for key, v in zip(keys, values, strict=True) if v != DEFAULT}
            solver = base.with_options(options, rule)
            shared = {key: options.get(key, "") for key in SHARED_OPTIONS}
            own = _option_text(base.changed(options))
            edges = boundary if base.parameter else AUTO
            yield Case(edges, name, rule=rule, options=own, **shared), solver


def _operator(scene: Scene, boundary: str, dtype: np.dtype) -> Convolution:
    """A method that picks its own boundary gets the default one, for its residual."""
    names = (
        "reflexive" if boundary == AUTO else boundary.split(",") if "," in boundary else boundary
    )
    return Convolution(scene.restoring_psf.astype(dtype), scene.shape, names)


def _variant(sweep: Sweep, scene: Scene, A: Convolution, asked: Case, solver: Solver) -> Variant:
    """Fill in what was left to "auto", or raise if the combination is not defined."""
    if asked.rule not in (FIXED, AUTO, *solver.rules):
        raise InputError(f"The {asked.rule} rule does not apply to {asked.method}.")
    if asked.rule in _NEED_NOISE_LEVEL and scene.measured:
        raise InputError(
            f"The {asked.rule} rule needs the noise level, which a measured pair lacks."
        )
    values = sweep.values(asked.method, solver.parameter) if solver.parameter else []
    most_steps = max(values) if solver.parameter == "iterations" else 0
    solver = solver.resolved(A, most_steps)
    case = asked._replace(**solver.shared_options)
    return Variant(asked, case, solver, values if asked.rule == FIXED else [most_steps])


def _draws(sweep: Sweep) -> list[Draw]:
    levels = [(noise, 0.0) for noise in sweep.noise] + [(0.0, std) for std in sweep.noise_std]
    check_points(len(sweep.noise_kind) * len(levels) * len(sweep.seed))
    axes = itertools.product(sweep.noise_kind, dict.fromkeys(levels), sweep.seed)
    return [Draw(kind, noise, seed, std) for kind, (noise, std), seed in axes]


def expand(
    sweep: Sweep, scenes: list[Scene], dtype: np.dtype, plugins: Plugins
) -> tuple[list[Group], list[str]]:
    """The groups, and a line for each combination that is skipped because it is not defined.

    Folders of format 1 know a point by its position here, so the order of the groups, their rows
    and their draws must stay as it is.
    """
    simulated, cases = _draws(sweep), []
    for pair in _asked(sweep, plugins):
        cases.append(pair)
        check_points(len(cases))
    groups: dict[tuple, Group] = {}
    skipped, total = [], 0
    for scene in scenes:
        draws, seen = [Draw(MEASURED, 0.0, 0)] if scene.measured else simulated, set()
        operator = functools.cache(functools.partial(_operator, scene, dtype=dtype))
        for asked, solver in cases:
            try:
                A = operator(asked.boundary)
                variant = _variant(sweep, scene, A, asked, solver)
            except InputError as error:
                words = [word for word in asked if word not in ("", AUTO, FIXED)] or [AUTO]
                skipped.append(f"{scene.psf_name}, {', '.join(words)}: {error}")
                continue
            if (case := variant.case) in seen:
                continue
            seen.add(case)
            check_points(total := total + len(variant.values) * len(draws))
            if "seconds" in sweep.metrics:  # What is timed is a whole solve.
                whole = dataclasses.replace(variant.solver, filter=None)
                variant = dataclasses.replace(variant, solver=whole)
            key = (scene, case.boundary, case.basis) if variant.solver.filter else (scene, case)
            groups.setdefault(key, Group(scene, A, [], draws)).variants.append(variant)
    if not groups:
        raise InputError(f"No combination in the sweep is defined. The first: {skipped[0]}")
    return list(groups.values()), list(dict.fromkeys(skipped))


def observe(scene: Scene, draw: Draw) -> np.ndarray:
    """The data of a draw, in float64."""
    clean = scene.images[1]
    if scene.measured:
        return clean
    return add_noise(clean, draw.noise, draw.seed, draw.noise_kind, draw.noise_std)
