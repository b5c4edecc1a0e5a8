"""`run`: from a config to a run folder."""

import dataclasses
import functools
import json
import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxconv.core.devices import computing, find_devices
from jaxconv.core.errors import InputError
from jaxconv.core.sizes import parse_bytes
from jaxconv.restore.jobs import Progress
from jaxconv.sweeps import evaluation, hosts
from jaxconv.sweeps.config import PARAMETERS, load_config
from jaxconv.sweeps.folder import Results, describe_run, opened, resolved, write_text
from jaxconv.sweeps.points import Group, expand
from jaxconv.sweeps.scenes import Loader
from jaxconv.sweeps.summary import curves, distinct_settings, summarise
from jaxconv.sweeps.table import write_table

_PRINTED = 24


@dataclasses.dataclass(frozen=True)
class Run:
    """What `run` returns. `memory` estimates the bytes per device. `summary` is summary.json."""

    folder: Path | None
    points: int
    groups: int
    memory: float
    skipped: list[str]
    failed: int = 0
    summary: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        size = f"memory about {math.ceil(self.memory / 1e6)}MB per device"
        lines = [f"{self.points} points in {self.groups} compiled group(s), {size}"]
        lines += [f"skipped {line}" for line in self.skipped]
        best = self.summary.get("best", [])
        keys = [
            k for k, found in distinct_settings(best).items() if len(found) > 1 and k != "noise"
        ]
        for row in best[:_PRINTED]:
            name = PARAMETERS[row["method"]]
            words = [row[key] for key in keys if row[key]] + [f"noise {row['noise']}"] * (
                row["noise"] is not None
            )
            lines.append(
                f"{', '.join(words)}: error {row['error']['mean']:.4f} "
                f"at {row['parameter']} {name} {row[name]:.3g}"
            )
        lines += [f"and {len(best) - _PRINTED} more in summary.json"] * (len(best) > _PRINTED)
        lines += [f"{self.failed} points failed: see the message column"] * bool(self.failed)
        return "\n".join(lines + [f"results are in {self.folder}"] * bool(self.folder))


def _sweep(
    group: Group,
    chunks: Sequence[Sequence[int]],
    names: Sequence[str],
    shape: evaluation.Shape,
    devices: Sequence[Any],
    dtype: np.dtype,
) -> Iterator[tuple[Sequence[int], np.ndarray, list[str]]]:
    """Each chunk's draws, values and failures. The next noise is drawn while XLA is at work."""
    draw = functools.partial(
        evaluation.draw_noises, group, count=shape.draws * len(devices), dtype=dtype
    )
    with ThreadPoolExecutor(1) as pool:
        upcoming = pool.submit(draw, chunks[0])
        compiled = evaluation.Compiled(group, names, shape, devices, dtype)
        for i, draws in enumerate(chunks, 1):
            noises, messages = upcoming.result()
            if i < len(chunks):
                upcoming = pool.submit(draw, chunks[i])
            values = compiled(noises)[: len(draws)]
            values[[bool(message) for message in messages]] = np.nan
            yield draws, values, messages


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    folder: str | os.PathLike[str] | None = None,
    *,
    overrides: Sequence[str] = (),
    dry_run: bool = False,
    report: bool = True,
    progress: Progress = lambda stage, share: None,
) -> Run:
    """Run a sweep into a folder, or resume it there.

    `config` is a TOML file, or a dict of the same form. `overrides` are texts such as
    "sweep.seeds=32". `dry_run` only counts. All of this process's devices are used, and under
    `jax.distributed` all processes, which must share the folder's disk.

    >>> problem = {"scene": "builtin:mixed", "psf": "disk:radius=5"}
    >>> sweep = {"lam": [0.01, 0.1], "seeds": 8}
    >>> jc.run({"format": 1, "problem": problem, "sweep": sweep}, dry_run=True).points
    16
    """
    settings, base = load_config(config, overrides)
    loader, machine, names = Loader(base), settings.run, settings.sweep.metrics
    with jax.enable_x64(find_devices(machine.device)[0].platform != "tpu"):
        scenes = loader.scenes(settings.problem)
    with computing(machine.dtype, machine.device, loader.wide) as (dtype, _):
        groups, skipped = expand(settings.sweep, scenes, dtype)
        devices = find_devices(machine.device)
        # Several CPU devices share one memory.
        budget = parse_bytes(machine.memory) / (len(devices) if devices[0].platform == "cpu" else 1)
        shares = [math.ceil(len(group.draws) / jax.process_count()) for group in groups]
        shapes = [
            evaluation.chunk_shape(g, names, budget, devices, n, dtype)
            for g, n in zip(groups, shares, strict=True)
        ]
        points = sum(len(group.rows) * len(group.draws) for group in groups)
        outline = Run(None, points, len(groups), max(shape.bytes for shape in shapes), skipped)
        if dry_run:
            return outline
        if folder is None:
            raise InputError("Name a folder for the run, or pass dry_run=True.")
        path = Path(folder)
        record = describe_run(resolved(settings, base, path, dtype), loader.hashes, devices)
        with opened(path, record):
            results = Results(path, groups, len(names) + 2)
            results.refresh()
            todo = [
                [d for d in np.flatnonzero(~done).tolist() if hosts.is_mine(g, d)]
                for g, done in enumerate(results.done)
            ]
            finished, total = 0, sum(map(len, todo))
            for g, (group, shape, mine) in enumerate(zip(groups, shapes, todo, strict=True)):
                size = shape.draws * len(devices)
                chunks = [mine[i : i + size] for i in range(0, len(mine), size)]
                for part in _sweep(group, chunks, names, shape, devices, dtype) if mine else ():
                    results.store(g, *part)
                    finished += len(part[0])
                    progress("sweeping", finished / total)
            while not results.refresh():  # The other processes are still at work.
                time.sleep(0.2)
            found = curves(groups, results)
            failed = sum(int((~np.isfinite(values[..., 0])).sum()) for values in results.values)
            summary = {
                "format": record["format"],
                "points": points,
                "failed": failed,
                "skipped": skipped,
            } | summarise(found)
            if hosts.is_leader():
                write_table(path / "results.csv", groups, results, names)
                write_text(path / "summary.json", json.dumps(summary, indent=1))
                if report:
                    from jaxconv.sweeps.report import write_report

                    write_report(path, record, summary, found, dtype, progress)
    return dataclasses.replace(outline, folder=path, failed=failed, summary=summary)
