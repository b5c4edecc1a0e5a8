"""Expand a config into its points, grouped by what they can share."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.planes import Planes
from jaxconv.sweeps.axes import AUTO, Value
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.cases import Case, Request, requests
from jaxconv.sweeps.definitions import Definition, Definitions
from jaxconv.sweeps.draws import MEASURED, Draw, noise_levels
from jaxconv.sweeps.imaging import SYNTHETIC_STAND_IN
from jaxconv.sweeps.plugin_scenario import PluginScenario
from jaxconv.sweeps.scenarios import Scenario
from jaxconv.sweeps.schema import SYNTHETIC, Sweep
from jaxconv.sweeps.solvers import FIXED, Solver

# The columns that are not metrics: the parameter that was used, and whether the solve converged.
CHOSEN, CONVERGED = "chosen", "converged"
SAVED = "saved"  # A column that is done once the restored array is on disk.
HISTORY = "history"  # The seconds of the solve whose history was recorded.
# The points that a folder does without, as the release that started it did: [method, rule] on all
# scenes, or [method, rule, TUNING] on the tuning scenes.
LeftOut = Sequence[list[str]]
TUNING = "tuning"


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """A case as it was asked for, as it resolves for one scenario, and its parameter's values."""

    asked: Case
    case: Case
    solver: Solver
    values: list[float]
    listed: dict[str, Value]  # As of a `Request`.
    definition: Definition


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Points that are computed together: each row, a variant at a value, for each draw.

    Spectral filters in one basis share a group, and so one analysis of each noisy image.
    """

    scenario: Scenario
    operator: LinearOperator
    variants: list[Variant]
    draws: list[Draw]
    # Where each draw has an operator of its own: that, with the solver resolved for it.
    of_draw: Callable[[Draw], tuple[LinearOperator, Solver]] | None = None

    @functools.cached_property
    def rows(self) -> list[tuple[Variant, float]]:
        return [(variant, value) for variant in self.variants for value in variant.values]

    @property
    def is_spectral(self) -> bool:
        return self.variants[0].solver.filter is not None

    def for_draw(self, draw: int) -> "Group":
        """The same points, with the operator of this draw."""
        if self.of_draw is None:
            return self
        A, solver = self.of_draw(self.draws[draw])
        variant = dataclasses.replace(self.variants[0], solver=solver)
        return Group(self.scenario, A, [variant], self.draws)

    def row_key(self, row: int) -> str:
        variant, value = self.rows[row]
        return row_key(variant.case, value, variant.definition)

    def array_path(self, draw: int, row: int) -> str:
        return array_path(self.scenario.key, self.draws[draw], self.row_key(row))


class Block(NamedTuple):
    """Some of a group's points, by their positions in this run."""

    group: int
    draws: list[int]
    rows: list[int]
    columns: list[str]


class Scores(NamedTuple):
    """For a block's draws × rows: each column's values, why a point failed, and its history."""

    columns: dict[str, np.ndarray]
    messages: np.ndarray
    histories: dict[tuple[int, int], np.ndarray]  # The error after each step.

    @classmethod
    def empty(cls, block: Block, columns: Sequence[str]) -> "Scores":
        shape = len(block.draws), len(block.rows)
        values = {name: np.full(shape, np.nan) for name in columns}
        return cls(values, np.full(shape, "", object), {})


def row_key(case: Case, value: float, definition: Definition) -> str:
    """Settings that are empty or zero are left out, so a new one does not change old keys."""
    settings = case._asdict() | {"value": float(value)}
    settings |= {"edits": definition.edits, "changes": len(definition.changes)}
    return json.dumps({name: given for name, given in settings.items() if given}, sort_keys=True)


def draw_key(draw: Draw) -> str:
    unset = Draw("").settings()
    given = {name: value for name, value in draw.settings().items() if value != unset[name]}
    return json.dumps(given, sort_keys=True)


def digest(*keys: str) -> str:
    return hashlib.sha256("\n".join(keys).encode()).hexdigest()[:24]


def array_path(problem: str, draw: Draw, row: str) -> str:
    """Where the restored array of the point with these keys is saved, within the run folder."""
    return f"arrays/{digest(problem, draw_key(draw), row)}.npy"


def _common_taps(scenarios: Sequence[Scenario]) -> dict[Scenario, Shape]:
    """The PSF shape that holds all those of one shape of data, so that they share their code."""
    fixed = [scenario for scenario in scenarios if not scenario.operator_varies]
    found: dict[Scenario, Shape] = {}
    for alike in grouped(fixed, lambda s: (s.shape, s.rank, s.imaging)).values():
        shapes = {scenario.restoring_psfs[0].shape[-scenario.rank :] for scenario in alike}
        if len(shapes) > 1:
            found |= dict.fromkeys(alike, tuple(np.max(list(shapes), 0).tolist()))
    return found


