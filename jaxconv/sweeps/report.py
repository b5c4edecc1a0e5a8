"""`report.html`: self-contained, with each figure beside it as PNG and PDF."""

import base64
import importlib.resources
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w

from jaxconv.files.atomic import atomic
from jaxconv.restore.jobs import Progress
from jaxconv.sweeps.config import PARAMETERS
from jaxconv.sweeps.drawing import MAX_PANELS, MAX_PROBLEMS, Painter
from jaxconv.sweeps.figures import figures
from jaxconv.sweeps.folder import write_text
from jaxconv.sweeps.pictures import pictures
from jaxconv.sweeps.summary import Curve, distinct_settings


def write_report(
    folder: Path,
    record: dict[str, Any],
    summary: dict[str, Any],
    curves: Sequence[Curve],
    dtype: np.dtype,
    progress: Progress,
) -> None:
    plates, painter = [], Painter(curves, dtype)
    with warnings.catch_warnings(action="ignore"):  # Of missing glyphs, and zeros on log axes.
        for plate in itertools.chain(figures(painter), pictures(painter)) if curves else ():
            for suffix in ("png", "pdf"):
                with atomic(folder / f"{plate.name}.{suffix}") as scratch:
                    plate.figure.savefig(scratch, dpi=100)
            picture = base64.b64encode((folder / f"{plate.name}.png").read_bytes()).decode()
            plates.append(
                {"name": plate.name, "title": plate.title, "caption": plate.caption, "png": picture}
            )
            progress("drawing", len(plates) / (len(plates) + 3))
    values = distinct_settings(summary["best"])
    template = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    text = page.render(
        record=record,
        summary=summary,
        plates=plates,
        varying=[key for key, found in values.items() if len(found) > 1],
        shared={key: found[0] for key, found in values.items() if len(found) == 1 and found[0]},
        parameters=PARAMETERS,
        limits=(MAX_PANELS, MAX_PROBLEMS),
        config=tomli_w.dumps(record["config"]),
    )
    write_text(folder / "report.html", text)
