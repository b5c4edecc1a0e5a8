"""Compute the points that a folder lacks: compile all the code first, then go part by part."""

import collections
import contextlib
import math
import os
import shutil
import time
import warnings
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from pathlib import Path

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.core.sizes import parse_bytes
from jaxconv.restore.execution.jobs import Progress
from jaxconv.sweeps import evaluation, shortcut
from jaxconv.sweeps.batching import batches
from jaxconv.sweeps.hosts import Team
from jaxconv.sweeps.points import SAVED, Block, Group
from jaxconv.sweeps.programs import Program
from jaxconv.sweeps.store import parts
from jaxconv.sweeps.study import Study

Evaluator = evaluation.Restoring | evaluation.DrawByDraw | shortcut.Shortcut
_MEMORY_SHARE = 0.5  # Of the device's, by default. The rest holds scenes and compiled code.
_COMPILERS = 8  # Threads, at most. Each compilation takes some hundred MB.


def memory_plan(study: Study, group: Group) -> tuple[shortcut.Step | None, float]:
    """The shortcut's step, if the group takes the shortcut, and the bytes per device."""
    sharing = study.devices.count if study.devices.are_cpus else 1  # CPUs have one memory.
    plans: list[tuple[shortcut.Step | None, float]]
    if shortcut.applies(study, group):
        on_host, sharing = shortcut.sums_on_host(study), 1
        plans = [(step, step.memory(group, on_host)) for step in shortcut.steps(group)]
    else:
        plans = [(None, evaluation.memory(study, group))]
    given, limit = study.config.run.memory, study.devices.memory
    budget = min(parse_bytes(given), limit) if given else _MEMORY_SHARE * limit
    for step, needed in plans:
        if needed * sharing <= budget:
            return step, needed
    least = plans[-1][1] * sharing
    remedy = "Raise run.memory" if least <= limit else "Lower problem.size, or use more memory"
    raise InputError(
        f"One point of {group.scenario.name} needs {math.ceil(least / 1e6)}MB, and this run may "
        f"use {budget / 1e6:.3g}MB. {remedy}."
    )


def _evaluator(study: Study, group: Group) -> Evaluator:
    step = memory_plan(study, group)[0]
    if step:
        on_host = shortcut.sums_on_host(study)
        return (shortcut.Shortcut if on_host else shortcut.DeviceShortcut)(study, group, step)
    return (evaluation.DrawByDraw if group.of_draw else evaluation.Restoring)(study, group)


def _my_parts(block: Block, group: Group, evaluator: Evaluator, team: Team) -> Iterator:
    """This process's share. Whose a draw is does not depend on what is done already."""
    numbers: dict[Hashable, int] = {}
    for draw in range(len(group.draws)):
        numbers.setdefault(evaluator.source(draw), len(numbers))
    mine = collections.defaultdict(list)
    for draw in block.draws:
        if team.owns(block.group + (number := numbers[evaluator.source(draw)])):
            mine[number].append(draw)
    size = evaluator.sources_per_part(len(block.rows))
    for batch in batches(list(mine.values()), size):
        yield block._replace(draws=[draw for draws in batch for draw in draws])


def _compile(programs: Sequence[Program], progress: Progress) -> None:
    """XLA compiles on every core, while this thread hands it the next program."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _COMPILERS))
    try:
        futures: list[Future] = []
        for program in programs:
            progress("compiling", sum(future.done() for future in futures) / len(programs))
            futures.append(pool.submit(program.lower()))
        for count, future in enumerate(as_completed(futures), 1):
            future.result()
            progress("compiling", count / len(programs))
    finally:
        pool.shutdown(cancel_futures=True)


class Clock:
    """The share of the time that has passed. Each kind of point is timed on its own."""

    def __init__(self, points: collections.Counter) -> None:
        self._points, self._done = points, collections.Counter[Hashable]()
        self._spent, self._last = collections.defaultdict[Hashable, float](float), time.monotonic()

    def share_after(self, kind: Hashable, count: int) -> float:
        now = time.monotonic()
        self._spent[kind] += now - self._last
        self._done[kind] += count
        self._last = now
        rates = {known: self._spent[known] / done for known, done in self._done.items()}
        guess = sum(rates.values()) / len(rates)
        left = sum((n - self._done[k]) * rates.get(k, guess) for k, n in self._points.items())
        return 1 - left / (left + sum(self._spent.values())) if left else 1.0


def _check_disk(study: Study, blocks: Sequence[Block], folder: Path) -> None:
    needed = study.dtype.itemsize * sum(
        len(block.draws) * len(block.rows) * math.prod(study.groups[block.group].scenario.shape)
        for block in blocks
        if SAVED in block.columns
    )
    if needed > shutil.disk_usage(folder).free:
        raise InputError(
            f"The restored arrays need {needed / 1e9:.1f}GB, more than {folder} has free. "
            "Save fewer points, or set run.save = false."
        )
    if needed:
        (folder / "arrays").mkdir(exist_ok=True)


@contextlib.contextmanager
def _each_warning_once(warned: set[str]) -> Iterator[None]:
    """A method that warns would do so at every point."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        if str(warning.message) not in warned:
            warned.add(str(warning.message))
            warnings.warn(warning.message, stacklevel=2)


def compute(
    study: Study, missing: Sequence[Block], folder: Path, team: Team, progress: Progress
) -> None:
    """Compute and store this process's share of the missing points."""
    _check_disk(study, missing, folder)
    evaluators: dict[int, Evaluator] = {}
    todo: list[tuple[Hashable, Block]] = []
    for block in missing:
        progress("compiling", 0)
        group = study.groups[block.group]
        if block.group not in evaluators:
            evaluators[block.group] = _evaluator(study, group)
        kind: Hashable = group.variants[0].case, group.scenario.shape
        todo += [(kind, part) for part in _my_parts(block, group, evaluators[block.group], team)]
    programs = dict.fromkeys(p for _, part in todo for p in evaluators[part.group].programs)
    _compile([program for program in programs if program.executable is None], progress)
    points, firsts = collections.Counter[Hashable](), dict[Hashable, Block]()
    for kind, part in todo:
        points[kind] += len(part.draws) * len(part.rows)
        firsts.setdefault(kind, part)
    # One part of each kind goes first, so that the estimate of the time is soon a good one.
    todo.sort(key=lambda task: task[1] is not firsts[task[0]])
    clock, warned = Clock(points), set[str]()
    progress("sweeping", 0)
    for kind, part in todo:

        def tick(count: int, kind: Hashable = kind) -> None:
            progress("sweeping", clock.share_after(kind, count))

        with np.errstate(all="ignore"), _each_warning_once(warned):  # An overflow fails its point.
            found = evaluators[part.group].evaluate(part, folder, tick)
        parts.store(folder, study, part, found)
