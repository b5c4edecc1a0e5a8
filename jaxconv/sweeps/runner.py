"""`run`: from a config to a run folder."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxconv.core.errors import InputError
from jaxconv.restore.execution.jobs import Progress
from jaxconv.sweeps import hosts, work
from jaxconv.sweeps.baseline import baselines
from jaxconv.sweeps.config import (
    ConfigSource,
    blaming,
    completed,
    config_folder,
    config_name,
    read_config,
)
from jaxconv.sweeps.plugins import Paths, Plugins
from jaxconv.sweeps.report.curves import warn_of_grid_ends
from jaxconv.sweeps.report.gallery import Gallery
from jaxconv.sweeps.report.settings import check_report
from jaxconv.sweeps.report.summary import best_lines
from jaxconv.sweeps.report.writing import analyse, write_report
from jaxconv.sweeps.schema import Config, ProblemTable
from jaxconv.sweeps.sources import without_folders
from jaxconv.sweeps.store.extending import extended
from jaxconv.sweeps.store.folder import Folder
from jaxconv.sweeps.store.inputs import stored_paths
from jaxconv.sweeps.store.outline import Outline, outline_of, write_outline
from jaxconv.sweeps.store.parts import Results
from jaxconv.sweeps.store.record import (
    Record,
    Stored,
    check_same_run,
    describe,
    edited_plugins,
    succeeding,
)
from jaxconv.sweeps.store.results_csv import write_results
from jaxconv.sweeps.study import Study, prepared


@dataclasses.dataclass(frozen=True)
class Run:
    """What `run` returns.

    Attributes:
        folder: The run folder. None for a dry run.
        points: How many points the sweep has.
        groups: How many sets of points are computed together.
        memory: An estimate of the bytes per device.
        skipped: A line for each combination that is not defined.
        failed: How many points failed.
        summary: What summary.json holds.
        reused: How many points the folder held already.
    """

    folder: Path | None
    points: int
    groups: int
    memory: float
    skipped: list[str]
    failed: int = 0
    summary: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    reused: int = 0

    def __str__(self) -> str:
        size = f"memory about {math.ceil(self.memory / 1e6)}MB per device"
        lines = [f"{self.points} points in {self.groups} group(s), {size}"]
        if self.reused:
            lines.append(f"{self.reused} of them were in the folder already")
        lines += [f"skipped {line}" for line in self.skipped]
        lines += best_lines(self.summary.get("best", []))
        if self.failed:
            lines.append(f"{self.failed} points failed: see the message column")
        if self.folder:
            lines.append(f"results are in {self.folder}")
        return "\n".join(lines)


def _settled(
    config: Config, source: ConfigSource, stored: Stored | None, extend: bool, plugins: Plugins
) -> Config:
    """The config as the run has it: with short labels, any folder's values, and all defaults."""
    known = stored.config.problem if stored else ProblemTable()
    problem = without_folders(config.problem, config_folder(source), known)
    config = config.model_copy(update={"problem": problem})
    with blaming(config_name(source)):
        if extend and stored:
            config = extended(stored.config, config, plugins)
        return completed(config, plugins)


def _fill(study: Study, results: Results, path: Path, team: hosts.Team, progress: Progress) -> int:
    """Compute the points that the folder lacks, and return how many it held already."""
    results.refresh()
    missing = list(results.missing())
    work.compute(study, missing, path, team, progress)
    team.wait_until(results.refresh)
    return study.points - sum(len(block.draws) * len(block.rows) for block in missing)


def _conclude(
    study: Study,
    outline: Outline,
    results: Results,
    path: Path,
    record: Record,
    report: bool,
    progress: Progress,
) -> dict[str, Any]:
    """The summary. The first process also writes it, the tables and the report."""
    outline = outline.finished(baselines(study), record.key)
    analysis = analyse(study.config, outline, results)
    if hosts.is_leader():
        warn_of_grid_ends(analysis.curves)
        write_results(path, study.config, outline, results, record.blank_settings)
        write_outline(path, outline)
        gallery = Gallery(path, lambda: study) if report else None
        write_report(path, analysis, record, gallery, progress)
    return analysis.summary


