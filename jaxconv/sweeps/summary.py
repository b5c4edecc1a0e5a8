"""The best parameter of each case, and paired intervals between strategies."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from jaxconv.sweeps.config import PARAMETERS
from jaxconv.sweeps.folder import Results
from jaxconv.sweeps.points import FIXED, Case, Draw, Group


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """One case at one noise level: errors as seeds × parameters."""

    group: Group
    case: Case
    draw: Draw  # The first of its draws.
    parameters: np.ndarray  # For a rule, what it chose for each seed.
    errors: np.ndarray

    @property
    def best(self) -> int:
        """The oracle: the column of least mean error. One with a failed point never wins."""
        return int(np.nan_to_num(self.errors.mean(0), nan=np.inf).argmin())

    @property
    def parameter(self) -> float:
        return float(
            self.parameters[self.best] if self.case.rule == FIXED else np.median(self.parameters)
        )

    @property
    def least(self) -> np.ndarray:
        return self.errors[:, self.best]

    def settings(self) -> dict[str, Any]:
        scene, noise = self.group.scene, None if self.group.scene.measured else self.draw.noise
        names = {"scene": scene.name, "psf": scene.psf_name, **self.case._asdict()}
        return names | {"noise_kind": self.draw.noise_kind, "noise": noise}


def curves(groups: Sequence[Group], results: Results) -> list[Curve]:
    found = []
    for group, values in zip(groups, results.values, strict=True):
        levels, cases = defaultdict(list), defaultdict(list)
        for d, draw in enumerate(group.draws):
            levels[draw[:2]].append(d)
        for r, (case, _) in sorted(enumerate(group.rows), key=lambda row: row[1][1]):
            cases[case].append(r)
        for (case, rows), draws in itertools.product(cases.items(), levels.values()):
            block = values[np.ix_(draws, rows)]
            given = np.array([group.rows[r][1] for r in rows])
            parameters = given if case.rule == FIXED else block[:, 0, -2]
            curve = Curve(group, case, group.draws[draws[0]], parameters, block[..., 0])
            if np.isfinite(curve.least).all():
                found.append(curve)
    return found


def interval(samples: np.ndarray) -> dict[str, float | None]:
    """The mean, and its 95% confidence interval by Student's t. One sample has none."""
    mean, n = float(samples.mean()), len(samples)
    if n < 2:
        return {"mean": mean, "low": None, "high": None}
    half = float(stdtrit(n - 1, 0.975) * samples.std(ddof=1) / n**0.5)
    return {"mean": mean, "low": mean - half, "high": mean + half}


def summarise(found: Sequence[Curve]) -> dict[str, list[dict[str, Any]]]:
    best, rivals = [], defaultdict(list)
    for curve in found:
        chosen = {PARAMETERS[curve.case.method]: curve.parameter, "seeds": len(curve.errors)}
        kind = "oracle" if curve.case.rule == FIXED else "median"
        best.append(curve.settings() | chosen | {"parameter": kind, "error": interval(curve.least)})
        shared = {k: v for k, v in curve.settings().items() if k not in ("strategy", "basis")}
        rivals[tuple(shared.items())].append(curve)
    comparisons = [
        dict(shared)
        | {
            "first": a.case.strategy,
            "second": b.case.strategy,
            "bases": [a.case.basis, b.case.basis],
        }
        | {"difference": interval(a.least - b.least)}
        for shared, group in rivals.items()
        for a, b in itertools.combinations(group, 2)
    ]
    return {"best": best, "comparisons": comparisons}


def distinct_settings(best: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """The values that each setting takes in a summary's rows."""
    keys = ("scene", "psf", *Case._fields, "noise_kind", "noise")
    return {key: list(dict.fromkeys(row[key] for row in best)) for key in keys}
