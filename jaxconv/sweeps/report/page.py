"""`report.html`, which is self-contained, and each figure beside it as PNG and PDF."""

import base64
import contextlib
import hashlib
import importlib.resources
import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pydantic
import tomli_w

import jaxconv
from jaxconv.files.atomic import atomic
from jaxconv.restore.execution.jobs import Progress
from jaxconv.sweeps import sources
from jaxconv.sweeps.report.curves import Curve
from jaxconv.sweeps.report.gallery import Gallery, NotKept
from jaxconv.sweeps.report.naming import Names
from jaxconv.sweeps.report.typesetting import Plate, latex_figures
from jaxconv.sweeps.schema import Config, Report
from jaxconv.sweeps.store.folder import write_text
from jaxconv.sweeps.store.record import Record

_WIDEST_COLUMN = 5  # Inches. A wider figure needs both columns of a page.
_SUFFIXES = ("png", "pdf")


class _Saved(pydantic.BaseModel):
    """The figures that a folder holds, and the hash of all that they show."""

    key: str
    plates: list[Plate]


def _key(curves: Sequence[Curve], report: Report) -> str:
    settings = report.model_dump_json(include={"labels", "zoom", "width", "figures"})
    found = hashlib.sha256(f"{jaxconv.__version__}{settings}".encode())
    for curve in curves:
        problem = curve.problem
        names = problem.key, problem.settings(), curve.level, curve.case, curve.series.key(0)
        found.update(repr((names, curve.best, curve.tuned, len(curve.histories))).encode())
        found.update(curve.scores["error"].tobytes() + curve.parameters.tobytes())
    return found.hexdigest()


def _drawn(
    folder: Path,
    curves: Sequence[Curve],
    names: Names,
    report: Report,
    gallery: Gallery,
    progress: Progress,
) -> Iterator[Plate]:
    import matplotlib

    from jaxconv.sweeps.report import drawing, layout
    from jaxconv.sweeps.report.figures import figures
    from jaxconv.sweeps.report.pictures import pictures

    painter = drawing.Painter(curves, names, report)
    expected = 3 + 3 * min(len({curve.problem for curve in curves}), drawing.MAX_PROBLEMS)
    every = itertools.chain(figures(painter), pictures(painter, gallery))
    progress("drawing", 0)
    # Matplotlib warns of missing glyphs, and of zeros on logarithmic axes.
    with warnings.catch_warnings(action="ignore"), matplotlib.rc_context(layout.STYLE):
        for count, (name, title, caption, figure) in enumerate(every, 1):
            for suffix in _SUFFIXES:
                with atomic(folder / f"{name}.{suffix}") as scratch:
                    figure.savefig(scratch)
            progress("drawing", count / expected)
            yield Plate(name, title, caption)


def write_figures(
    folder: Path,
    curves: Sequence[Curve],
    names: Names,
    config: Config,
    gallery: Gallery,
    progress: Progress,
) -> list[Plate]:
    """They take most of a report's time, so they are drawn only if they would differ."""
    path, key, plates = folder / "figures.json", _key(curves, config.report), list[Plate]()
    with contextlib.suppress(OSError, ValueError):
        saved = _Saved.model_validate_json(path.read_bytes())
        files = {f"{plate.name}.{suffix}" for plate in saved.plates for suffix in _SUFFIXES}
        if saved.key == key and files <= set(os.listdir(folder)):
            plates = saved.plates
    if curves and not plates:
        path.unlink(missing_ok=True)
        try:
            for plate in _drawn(folder, curves, names, config.report, gallery, progress):
                plates.append(plate)
            write_text(path, _Saved(key=key, plates=plates).model_dump_json(indent=1))
        except NotKept as error:
            warnings.warn(
                f"Some pictures are left out, as the folder has not kept them. {error}",
                stacklevel=4,
            )
    is_wide = config.report.width > _WIDEST_COLUMN
    write_text(folder / "figures.tex", latex_figures(plates, config.title, is_wide))
    return plates


def _file_name(text: str, _: bool = False) -> str:
    return os.path.basename(text)


def write_page(
    folder: Path, config: Config, record: Record, plates: Sequence[Plate], **contents: Any
) -> None:
    """`contents` are the template's tables and remarks. It gives files by their names alone."""
    template = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    shown = config.model_copy(update={"problem": sources.moved(config.problem, _file_name)})
    text = page.render(
        title=config.title,
        record=record,
        plates=[
            (plate, base64.b64encode((folder / f"{plate.name}.png").read_bytes()).decode())
            for plate in plates
        ],
        width=config.report.width,
        config=tomli_w.dumps(shown.model_dump(exclude_none=True)),
        inputs=[(_file_name(name), digest) for name, digest in record.inputs.items()],
        **contents,
    )
    write_text(folder / "report.html", text)
