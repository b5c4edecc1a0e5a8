"""Score a group's points by restoring each image.

A point is computed on its own, so its result does not depend on which others the run has.
"""

import math
import time
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxconv.files.atomic import atomic
from jaxconv.sweeps import routes, scores
from jaxconv.sweeps.batching import batches
from jaxconv.sweeps.parts import CHOSEN, CONVERGED, SAVED, Block, array_path
from jaxconv.sweeps.plugins import describe
from jaxconv.sweeps.points import Group, observe
from jaxconv.sweeps.programs import Devices, Program
from jaxconv.sweeps.study import Study

_POINTS_PER_PART = 32  # Per device. It is what a killed run can lose, against the count of files.
_SCORING_IMAGES = 24  # The memory of the data, the truth and SSIM's windows, in images.


class Scores(NamedTuple):
    """For draws × rows: each column's values, and why a point failed."""

    columns: dict[str, np.ndarray]
    messages: np.ndarray

    @classmethod
    def empty(cls, block: Block, columns: Sequence[str]) -> "Scores":
        shape = len(block.draws), len(block.rows)
        return cls({name: np.full(shape, np.nan) for name in columns}, np.full(shape, "", object))


def memory(group: Group, dtype: np.dtype) -> float:
    """The bytes per device for one point."""
    solvers = [variant.solver for variant in group.variants]
    solving = max(solver.method.arrays(group.operator.ndim, solver.steps) for solver in solvers)
    A = group.operator
    size = math.prod(n + k - 1 for n, k in zip(A.shape, A.psf.shape, strict=True))
    return (solving + _SCORING_IMAGES) * size * dtype.itemsize


class Restoring:
    """Restores one variant's images, or those of all the spectral filters in a group."""

    def __init__(self, study: Study, group: Group, devices: Devices) -> None:
        self._study, self._group = study, group
        image = jax.ShapeDtypeStruct(group.scene.shape, study.dtype)
        names = tuple(study.config.sweep.metrics)
        self._timed, self._warm = "seconds" in names, False
        self._route: routes.Filtered | routes.Solved
        if group.is_spectral:
            self._route = routes.Filtered(group, devices, image)
        else:  # On several devices, a solve would be timed by the slowest.
            self._route = routes.solved(group, devices.first() if self._timed else devices, image)
        self.devices, A = self._route.devices, self._route.operator
        band, x = image.update(dtype=np.dtype(bool)), image.update(shape=A.input_shape)
        self._compare = self.devices.program(scores.compare, names, image, image, band)
        self._residual: Program | None = None
        self.programs = [*self._route.programs, self._compare]
        if "residual" in names:
            self._residual = self.devices.program(scores.residual, None, A, x, image)
            self.programs.append(self._residual)

    def source(self, draw: int) -> Hashable:
        """Draws of one source share work. Here none do."""
        return draw

    def sources_per_part(self, rows: int) -> int:
        return self.devices.count * max(1, _POINTS_PER_PART // rows)

    def _observe(self, draws: Sequence[int]) -> tuple[Any, Any, list[str]]:
        """On the devices, each draw's data and its noise's σ. And why a draw failed, if it did."""
        scene, dtype = self._group.scene, self._study.dtype
        clean, images, levels, messages = scene.images[1], [], [], []
        for draw in draws:
            try:
                b, message = observe(scene, self._group.draws[draw]), ""
            except ValueError as error:
                b, message = clean, str(error)
            images.append(b.astype(dtype))
            levels.append(np.sqrt(np.square(b - clean).mean()).astype(dtype))
            messages.append(message)
        return self.devices.each(images), self.devices.each(levels), messages

    def restore(self, draw: int, row: int) -> np.ndarray:
        b, noise_std, _ = self._observe([draw])
        restorer = self._route.opened(self.devices.copies(self._route.operator))(b, noise_std)
        return np.asarray(restorer(row).seen)[0]

    def _time(self, restorer: routes.Restorer, row: int) -> tuple[routes.Restored, float]:
        if self._timed and not self._warm:  # The first call may compile, and always allocates.
            jax.block_until_ready(restorer(row))
            self._warm = True
        start = time.perf_counter()
        found = jax.block_until_ready(restorer(row))
        return found, time.perf_counter() - start

    def _measure(
        self, restorer: routes.Restorer, row: int, A: Any, b: Any, *reference: Any
    ) -> dict[str, np.ndarray]:
        """A row's columns and its restoration "x", each with an entry per device."""
        restored, seconds = self._time(restorer, row)
        found = self._compare(restored.seen, *reference)
        found |= self._residual(A, restored.x, b) if self._residual else {}
        found |= {CHOSEN: restored.chosen, CONVERGED: restored.converged, "x": restored.seen}
        found = {name: np.asarray(array) for name, array in found.items()}
        found["seconds"], truth = np.full(self.devices.count, seconds), self._group.scene.images[0]
        for name, _, _, plugged in self._study.metrics:
            if plugged:  # It gets arrays of its own, which it may change.
                found[name] = np.array(
                    [
                        float(plugged(x.copy(), truth.astype(x.dtype))) if finite else np.nan
                        for x, finite in zip(found["x"], np.isfinite(found["error"]), strict=True)
                    ]
                )
        return found

    def evaluate(self, block: Block, folder: Path, tick: Callable[[int], None]) -> Scores:
        """`tick` is told how many points have just been done."""
        scene, found = self._group.scene, Scores.empty(block, self._study.columns)
        truth = scene.images[0].astype(self._study.dtype)
        shared = self._route.operator, truth, scores.border(scene.shape, scene.psf.shape)
        A, *reference = self.devices.copies(shared)
        observed = self._route.opened(A)
        for places in batches(range(len(block.draws)), self.devices.count):
            b, noise_std, failures = self._observe([block.draws[i] for i in places])
            restorer = observed(b, noise_std)
            for j, row in enumerate(block.rows):
                try:
                    measured, failure = self._measure(restorer, row, A, b, *reference), ""
                except Exception as error:  # A point that fails does not stop the others.
                    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                        raise
                    measured, failure = {}, describe(error)
                for device, i in enumerate(places):
                    found.messages[i, j] = failures[device] or failure
                    if found.messages[i, j]:
                        continue
                    for name in measured.keys() & found.columns:
                        found.columns[name][i, j] = measured[name][device]
                    if SAVED in block.columns:
                        path = folder / array_path(self._group, block.draws[i], row)
                        with atomic(path) as scratch:
                            np.save(scratch, measured["x"][device])
                tick(len(places))
        return found