def run(
    config: ConfigSource,
    folder: str | os.PathLike[str] | None = None,
    *,
    overrides: Sequence[str] = (),
    plugins: Paths = (),
    extend: bool = False,
    recompute: bool = False,
    dry_run: bool = False,
    report: bool = True,
    progress: Progress = lambda stage, share: None,
) -> Run:
    """Run a sweep into a folder, or resume or extend it there.

    All of this process's devices are used, and under `jax.distributed` all processes, which must
    share the folder's disk.

    Args:
        config: A TOML file, or a dict of the same form.
        folder: The run folder.
        overrides: Texts such as "sweep.seeds=32".
        plugins: Python files to load. The config names their functions as "file:function". A
            method is `(A, b, lam) -> array or Solution`, and a metric `(x, truth) -> number`.
            Each gets `noise_std`, `observed` or `key` too, if it has an argument of that name.
        extend: Add the values that the config names to those that the folder has, keep all its
            other settings, and compute only the points that are new, or whose plugin has changed.
        recompute: Replace the stored points that an earlier release defined otherwise.
        dry_run: Only count the points and estimate the memory.
        report: Whether to write report.html and its figures.
        progress: Called with a stage's name and the share of it that is done.

    Returns:
        The counts of points, and the summary.

    >>> problem = {"scene": "builtin:mixed", "psf": "disk:radius=5"}
    >>> sweep = {"lam": [0.01, 0.1], "seeds": 8}
    >>> jc.run({"format": 1, "problem": problem, "sweep": sweep}, dry_run=True).points
    16
    """
    if folder is None and not dry_run:
        raise InputError("Name a folder for the run, or pass dry_run=True.")
    with contextlib.ExitStack() as stack:
        team = stack.enter_context(hosts.Team(alone=dry_run))

        def watched(stage: str, share: float) -> None:
            team.check()
            progress(stage, share)

        loaded = Plugins(plugins)
        settings = read_config(config, overrides)
        opens_folder = extend or not dry_run
        found = Folder(Path(folder), settings) if folder is not None and opens_folder else None
        stored = found.stored if found else None
        settings = _settled(settings, config, stored, extend, loaded)
        past = (stored.record.left_out, stored.record.first_hashes) if stored else ()
        study = stack.enter_context(prepared(settings, loaded, *past))
        outline = outline_of(study)
        with blaming(config_name(config)):
            check_report(settings, outline)
        memory = max(work.memory_plan(study, group)[1] for group in study.groups)
        counts = Run(None, study.points, len(study.groups), memory, study.skipped)
        if found is None:
            return counts
        paths = stored_paths(study.loader.hashes, found.path, config_folder(config))
        record = describe(study, paths)
        if stored:
            check_same_run(stored, record, extend)
            record = succeeding(stored.record, record)
        if dry_run:
            return counts
        if hosts.is_leader():
            stack.enter_context(found.held())
            found.write(record, paths)
            team.announce("opened")
            for name in edited_plugins(stored.record, record) if stored else ():
                warnings.warn(
                    f"The plugin {name} has changed, so its points are computed again. The others "
                    "are kept.",
                    stacklevel=2,
                )
        else:
            team.wait_for("opened")
            found.confirm(record)
        results = Results(found.path, outline, only_present=recompute)
        reused = _fill(study, results, found.path, team, watched)
        summary = _conclude(study, outline, results, found.path, record, report, watched)
        if hosts.is_leader():
            if not report and reused < study.points and (found.path / "report.html").exists():
                warnings.warn(
                    "report.html and its figures do not show the new points. Draw them with "
                    "jaxconv report.",
                    stacklevel=2,
                )
            team.announce("finished")
        else:
            team.wait_for("finished")
    return dataclasses.replace(
        counts, folder=found.path, failed=summary["failed"], summary=summary, reused=reused
    )