@dataclasses.dataclass(frozen=True)
class _Resolver:
    """Turns cases into groups of one variant, for one scenario."""

    sweep: Sweep
    scenario: Scenario
    dtype: np.dtype
    definitions: Definitions
    taps: Shape | None
    operators: dict[tuple, LinearOperator] = dataclasses.field(default_factory=dict)

    def boundary(self, asked: Case, solver: Solver) -> str:
        """A plugin's operator has its own, and `deblur` picks one for a single PSF."""
        scenario = self.scenario
        if isinstance(scenario, PluginScenario):
            return ""
        return AUTO if not solver.parameter and scenario.has_one_psf else asked.boundary

    def _operator(
        self, boundary: str, solver: Solver, draw: Draw | None = None, taps: Shape | None = None
    ) -> LinearOperator:
        """A method that picks its own boundary gets the default one, for its residual."""
        scenario, key = self.scenario, (boundary, taps)
        edges = self.definitions.plugins.boundaries("reflexive" if boundary == AUTO else boundary)
        if boundary == SYNTHETIC:
            if not scenario.has_one_psf:
                raise InputError("The synthetic boundary needs a single PSF, and one whole frame.")
            edges = [SYNTHETIC_STAND_IN]
        if not draw and key not in self.operators:
            self.operators[key] = scenario.operator(edges, self.dtype, None, taps)
        A = scenario.operator(edges, self.dtype, draw) if draw else self.operators[key]
        is_batch = scenario.channel_axis == 0 and len(A.input_shape) == scenario.rank
        return Planes(A, scenario.shape[0]) if is_batch and solver.joins_colour else A

    def _padded(self, variant: Variant, solver: Solver) -> LinearOperator | None:
        """The same operator with the PSF shape that others have, if that changes only the cost."""
        case, timed = variant.case, self.sweep.history or "seconds" in self.sweep.metrics
        by_width = ":" in case.boundary or {"unknown", SYNTHETIC, AUTO} & set(
            case.boundary.split(",")
        )
        # The steps on the way to a limit depend on the grid that the PSF's size gives the solver.
        by_path = {"preconditioner", "iterations", "tol"} & set(solver.options())
        if not self.taps or timed or by_width or by_path or not solver.built_in:
            return None
        try:
            A = self._operator(case.boundary, solver, taps=self.taps)
            same = solver.resolved(A, 0).shared_options == variant.solver.shared_options
        except InputError:
            return None
        return A if same else None

    def group(self, request: Request, draws: list[Draw]) -> Group:
        """Fill in what was left to "auto", or raise if the combination is not defined."""
        sweep, scenario, (asked, solver, listed) = self.sweep, self.scenario, request
        if asked.rule not in (FIXED, AUTO, *solver.rules):
            raise InputError(f"The {asked.rule} rule does not apply to {asked.method}.")
        if not scenario.knows_noise and (who := solver.needs_noise_level):
            lacking = "a measured pair" if scenario.measured else "a truth without its margins"
            raise InputError(f"{who} needs the noise level, which {lacking} lacks.")
        values = sweep.values(asked.method, solver.parameter) if solver.parameter else []
        most_steps = max(values) if solver.parameter == "iterations" else 0
        solver = dataclasses.replace(solver, knows_noise=scenario.knows_noise)
        solver = solver if asked.boundary == AUTO else solver.given_the_operator()

        def of_draw(draw: Draw | None) -> tuple[LinearOperator, Solver]:
            A = self._operator(asked.boundary, solver, draw)
            found = solver.resolved(A, most_steps)
            return A, found if as_filter else dataclasses.replace(found, filter=None)

        varies = scenario.operator_varies
        # What is timed is a whole solve.
        as_filter = not (varies or scenario.colour or sweep.history or "seconds" in sweep.metrics)
        A, resolved = of_draw(None)
        case = asked._replace(**resolved.shared_options)
        values = values if asked.rule == FIXED else [most_steps]
        definition = self.definitions.of_point(case, scenario)
        variant = Variant(asked, case, resolved, values, listed, definition)
        if varies:
            return Group(scenario, A, [variant], draws, of_draw)
        return Group(scenario, self._padded(variant, solver) or A, [variant], draws)


def _draws(sweep: Sweep, own_level: tuple[str, float] | None) -> list[Draw]:
    levels = noise_levels(sweep.noise_kind, [own_level] if own_level else sweep.amounts)
    return [level._replace(seed=seed) for level in levels for seed in sweep.seed]


def expand(
    sweep: Sweep,
    scenarios: list[Scenario],
    dtype: np.dtype,
    definitions: Definitions,
    left_out: LeftOut,
) -> tuple[list[Group], list[str]]:
    """The groups, and a line for each combination that is skipped because it is not defined.

    Folders of format 1 know a point by its position here, so the order of the groups, their rows
    and their draws must stay as it is.
    """
    draws_at = functools.cache(functools.partial(_draws, sweep))
    cases = list(requests(sweep, definitions.plugins))
    groups: dict[tuple, Group] = {}
    skipped, taps = [], _common_taps(scenarios)
    for scenario in scenarios:
        draws = [Draw(MEASURED)] if scenario.measured else draws_at(scenario.own_level)
        resolver, seen = _Resolver(sweep, scenario, dtype, definitions, taps.get(scenario)), set()
        for asked, solver, listed in cases:
            tunes_options = listed and [asked.method, asked.rule, TUNING] not in left_out
            if scenario.tuning and asked.rule != FIXED and not tunes_options:
                continue
            asked = asked._replace(boundary=resolver.boundary(asked, solver))
            try:
                if [asked.method, asked.rule] in left_out:
                    raise InputError(
                        f"The {asked.rule} rule did not apply to {asked.method} when this folder "
                        "was started. Use a new folder for it."
                    )
                group = resolver.group(Request(asked, solver, listed), draws)
            except InputError as error:
                words = [word for word in asked if word not in ("", AUTO, FIXED)] or [AUTO]
                skipped.append(f"{scenario.psf_name}, {', '.join(words)}: {error}")
                continue
            (variant,) = group.variants
            if (case := variant.case) in seen:
                continue
            seen.add(case)
            key = (scenario, case.boundary, case.basis) if group.is_spectral else (scenario, case)
            if groups.setdefault(key, group) is not group:
                groups[key].variants.append(variant)
    if not groups:
        raise InputError(f"No combination in the sweep is defined. The first: {skipped[0]}")
    return list(groups.values()), list(dict.fromkeys(skipped))
