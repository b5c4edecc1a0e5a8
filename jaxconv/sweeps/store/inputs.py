"""How a run folder finds its inputs again, without naming the folders above the config.

A folder is passed on, and its paths would tell where its author keeps things. So an input has a
path relative to the folder only if that path does not lead down through the config's own folders.
Any other is copied into `inputs/`.
"""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from jaxconv.files.atomic import atomic
from jaxconv.files.formats import locate
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.points import digest


def _shared_depth(first: Path, second: Path) -> int:
    return len({first, *first.parents} & {second, *second.parents})


def stored_paths(hashes: Mapping[str, str], folder: Path, config_folder: Path) -> dict[str, str]:
    """For each source that is a file, the text that stands for it in the folder's config."""
    folder, home = folder.resolve(), config_folder.resolve()
    found: dict[str, str] = {}
    for file, texts in grouped(filter(os.path.isabs, hashes), lambda t: locate(t)[0]).items():
        shared = _shared_depth(file, folder)
        if shared and _shared_depth(file, home) <= shared:  # Two drives share nothing.
            place = Path(os.path.relpath(file.parent, folder))
        else:
            place = Path("inputs", digest(*sorted(hashes[text] for text in texts)))
        found |= {text: (place / os.path.relpath(text, file.parent)).as_posix() for text in texts}
    return found


def copy_inputs(paths: Mapping[str, str], folder: Path) -> None:
    """Those that the folder lacks at their stored paths."""
    for text, stored in paths.items():
        source, target = locate(text)[0], locate(folder.resolve() / stored)[0]
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            with atomic(target) as scratch:
                (shutil.copytree if source.is_dir() else shutil.copyfile)(source, scratch)
