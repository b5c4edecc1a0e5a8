"""From a finished run's points to all the files that show them."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.restore.execution.jobs import Progress
from jaxconv.sweeps.report import description, tables, typesetting
from jaxconv.sweeps.report.curves import Curve, find_curves
from jaxconv.sweeps.report.gallery import Gallery
from jaxconv.sweeps.report.naming import Names
from jaxconv.sweeps.report.numbers import Numbers
from jaxconv.sweeps.report.overview import Overview
from jaxconv.sweeps.report.page import write_figures, write_page
from jaxconv.sweeps.report.ranking import rank
from jaxconv.sweeps.report.summary import summarise
from jaxconv.sweeps.schema import Config
from jaxconv.sweeps.store.folder import write_text
from jaxconv.sweeps.store.outline import Outline
from jaxconv.sweeps.store.parts import Results
from jaxconv.sweeps.store.record import FORMAT, Record


class Analysis(NamedTuple):
    config: Config
    outline: Outline
    results: Results
    curves: list[Curve]
    summary: dict[str, Any]


def analyse(config: Config, outline: Outline, results: Results) -> Analysis:
    """The results are complete, and the outline has the data's scores."""
    results.add_isnr(outline)
    curves = find_curves(config, outline, results)
    errors = [values[..., 0] for values in results.values]
    summary = {
        "format": FORMAT,
        "points": sum(own.size for own in errors),
        "failed": sum(int((~np.isfinite(own)).sum()) for own in errors),
        "skipped": outline.skipped,
    }
    return Analysis(config, outline, results, curves, summary | summarise(curves))


def write_report(
    folder: Path, analysis: Analysis, record: Record, gallery: Gallery | None, progress: Progress
) -> None:
    """The summary and the tables. With a gallery, the figures and the page too."""
    config, outline, results, curves, summary = analysis
    report, names = config.report, Names(outline, config.report.labels)
    recorded = {metric.name: metric for metric in outline.metrics}
    metrics = [recorded[name] for name in report.metrics or recorded]
    numbers = Numbers(curves, metrics, report.decimals)
    remarks = (
        description.failures(outline, results),
        description.earlier_definitions(outline, results),
    )
    remark = " ".join(filter(None, remarks))
    overviews = list(Overview(report, metrics, names, numbers).tables(curves))
    rankings = list(rank(curves, outline.metrics, names))
    details = [
        (ranking.title, [t for m in metrics for t in tables.details(ranking, m, names, numbers)])
        for ranking in rankings
    ]
    write_text(folder / "summary.json", json.dumps(summary, indent=1))
    tables.write_csv_tables(folder, rankings)
    printed = {
        "table": [table._replace(note=f"{table.note} {remark}") for table in overviews],
        "details": [table for _, own in details for table in own],
    }
    for name, own in printed.items():
        write_text(folder / f"{name}.md", typesetting.markdown(own))
        write_text(folder / f"{name}.tex", typesetting.latex(own, f"{config.title}-{name}"))
    if gallery:
        write_page(
            folder,
            config,
            record,
            write_figures(folder, curves, names, config, gallery, progress),
            summary=summary,
            remark=remark,
            overviews=overviews,
            details=details,
            methods=description.method_settings(curves, names),
            unconverged=sum(not curve.has_converged() for curve in curves),
        )
