"""`summary.json`: the best parameter of each case, and paired intervals between strategies."""

import itertools
from collections.abc import Sequence
from typing import Any

from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.cases import Case
from jaxconv.sweeps.draws import LEVELS, RELATIVE
from jaxconv.sweeps.report.curves import Curve, interval
from jaxconv.sweeps.schema import PARAMETERS
from jaxconv.sweeps.store.outline import UNUSED

_PRINTED = 24
# Settings that a summary's row has only where they are in use, and their values where they are not.
_OPTIONAL = (
    UNUSED | Case._field_defaults | {k: v.default for k, v in LEVELS.items() if k != RELATIVE}
)
_NAMED = ("scene", "psf", *Case._fields, "noise_kind", *UNUSED)


def _settings(curve: Curve) -> dict[str, Any]:
    every = curve.problem.settings() | curve.series.case._asdict() | curve.level.settings()
    every |= {RELATIVE: None} if curve.problem.measured else {}
    del every["seed"]
    return {k: v for k, v in every.items() if k not in _OPTIONAL or v != _OPTIONAL[k]}


def _best(curve: Curve) -> dict[str, Any]:
    return _settings(curve) | {
        curve.parameter_name: curve.parameter(),
        "seeds": len(curve.problem.seeds),
        "parameter": curve.chosen_by if curve.is_swept else "median",
        "error": interval(curve.at_best()).as_dict(),
        **({} if curve.has_converged() else {"converged": False}),
    }


def summarise(curves: Sequence[Curve]) -> dict[str, list[dict[str, Any]]]:
    def shared(curve: Curve) -> tuple:
        return tuple(
            item for item in _settings(curve).items() if item[0] not in ("strategy", "basis")
        )

    comparisons = [
        dict(settings)
        | {
            "first": a.series.case.strategy,
            "second": b.series.case.strategy,
            "bases": [a.series.case.basis, b.series.case.basis],
            "difference": interval(a.at_best() - b.at_best()).as_dict(),
        }
        for settings, rivals in grouped(curves, shared).items()
        for a, b in itertools.combinations(rivals, 2)
    ]
    return {"best": [_best(curve) for curve in curves], "comparisons": comparisons}


def best_lines(best: Sequence[dict[str, Any]]) -> list[str]:
    """The first rows of a summary, for the terminal."""
    keys = [key for key in _NAMED if len({row.get(key) for row in best}) > 1]
    lines = []
    for row in best[:_PRINTED]:
        given = {key: row[key] for key in keys if row.get(key)}
        words = [*dict.fromkeys(v if isinstance(v, str) else f"{k} {v}" for k, v in given.items())]
        if row[RELATIVE] is not None:
            key = [key for key in LEVELS if key in row][-1]
            words.append(f"{key} {row[key]:g}")
        name = next(name for name in PARAMETERS if name in row)
        lines.append(
            f"{', '.join(words)}: error {row['error']['mean']:.4f} "
            f"at {row['parameter']} {name} {row[name]:.3g}"
            + ("" if row.get("converged", True) else ", not converged")
        )
    if len(best) > _PRINTED:
        lines.append(f"and {len(best) - _PRINTED} more in table.md")
    return lines
