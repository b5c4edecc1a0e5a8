"""`results.csv`: a row per point."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.files.atomic import atomic
from jaxconv.sweeps.config import PARAMETERS
from jaxconv.sweeps.folder import Results
from jaxconv.sweeps.points import FIXED, Case, Draw, Group

_PARAMETER_COLUMNS = ("lam", "threshold", "iterations")


def as_text(label: str) -> str:
    """Mark what a spreadsheet would take for a formula as text."""
    return (
        "'" + label
        if label.lstrip().startswith(("=", "+", "-", "@")) or label[:1] in ("\t", "\r")
        else label
    )


def _rows(group: Group, values: np.ndarray, messages: dict[int, str]) -> Iterator[list[Any]]:
    names = as_text(group.scene.name), as_text(group.scene.psf_name)
    for d, draw in enumerate(group.draws):
        noise = (draw.noise_kind, "", "") if group.scene.measured else draw
        for (case, value), (*scores, chosen, converged) in zip(
            group.rows, values[d].tolist(), strict=True
        ):
            key, value = PARAMETERS[case.method], value if case.rule == FIXED else chosen
            cell = "" if value != value else int(value) if key == "iterations" else value
            parameters = [cell if column == key else "" for column in _PARAMETER_COLUMNS]
            if np.isfinite(scores[0]):
                outcome = [*(f"{score:.10g}" for score in scores), bool(converged), "ok", ""]
            else:
                reason = as_text(messages[d] or "The result is not finite.")
                outcome = [*[""] * len(scores), False, "failed", reason]
            yield [*names, *case, *noise, *parameters, *outcome]


def write_table(
    path: Path, groups: Sequence[Group], results: Results, metrics: Sequence[str]
) -> None:
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        settings = ["scene", "psf", *Case._fields, *Draw._fields, *_PARAMETER_COLUMNS]
        writer.writerow([*settings, *metrics, "converged", "status", "message"])
        for arguments in zip(groups, results.values, results.messages, strict=True):
            writer.writerows(_rows(*arguments))
