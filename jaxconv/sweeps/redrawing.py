"""`report`: the tables and figures of a stored run, with other settings."""

import contextlib
import copy
import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxconv.core.errors import InputError
from jaxconv.restore.execution.jobs import Progress
from jaxconv.sweeps.axes import AUTO
from jaxconv.sweeps.baseline import baselines
from jaxconv.sweeps.config import check_best_by, read_toml, set_key, split_override, validated
from jaxconv.sweeps.plugins import Paths, Plugins
from jaxconv.sweeps.report.gallery import Gallery
from jaxconv.sweeps.report.settings import check_report
from jaxconv.sweeps.report.writing import analyse, write_report
from jaxconv.sweeps.schema import Config, Report
from jaxconv.sweeps.store.folder import Folder
from jaxconv.sweeps.store.outline import outline_of, read_outline, write_outline
from jaxconv.sweeps.store.parts import Results
from jaxconv.sweeps.store.record import Stored
from jaxconv.sweeps.study import Study, prepared


def _settings(stored: Stored, overrides: Sequence[str]) -> Config:
    """The stored config, with how its config.toml and the overrides would have it shown."""
    path, config = stored.folder / "config.toml", stored.config
    raw = read_toml(path) if path.exists() else copy.deepcopy(stored.record.config)
    for text in overrides:
        key, value = split_override(text, ("report", "sweep", "problem", "run"))
        if key[0] in ("problem", "sweep", "run") and key != ["sweep", "best_by"]:
            valid = ["title", "sweep.best_by", *(f"report.{name}" for name in Report.model_fields)]
            raise InputError(
                f"{'.'.join(key)} would change what is computed: use jaxconv run --extend. "
                f"Choose from: {', '.join(valid)}."
            )
        set_key(raw, ["report", *key] if key[0] not in Config.model_fields else key, value)
    given = validated(raw)
    update = {
        "title": given.title,
        "report": given.report,
        "sweep": config.sweep.model_copy(update={"best_by": given.sweep.best_by}),
        "run": config.run.model_copy(update={"device": AUTO}),
    }
    return config.model_copy(update=update)


def report(
    folder: str | os.PathLike[str],
    *,
    overrides: Sequence[str] = (),
    plugins: Paths = (),
    progress: Progress = lambda stage, share: None,
) -> Path:
    """Write a finished run's tables and figures again, from the points that its folder holds.

    The restorations that a report has shown are kept too. Only one that no report has shown yet
    is solved, which needs the run's inputs and plugins.

    Args:
        folder: The run folder.
        overrides: Texts such as "report.columns=boundary", for the keys of `[report]`, `title`
            and `sweep.best_by`. They hold for this call, and are not stored.
        plugins: The run's Python files, as for `run`.
        progress: Called with a stage's name and the share of it that is done.

    Returns:
        The path of report.html.

    >>> import pathlib, tempfile
    >>> problem = {"scene": "builtin:mixed", "psf": "disk:radius=5"}
    >>> sweep = {"lam": 0.01, "boundary": ["reflexive", "periodic"]}
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> found = jc.run({"format": 1, "problem": problem, "sweep": sweep}, folder, report=False)
    >>> page = jc.report(folder, overrides=["columns=boundary", "metrics=psnr"])
    >>> print((folder / "table.md").read_text("utf-8").splitlines()[2])
    | method | parameter | reflexive | periodic |
    """
    path = Path(folder)
    found = Folder(path)
    if not (stored := found.stored):
        raise InputError(f"{path} holds no run. Name the folder that jaxconv run wrote.")
    config, record = _settings(stored, overrides), stored.record
    with found.held(), contextlib.ExitStack() as stack:

        @functools.cache
        def study() -> Study:
            loaded = Plugins(plugins)
            return stack.enter_context(
                prepared(config, loaded, record.left_out, record.first_hashes)
            )

        kept = read_outline(path)
        outline = kept or outline_of(study())
        check_best_by(config.sweep, [metric.name for metric in outline.metrics if metric.sign])
        check_report(config, outline)
        if not kept:
            found.convert_parts()
        results = Results(path, outline)
        if not results.refresh():
            raise InputError(
                f"{path} lacks some of its points, or an input or a plugin has changed. Finish "
                "it with jaxconv run first."
            )
        if not kept:
            write_outline(path, outline := outline.finished(baselines(study()), record.key))
        if outline.record_key != record.key:
            warnings.warn(
                f"An extension of {path} is unfinished, so this shows the run as it was before.",
                stacklevel=2,
            )
        analysis = analyse(config, outline, results)
        write_report(path, analysis, record, Gallery(path, study), progress)
    return path / "report.html"
