"""Where a config's scenes and PSFs lie: its paths, folders and globs."""

import functools
import glob
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxconv.core.errors import InputError
from jaxconv.files import samples
from jaxconv.files.formats import FORMATS, locate
from jaxconv.psf.names import FAMILIES, FILTERS, family_members
from jaxconv.restore.datasets.psf_sources import is_psf_file
from jaxconv.sweeps.schema import MIDDLE_PSF, TRUE_PSF, ProblemTable, PsfSource, Source

BUILTIN = "builtin:"
SOURCE_KEYS = ("scene", "psf", "restoring_psf", "tune_on")
_LABELS = ("label", "psf_label")
_PSF_KEYS = ("psf", "restoring_psf")


def has_suffix(name: str) -> bool:
    return name.lower().endswith(tuple(FORMATS))


def _is_path(text: str, is_psf: bool, base: Path) -> bool:
    if is_psf:
        there = os.path.exists(base / text) and text.upper() not in FILTERS
        return text not in (TRUE_PSF, MIDDLE_PSF) and (there or is_psf_file(text))
    return not text.startswith((BUILTIN, samples.PREFIX))


def _in_a_run(path: str, pattern: str, base: Path) -> bool:
    """Whether a wildcard has strayed into a run folder, whose figures are no scenes."""
    strayed = (folder for folder in Path(path).parents if folder not in Path(pattern).parents)
    return any((base / folder / "run.json").exists() for folder in strayed)


def _matches(text: str, base: Path) -> list[str] | None:
    """The data files that a folder or a glob stands for, in order. None if it is neither."""
    if os.path.isdir(base / text) and not has_suffix(Path(text).name):
        pattern, array = os.path.join(glob.escape(text), "*"), ""
    elif glob.escape(text) != text and not os.path.exists(locate(base / text)[0]):
        path, name = locate(text)
        pattern, array = str(path), f":{name}" if name else ""
    else:
        return None
    found = [p for p in glob.glob(pattern, root_dir=base, recursive=True) if has_suffix(p)]
    found = [path for path in found if not _in_a_run(path, pattern, base)]
    if not found:
        raise InputError(f"No data file matches {base / text}. Check the path.")
    return sorted(Path(path).as_posix() + array for path in found)


def _expanded(entry: Source, is_psf: bool, base: Path) -> Iterator[Source]:
    if isinstance(entry, PsfSource) and entry.seeds:
        if not (members := family_members(entry.source, entry.seeds)):
            raise InputError(
                f"problem.psf: {entry.source} has no seeds. Only {', '.join(FAMILIES)} have, "
                "written with a parameter as in shake:size=21."
            )
        for text in members:
            label = f"{entry.label} {text.rpartition('=')[2]}" if entry.label else text
            yield entry.model_copy(update={"source": text, "label": label, "seeds": None})
        return
    found = _matches(entry.source, base) if _is_path(entry.source, is_psf, base) else None
    if found is None:
        yield entry.model_copy(update={"label": entry.label or entry.source})
    for path in found or ():
        label = f"{entry.label} {Path(path).stem}" if entry.label else path
        yield entry.model_copy(update={"source": path, "label": label})


def _updated(problems: ProblemTable, update: dict[str, list]) -> ProblemTable:
    """A key that the config leaves out stays unnamed, which `--extend` goes by."""
    named = {key: found for key, found in update.items() if key in problems.model_fields_set}
    return problems.model_copy(update=named)


def moved(problems: ProblemTable, move: Callable[[str, bool], str]) -> ProblemTable:
    """Apply `move(text, is_psf)` to every source."""
    update: dict[str, list] = {
        key: [
            entry.model_copy(update={"source": move(entry.source, key in _PSF_KEYS)})
            for entry in getattr(problems, key)
        ]
        for key in SOURCE_KEYS
    }
    fields = ("observed", "truth", "psf")
    update["pair"] = [
        pair.model_copy(update={key: move(getattr(pair, key), key == "psf") for key in fields})
        for pair in problems.pair
    ]
    return _updated(problems, update)


def absolute(problems: ProblemTable, base: Path) -> ProblemTable:
    def move(text: str, is_psf: bool) -> str:
        path = base / text  # A link keeps its own name, whose extension gives the format.
        whole = os.path.join(os.path.realpath(path.parent), path.name)
        return whole if _is_path(text, is_psf, base) else text

    return moved(problems, move)


def anchored(problems: ProblemTable, base: Path) -> ProblemTable:
    """With an entry per file, a label on each entry, and absolute paths."""
    update: dict[str, list] = {
        key: [
            found
            for entry in getattr(problems, key)
            for found in _expanded(entry, key in _PSF_KEYS, base)
        ]
        for key in SOURCE_KEYS
    }
    update["pair"] = [
        pair.model_copy(
            update={
                "label": pair.label or pair.observed,
                "psf_label": pair.psf_label or pair.label or pair.psf,
            }
        )
        for pair in problems.pair
    ]
    return absolute(_updated(problems, update), base)


def _labels(problems: ProblemTable) -> set[str]:
    entries = [*problems.pair, *(entry for key in SOURCE_KEYS for entry in getattr(problems, key))]
    return {text for entry in entries for key, text in entry if key in _LABELS}


def without_folders(problems: ProblemTable, base: Path, kept: ProblemTable) -> ProblemTable:
    """With no label that is an absolute path, but for those that `kept` has already.

    Such a label becomes relative to the config, or else to the folder that its list shares.
    """
    known, home = _labels(kept), Path(os.path.abspath(base))

    def shortened(entries: list, field: str) -> list:
        labels = (getattr(entry, field, None) or "" for entry in entries)
        paths = {text: Path(text) for text in labels if os.path.isabs(text) and text not in known}
        outside = [path.parent for path in paths.values() if not path.is_relative_to(home)]
        short = {
            text: path.relative_to(home if home in path.parents else os.path.commonpath(outside))
            for text, path in paths.items()
        }
        return [
            entry.model_copy(update={field: short[text].as_posix()})
            if (text := getattr(entry, field, None)) in short
            else entry
            for entry in entries
        ]

    lists = {key: getattr(problems, key) for key in (*SOURCE_KEYS, "pair")}
    return _updated(
        problems, {k: functools.reduce(shortened, _LABELS, v) for k, v in lists.items()}
    )
