"""The ways to restore that a config asks for, and how many points they make."""

import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxconv.sweeps.axes import AUTO, GAUSSIAN, LIKELIHOOD, SHARED_OPTIONS, Value
from jaxconv.sweeps.draws import noise_levels
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.schema import DEFAULT, Config, Sweep
from jaxconv.sweeps.solvers import FIXED, Solver, find_likelihood, find_solver


class Case(NamedTuple):
    """How to restore, short of the parameter. Settings that its method does not have are empty."""

    boundary: str
    method: str
    strategy: str
    penalty: str
    basis: str  # Once resolved, the route: "eigen", "svd" or "krylov".
    rule: str
    options: str = ""  # The method's other options, where they differ from its defaults.
    likelihood: str = ""  # Empty for the Gaussian.

    def settings(self) -> dict[str, str]:
        """Those that it has."""
        every = self._asdict() | {LIKELIHOOD: self.likelihood or GAUSSIAN}
        return {key: value for key, value in every.items() if value}


class Request(NamedTuple):
    case: Case
    solver: Solver
    listed: dict[str, Value]  # Its values of the options of which its method lists several.


def option_text(options: Mapping[str, Value]) -> str:
    return " ".join(
        f"{key}={json.dumps(value, ensure_ascii=False)}"
        for key, value in sorted(options.items())
        if key not in SHARED_OPTIONS
    )


def _axes(sweep: Sweep, name: str, solver: Solver) -> dict[str, list]:
    """The values of each of a method's options, and last those of its likelihood."""
    own = sweep.options.get(name, {})
    keys = [key for key in SHARED_OPTIONS if key in solver.shared_options]
    keys += [key for key in own if key not in (*keys, solver.parameter, LIKELIHOOD)]
    is_told = solver.parameter or LIKELIHOOD in own
    losses = sweep.values(name, LIKELIHOOD) if is_told else [GAUSSIAN]
    return {key: sweep.values(name, key) for key in keys} | {LIKELIHOOD: losses}


def listed_options(sweep: Sweep, name: str) -> list[str]:
    """The keys of `[sweep.options.NAME]` that have several values."""
    return [key for key, values in sweep.options.get(name, {}).items() if values[1:]]


def requests(sweep: Sweep, plugins: Plugins) -> Iterator[Request]:
    noise_model = functools.cache(functools.partial(find_likelihood, plugins=plugins))
    for boundary, name in itertools.product(sweep.boundary, sweep.method):
        base, rules = find_solver(name, plugins), [AUTO]
        if base.parameter:
            rules = [FIXED, *sweep.rule] if sweep.values(name, base.parameter) else sweep.rule
        axes = _axes(sweep, name, base)
        for *values, rule in itertools.product(*axes.values(), rules):
            given = dict(zip(axes, values, strict=True))
            options = {key: value for key, value in given.items() if value != DEFAULT}
            loss = "" if (loss := options.pop(LIKELIHOOD, "")) == GAUSSIAN else loss
            solver = base.with_options(options, rule, plugins)
            solver = dataclasses.replace(
                solver, noise=noise_model(loss) if loss else None, history=sweep.history
            )
            shared = {key: options.get(key, "") for key in SHARED_OPTIONS}
            text = option_text(base.changed(options))
            case = Case(boundary, name, rule=rule, options=text, likelihood=loss, **shared)
            listed = {key: given[key] for key in listed_options(sweep, name) if key in given}
            yield Request(case, solver, listed)


def count_points(config: Config, plugins: Plugins) -> int:
    """By multiplying, with no input read. It counts combinations that would be skipped, too."""
    problem, sweep, rows = config.problem, config.sweep, 0
    for name in sweep.method:
        solver, choices = find_solver(name, plugins), 1
        if solver.parameter:
            rules = set(sweep.rule) & set(solver.rules)
            choices = len(sweep.values(name, solver.parameter)) + len(rules)
        rows += choices * math.prod(map(len, _axes(sweep, name, solver).values()))
    levels = len(noise_levels(sweep.noise_kind, sweep.amounts)) or 1
    blurs = sum(
        len(noise_levels(sweep.noise_kind, [blur.level])) if blur.level else levels
        for blur in problem.psf
    )
    scenes = (len(problem.scene) + len(problem.tune_on)) * (len(sweep.seed) or 1)
    data = scenes * blurs * math.prod(map(len, problem.imaging.values())) + len(problem.pair)
    operators = len(problem.restoring_psf) * len(sweep.boundary)
    return rows * (data * operators + scenes * levels * len(problem.make))
