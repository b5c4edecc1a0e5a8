"""Score a group's points by restoring each image.

A point is computed on its own, so its result does not depend on which others the run has.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxconv.files.atomic import atomic
from jaxconv.sweeps import routes, scores
from jaxconv.sweeps.batching import batches
from jaxconv.sweeps.draws import Draw
from jaxconv.sweeps.plugins import FAILURES, describe, seed_words
from jaxconv.sweeps.points import CHOSEN, CONVERGED, HISTORY, SAVED, Block, Group, Scores
from jaxconv.sweeps.programs import ONE_ROW, Program, Rows
from jaxconv.sweeps.scenarios import Trial
from jaxconv.sweeps.solvers import Data
from jaxconv.sweeps.study import Study

_CALLS_PER_PART = 32  # It is what a killed run can lose, against the count of files.
# Small problems go this many rows to a call, which hides the call's cost. A CPU then loops over
# them, as a batch would wait for its slowest member. An accelerator needs a batch to be kept busy.
_WIDTH, _SMALL_ON_CPU, _BATCH_SAMPLES = 32, 2**12, 2**19
_SCORING_IMAGES = 24  # The memory of the data, the truth and SSIM's windows, in images.
_FRAME_IMAGES = 6  # For each further frame: its data, and its share of a solver's state.


def _is_timed(study: Study) -> bool:
    return study.config.sweep.history or "seconds" in study.config.sweep.metrics


def _rows(study: Study, group: Group) -> Rows:
    """The problem's size decides, and never the number of rows, so that results are repeatable."""
    size = math.prod(group.scenario.shape)
    if _is_timed(study) or any(metric.plugged for metric in study.metrics):
        return ONE_ROW  # Each point is timed, or may fail, on its own.
    if study.devices.are_cpus:
        return Rows(_WIDTH, vectorised=False) if size <= _SMALL_ON_CPU else ONE_ROW
    return Rows(max(1, min(_WIDTH, _BATCH_SAMPLES // size)), vectorised=True)


def memory(study: Study, group: Group) -> float:
    """The bytes per device for one call."""
    scenario, solvers = group.scenario, [variant.solver for variant in group.variants]
    arrays = max(solver.arrays(scenario.rank) for solver in solvers)
    images = _SCORING_IMAGES + arrays + _FRAME_IMAGES * (scenario.imaging.frames - 1)
    width, vectorised = _rows(study, group)
    sides = itertools.zip_longest(scenario.shape[::-1], scenario.taps[::-1], fillvalue=1)
    size = math.prod(n + k - 1 for n, k in sides)
    return (images * width if vectorised else images + 3 * width) * size * study.dtype.itemsize


def _message(error: BaseException) -> str:
    """Why a point failed. A lack of memory is no fault of the point's, and stops the run."""
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        raise error
    return describe(error)


class Restoring:
    """Restores one variant's images, or those of all the spectral filters in a group."""

    def __init__(self, study: Study, group: Group, alone: bool = False) -> None:
        self._study, self._group, scenario = study, group, group.scenario
        image = jax.ShapeDtypeStruct(scenario.shape, study.dtype)
        b, number = image.update(shape=scenario.data_shape), image.update(shape=())
        data: Any = Data(b, number, number, seed_words(0), image)  # type: ignore[arg-type]
        names = tuple(name for name in study.config.sweep.metrics if name != scores.ISNR)
        self._warm = "seconds" not in names
        # On several devices, the slowest would be timed.
        devices = study.devices.first() if alone or _is_timed(study) else study.devices
        route = routes.Filtered if group.is_spectral else routes.Solved
        self._route = route(group, devices, _rows(study, group), data)
        self.devices, A = self._route.devices, self._route.operator
        program = functools.partial(self.devices.program, rows=self._route.rows)
        wanted, band = scores.Comparison(names, scenario.channel_axis), np.zeros(image.shape, bool)
        self._compare = program(scores.compare, wanted, image, image, band)
        self._residual: Program | None = None
        self.programs = [*self._route.programs, self._compare]
        if "residual" in names:
            x = image.update(shape=(*b.shape[: b.ndim - len(A.shape)], *A.input_shape))
            self._residual = program(scores.residual, None, x, A, b)
            self.programs.append(self._residual)
        # The scores after any count of steps then follow from the history of the longest solve.
        solver = group.variants[0].solver
        self._from_history = solver.history and solver.counts_steps and solver.has_steps
        self._from_history &= set(names) <= scores.OF_DISTANCE and not study.config.run.save

    def source(self, draw: int) -> Hashable:
        """Draws of one source share work. Here none do."""
        return draw

    def sources_per_part(self, rows: int) -> int:
        return self.devices.count * max(
            1, _CALLS_PER_PART // math.ceil(rows / self._route.rows.width)
        )

    def _observe(self, draws: Sequence[Draw]) -> tuple[Data, list[Trial], list[str]]:
        """Each draw's data, on the devices and on the host. And why a draw failed, if it did."""
        scenario, dtype = self._group.scenario, self._study.dtype
        trials, messages = [], [""] * len(draws)
        for i, draw in enumerate(draws):
            try:
                trials.append(scenario.trial(draw))
            except ValueError as error:
                trials.append(Trial(scenario.truth, scenario.blurred, 0, 0))
                messages[i] = str(error)
        truth, b, noise_rms, noise_std = (
            self.devices.each([np.asarray(value, dtype) for value in field])
            for field in zip(*trials, strict=True)
        )
        seeds = self.devices.each([seed_words(draw.seed) for draw in draws])
        return Data(b, noise_rms, noise_std, seeds, truth), trials, messages

    def restore(self, draw: int, row: int) -> np.ndarray:
        data = self._observe([self._group.draws[draw]])[0]
        restorer = self._route.opened(self.devices.copies(self._route.operator))(data)
        return np.asarray(restorer(self.devices.copies(np.int32(1)), [row]).seen)[0, 0]

    def _time(self, restore: Callable[[], routes.Restored]) -> tuple[routes.Restored, float]:
        if not self._warm:  # The first call may compile, and always allocates.
            jax.block_until_ready(restore())
            self._warm = True
        start = time.perf_counter()
        found = jax.block_until_ready(restore())
        return found, time.perf_counter() - start

    def _measure(
        self, restorer: routes.Restorer, rows: Sequence[int], A: Any, data: Data, band: Any
    ) -> dict[str, np.ndarray]:
        """The columns, the restoration "x" and any history, with an entry per device and row."""
        used = np.full(self.devices.count, len(rows), np.int32)
        restored, seconds = self._time(functools.partial(restorer, used, rows))
        found = self._compare(used, restored.seen, data.truth, band)
        if restored.residual is not None:
            found["residual"] = restored.residual
        elif self._residual:
            found |= self._residual(used, restored.x, A, data.b)
        found |= {CHOSEN: restored.chosen, CONVERGED: restored.converged, "x": restored.seen}
        if restored.errors is not None:
            found |= {"steps": restored.steps, "errors": restored.errors}
        found = {name: np.asarray(array)[:, : len(rows)] for name, array in found.items()}
        return found | dict.fromkeys(("seconds", HISTORY), np.full(found["error"].shape, seconds))

    def _plugged(
        self, found: dict[str, np.ndarray], trials: list[Trial], draws: list[Draw]
    ) -> None:
        """Add the plugins' metrics."""
        for metric in self._study.metrics:
            if metric.plugged:
                found[metric.name] = np.full(found["error"].shape, np.nan)
                for i, row in np.argwhere(np.isfinite(found["error"][: len(draws)])):
                    x = found["x"][i, row]
                    found[metric.name][i, row] = metric.of_plugin(x, trials[i], draws[i].seed)

    def _shorter(self, found: Scores, i: int, counts: Sequence[float], trial: Trial) -> list[int]:
        """Fill in one draw's rows from its longest one's history. Returns those that it lacks."""
        longest = int(np.argmax(counts))
        errors = found.histories.get((i, longest), np.zeros(0))
        known = [j for j, n in enumerate(counts) if j != longest and n <= len(errors)]
        steps = np.array(counts, int)[known]
        distances = errors[steps - 1].astype(float) * np.linalg.norm(trial.truth)
        columns = scores.of_distance(distances, trial.truth, self._study.dtype)
        seconds = found.columns[HISTORY][i, longest] * steps / max(len(errors), 1)
        columns |= {CHOSEN: steps, CONVERGED: np.ones(()), HISTORY: seconds}
        for name in columns.keys() & found.columns:
            found.columns[name][i, known] = columns[name].astype(self._study.dtype)
        return sorted(set(range(len(counts))) - {longest, *known})

    def _batches(
        self, block: Block, found: Scores, places: Sequence[int], trials: list[Trial]
    ) -> Iterator[Sequence[int]]:
        """The block's rows that need a solve of their own, as each call takes them."""
        todo: Sequence[int] = range(len(block.rows))
        if self._from_history:
            counts = [self._group.rows[row][1] for row in block.rows]
            yield [int(np.argmax(counts))]
            todo = self._shorter(found, places[0], counts, trials[0])
        yield from batches(todo, self._route.rows.width)

    def _save(self, folder: Path, draw: int, rows: Sequence[int], images: np.ndarray) -> None:
        for row, x in zip(rows, images, strict=True):
            with atomic(folder / self._group.array_path(draw, row)) as scratch:
                np.save(scratch, x)

    def evaluate(self, block: Block, folder: Path, tick: Callable[[int], None]) -> Scores:
        """`tick` is told how many points have just been done."""
        scenario, found = self._group.scenario, Scores.empty(block, self._study.columns)
        shared = self._route.operator, scores.border(scenario.shape, scenario.taps)
        A, band = self.devices.copies(shared)
        observed = self._route.opened(A)
        for places in batches(range(len(block.draws)), self.devices.count):
            draws = [self._group.draws[block.draws[i]] for i in places]
            data, trials, failures = self._observe(draws)
            restorer, left = observed(data), len(block.rows)
            for some in self._batches(block, found, places, trials):
                rows = [block.rows[j] for j in some]
                try:
                    measured, failure = self._measure(restorer, rows, A, data, band), ""
                    self._plugged(measured, trials, draws)
                except FAILURES as error:  # A point that fails does not stop the others.
                    measured, failure = {}, _message(error)
                for device, i in enumerate(places):
                    if message := failures[device] or failure:
                        found.messages[i, some] = message
                        continue
                    for name in measured.keys() & found.columns:
                        found.columns[name][i, some] = measured[name][device]
                    if "errors" in measured:  # Timed points come one at a time.
                        steps = max(int(measured["steps"][0, 0]), 1)
                        found.histories[i, some[0]] = measured["errors"][0, 0, :steps]
                    if SAVED in block.columns:
                        self._save(folder, block.draws[i], rows, measured["x"][device])
                tick(len(places) * len(rows))
                left -= len(rows)
            if left:
                tick(left)
        return found


class DrawByDraw:
    """Restores the images of a group in which each draw has its own operator."""

    programs: Sequence[Program] = ()  # They are compiled as the operators turn up.

    def __init__(self, study: Study, group: Group) -> None:
        self._study, self._group = study, group

    def source(self, draw: int) -> Hashable:
        return draw

    def sources_per_part(self, rows: int) -> int:
        return 1

    def evaluate(self, block: Block, folder: Path, tick: Callable[[int], None]) -> Scores:
        (draw,) = block.draws
        try:
            group = self._group.for_draw(draw)
        except FAILURES as error:
            found = Scores.empty(block, self._study.columns)
            found.messages[:] = _message(error)
            tick(len(block.rows))
            return found
        return Restoring(self._study, group, alone=True).evaluate(block, folder, tick)
