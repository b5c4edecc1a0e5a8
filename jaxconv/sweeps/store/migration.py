"""From the run folders of earlier releases to the present format. Nothing else knows of them.

| format | differs from the next in |
|---|---|
| 1 | its parts, which know a point by its position, and a record without the inputs' contents |
| 2 | its config, which has fewer keys, and in rules for only three methods at first |
| 3 | its record, which allows no plugin to change, and in having no outline |

A folder is first seen as if it had the present format, and is changed only once a run holds it.
Its rows stay as they are, so the record notes the points that its release did not compute.
"""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.sweeps.axes import AUTO
from jaxconv.sweeps.definitions import Definition
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.points import TUNING, Block, Scores
from jaxconv.sweeps.schema import AnyTable, Config, Pair, RunTable
from jaxconv.sweeps.store import parts
from jaxconv.sweeps.store.record import FORMAT, Record, Stored, contents, refusal, stored_config
from jaxconv.sweeps.study import Study, prepared

# The rules that the built-in methods had in 0.1.0 and 0.1.1.
_EARLY_RULES = {
    "tikhonov": ("gcv", "discrepancy", "upre", "lcurve"),
    "cgls": ("discrepancy",),
    "gmres": ("discrepancy",),
}


class Migration(NamedTuple):
    stored: Stored
    numbered: Study | None = None  # The study whose positions the parts of format 1 use.

    def convert_parts(self) -> None:
        """Write each numbered part again under its settings. Doing so twice does no harm."""
        folder, study = self.stored.folder, self.numbered
        if study is None:
            return
        for path in sorted(folder.glob("parts/[0-9]*-[0-9]*.npz")):
            try:
                with np.load(path, allow_pickle=False) as part:
                    number, draws = int(part["group"]), part["draws"].tolist()
                    values, messages = part["values"], part["messages"].astype(object)
                group = study.groups[number]
                shape = len(draws), len(group.rows), len(study.columns)
                if values.shape != shape or max(draws) >= len(group.draws):
                    raise ValueError(f"It holds {values.shape} values, where {shape} belong.")
            except Exception as error:
                raise parts.damaged(path) from error
            block = Block(number, draws, list(range(shape[1])), study.columns)
            columns = dict(zip(study.columns, np.moveaxis(values, -1, 0), strict=True))
            found = Scores(columns, np.repeat(messages[:, None], shape[1], 1), {})
            parts.store(folder, study, block, found)


def _left_out(raw: dict[str, Any], config: Config, folder: Path) -> list[list[str]]:
    sweep = config.sweep
    pairs = [[method, rule] for method in sweep.method for rule in sweep.rule]
    found = raw.get("left_out", [p for p in pairs if p[1] not in _EARLY_RULES.get(p[0], ())])
    if any(":" in method for method, _ in found):  # A plugin's `Method` could list its own rules.
        keys = {key for part in parts.read_parts(folder, set()) for key in part.settings["rows"]}
        computed = [[row["method"], row["rule"]] for row in map(json.loads, keys)]
        found = [pair for pair in found if pair not in computed]
    if config.problem.tune_on:  # Only grids ran on the tuning scenes.
        found = found + [
            [method, rule, TUNING] for method in sweep.method for rule in (*sweep.rule, AUTO)
        ]
    return found


def _relocated(old: AnyTable, given: list[AnyTable]) -> AnyTable:
    """A stored source, with its files where the new config has them, since they may have moved."""
    namesakes = [dict(new) for new in given if dict(new)["label"] == dict(old)["label"]]
    if len(namesakes) != 1:
        return old
    files = [key for key, text in old if key != "label" and os.path.isabs(text or "")]
    return old.model_copy(update={key: namesakes[0][key] for key in files})


def _with_psf_label(pair: Pair) -> Pair:
    """Format 1 names a pair's PSF by the pair's label, unless that is just its file's name."""
    unlabelled = os.path.basename(str(pair.label)) == os.path.basename(pair.observed)
    label = os.path.basename(pair.psf) if unlabelled else pair.label
    return pair.model_copy(update={"psf_label": label})


def _from_format_1(stored: Stored, given: Config) -> Migration:
    """Its record does not say which hash belongs to which source, so the inputs are read again."""
    problem = stored.config.problem
    update = {
        key: [_relocated(entry, getattr(given.problem, key)) for entry in getattr(problem, key)]
        for key in ("scene", "psf", "pair")
    }
    update["pair"] = [_with_psf_label(pair) for pair in update["pair"]]
    machine = stored.config.run.model_copy(update={"device": given.run.device})
    config = stored.config.model_copy(
        update={"problem": problem.model_copy(update=update), "run": machine}
    )
    with prepared(config, Plugins(), stored.record.left_out) as study:
        found, expected = study.loader.hashes.values(), stored.record.inputs.values()
        if list(dict.fromkeys(found)) != list(dict.fromkeys(expected)):
            raise refusal(stored.folder, "the input files differ")
    for group in study.groups:  # Its points are from before any change.
        group.variants[:] = [
            dataclasses.replace(v, definition=Definition()) for v in group.variants
        ]
    record = stored.record.model_copy(update={"problems": contents(study)})
    return Migration(Stored(stored.folder, record, config), study)


def migration(folder: Path, raw: dict[str, Any], given: Config | None) -> Migration:
    """From a `run.json` of any format. `given` is the config that the folder is opened with."""
    config = stored_config(raw["config"], folder)
    if raw["format"] == FORMAT:
        return Migration(Stored(folder, Record.model_validate(raw), config))
    numbered, plugins = raw["format"] == 1, raw.get("plugins", {})
    update = {
        "format": FORMAT,
        "problems": [] if numbered else raw["problems"],
        "plugins": plugins,
        "first_hashes": plugins,
        "left_out": _left_out(raw, config, folder),
        "blank_settings": raw.get("first_format", 1) == 1,
    }
    stored = Stored(folder, Record.model_validate(raw | update), config)
    if not numbered:
        return Migration(stored)
    return _from_format_1(stored, given or config.model_copy(update={"run": RunTable()}))
