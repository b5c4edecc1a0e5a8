"""Expand a config into its points, grouped by what they can share."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.operators.convolution import Convolution, refuse_unknown, without_factors
from jaxconv.solvers.strategies import PENALTIES, plan
from jaxconv.sweeps.config import PARAMETERS, Sweep, check_points
from jaxconv.sweeps.scenes import Scene

FIXED = "fixed"  # The rule of a point whose parameter the config gives.
_STRATEGIES = {"cgls": ("transpose", "reblur"), "gmres": ("plain", "reblur")}


class Case(NamedTuple):
    """A static combination. Settings that its method does not have are empty."""

    boundary: str
    method: str
    strategy: str
    penalty: str
    basis: str  # The route: "eigen", "svd", "krylov" or empty.
    rule: str

    @property
    def names(self) -> str | list[str]:
        return self.boundary.split(",") if "," in self.boundary else self.boundary


class Draw(NamedTuple):
    noise_kind: str
    noise: float
    seed: int


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """What one compiled function computes: each row, a case at a parameter, for each draw.

    Spectral filters in one basis share a group, and so one analysis of each noisy image.
    """

    scene: Scene
    rows: list[tuple[Case, float]]
    draws: list[Draw]

    @property
    def case(self) -> Case:
        return self.rows[0][0]

    @property
    def is_spectral(self) -> bool:
        return is_spectral(self.case)


def is_spectral(case: Case) -> bool:
    return case.basis in ("eigen", "svd") and case.rule == FIXED


def operator(scene: Scene, case: Case, dtype: np.dtype) -> Convolution:
    A = Convolution(scene.psf.astype(dtype), scene.shape, case.names)
    return without_factors(A) if case.basis == "eigen" else A


def _resolve(A: Convolution, scene: Scene, asked: Case) -> Case:
    """Fill in the defaults, or raise if the combination is not defined."""
    boundary, method, strategy, penalty, basis, rule = asked
    if (
        rule != FIXED
        and method != "tikhonov"
        and not (method in _STRATEGIES and rule == "discrepancy")
    ):
        raise InputError(f"The {rule} rule does not apply to {method}.")
    if rule in ("discrepancy", "upre") and scene.measured:
        raise InputError(f"The {rule} rule needs the noise level, which a measured pair lacks.")
    if method in ("tikhonov", "tsvd"):
        chosen = None if strategy == "auto" else strategy
        how = plan(A, penalty or "identity", chosen, basis, direct=method == "tsvd")
        return asked._replace(strategy=how.strategy, basis=how.route)
    if method in _STRATEGIES:
        strategy = _STRATEGIES[method][0] if strategy == "auto" else strategy
        if strategy not in _STRATEGIES[method]:
            raise InputError(f"{method} has the strategies {' and '.join(_STRATEGIES[method])}.")
        if method == "gmres" or strategy == "reblur":
            refuse_unknown(A, method if method == "gmres" else "Reblurring")
    positive = scene.psf.min() >= 0 and all(BOUNDARIES[name].positive for name in A.boundary)
    if method == "richardson_lucy" and not positive:
        raise InputError("Richardson-Lucy needs an operator with no negative entries.")
    return Case(boundary, method, strategy, "", "", rule)


def _asked(sweep: Sweep) -> Iterator[Case]:
    for boundary, method in itertools.product(sweep.boundary, sweep.method):
        yield from itertools.starmap(
            Case,
            itertools.product(
                [boundary],
                [method],
                [""] if method in ("tv", "richardson_lucy") else sweep.strategy,
                sweep.penalty if method == "tikhonov" else [""],
                sweep.basis if method in ("tikhonov", "tsvd") else [""],
                [FIXED] * bool(getattr(sweep, PARAMETERS[method])) + sweep.rule,
            ),
        )


def expand(sweep: Sweep, scenes: list[Scene], dtype: np.dtype) -> tuple[list[Group], list[str]]:
    """The groups, and a line for each combination that is skipped because it is not defined."""
    axes = sweep.noise_kind, sweep.noise, sweep.seed
    check_points(len(axes[0]) * len(axes[1]) * len(axes[2]))
    simulated = list(itertools.starmap(Draw, itertools.product(*axes)))
    groups: dict[tuple, Group] = {}
    skipped, total = [], 0
    for scene in scenes:
        draws, seen, operators = (
            [Draw("measured", 0.0, 0)] if scene.measured else simulated,
            set(),
            {},
        )
        for asked in _asked(sweep):
            try:
                if asked.boundary not in operators:
                    operators[asked.boundary] = operator(scene, asked._replace(basis=""), dtype)
                case = _resolve(operators[asked.boundary], scene, asked)
            except InputError as error:
                words = [word for word in asked if word not in ("", "auto", FIXED)]
                skipped.append(f"{scene.psf_name}, {', '.join(words)}: {error}")
                continue
            if case in seen:
                continue
            seen.add(case)
            values = getattr(sweep, PARAMETERS[case.method])
            values = values if case.rule == FIXED else [max(values, default=0)]
            check_points(total := total + len(values) * len(draws))
            key = (scene, case.boundary, case.basis) if is_spectral(case) else (scene, case)
            groups.setdefault(key, Group(scene, [], draws)).rows.extend((case, v) for v in values)
    if not groups:
        raise InputError(f"No combination in the sweep is defined. The first: {skipped[0]}")
    return list(groups.values()), list(dict.fromkeys(skipped))


def filter_table(group: Group, dtype: np.dtype) -> np.ndarray:
    """A spectral group's rows as numbers: λ, the threshold, the power of L, and homogeneous."""
    table = [
        (
            value * (case.method == "tikhonov"),
            value * (case.method == "tsvd"),
            PENALTIES[case.penalty or "identity"],
            case.strategy == "homogeneous",
        )
        for case, value in group.rows
    ]
    return np.array(table, dtype)
