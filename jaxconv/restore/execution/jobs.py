"""A restoration whose choices are made, split into tasks of one bundle and one tile each."""

import dataclasses
import functools
import itertools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxconv.calibration.result import Candidate
from jaxconv.core.devices import chosen_device, on_device
from jaxconv.core.errors import require
from jaxconv.methods.loop import Report
from jaxconv.methods.method import Method
from jaxconv.operators.base import LinearOperator
from jaxconv.restore.checks import Sums
from jaxconv.restore.critic.verdict import Verdict
from jaxconv.restore.execution.flux import without_holes
from jaxconv.restore.execution.reviewing import Review, reviewed, verdict_on
from jaxconv.restore.execution.running import restore
from jaxconv.restore.execution.tiling import Tile
from jaxconv.restore.quality.errors import DRAWS
from jaxconv.restore.quality.figures import Wanted, errors_of, resolution_of
from jaxconv.restore.quality.resolution import Resolution
from jaxconv.restore.recording.model import Finding, Model, stacked
from jaxconv.restore.recording.stack import Arrays, Item, Raw, Stack, Window, host_dtype, read
from jaxconv.restore.settings import Outcome, Settings, Subproblem

Bundle = tuple[Item, ...]  # Items that are solved together: one, a picture's colours, or exposures.
Progress = Callable[[str, float], None]


class Restored(NamedTuple):
    """The core of one tile of one item, in stored units."""

    where: tuple
    image: np.ndarray
    residual: np.ndarray
    background: float  # Its mean.
    error: np.ndarray | None


Store = Callable[[Restored], Any]


class Done(NamedTuple):
    iterations: int
    converged: bool
    sums: Sums
    review: Review | None
    stored: list[Any]  # What `store` returned for each item.
    resolution: Resolution | None  # One task of a job measures it.


@dataclasses.dataclass(frozen=True)
class Job:
    stack: Stack
    bundles: Sequence[Bundle]
    tiles: Sequence[Tile]
    psf: np.ndarray
    psf_sum: float
    model: Model
    settings: Settings
    findings: Mapping[str, Finding]
    lowest: float | None = None  # Below which no result is returned.
    sample: tuple[Bundle, Window] | None = None  # It stands for the whole before the critic.
    verdict: Verdict | None = None  # The critic's on that sample, which all tiles share.
    sample_sums: Sums | None = None  # Of the solve that had that verdict.
    other_methods: Sequence[Method] = ()  # Those that might suit the data as well.
    other_psfs: Sequence[Candidate] = ()  # What a blind search compared.
    notices: tuple[str, ...] = ()  # Warnings about the choices.
    blur: LinearOperator | None = None  # The user's operator, over `psf_sum`. `psf` is like it.
    device: str = dataclasses.field(default_factory=chosen_device)  # Dask's workers take it too.
    wanted: Wanted = Wanted()
    first_item: Item = ()  # The resolution is measured in its middle.

    def bare(self) -> "Job":
        """Without the lists that a single task has no use for."""
        return dataclasses.replace(self, bundles=(), tiles=(), other_psfs=())

    def settings_for(self, shape: Sequence[int]) -> Settings:
        """A periodic axis that is cut no longer wraps within a tile."""
        settings = self.settings.changed(tiled=tuple(shape) != self.stack.shape)
        if settings.method.traits.is_direct:  # A filter needs its basis.
            return settings
        sides = zip(settings.boundary, shape, self.stack.shape, strict=True)
        names = ("unknown" if name == "periodic" and m < n else name for name, m, n in sides)
        return settings.changed(boundary=tuple(names))

    def _problem(self, bundle: Bundle, window: Window, raws: Sequence[Raw]) -> Subproblem:
        pieces = [
            self.model.piece(raw, item, window, self.stack.dtype)
            for raw, item in zip(raws, bundle, strict=True)
        ]
        return Subproblem.at(window, stacked(pieces), self.psf, self.blur)

    def _restored(
        self, problem: Subproblem, settings: Settings, report: Report = lambda _: None
    ) -> Outcome:
        with jax.enable_x64(self.stack.dtype == np.float64), on_device(self.device):
            return restore(problem, settings, report)

    def solved_sample(self) -> tuple[Subproblem, Outcome]:
        bundle, window = self.sample or (self.bundles[0], self.tiles[0].window)
        problem = self._problem(bundle, window, [self.stack.load(item, window) for item in bundle])
        return problem, self._restored(
            problem, self.settings_for(problem.piece.light.shape[-len(window) :])
        )

    def tried(self) -> tuple["Job", Verdict]:
        """The job with what a solve of its sample has shown, and the verdict on that."""
        solved = self.solved_sample()
        verdict = verdict_on(*solved, self.settings, self.model)
        return dataclasses.replace(self, verdict=verdict, sample_sums=Sums.of(*solved)), verdict

    @property
    def is_its_own_sample(self) -> bool:
        return self.sample is not None and self.sample[1] == self.stack.whole

    def solve(
        self, bundle: Bundle, tile: Tile, cuts: Sequence[Arrays], store: Store, report: Report
    ) -> Done:
        """It may run in another process, with other JAX settings."""
        raws = list(map(read, cuts))
        problem = self._problem(bundle, tile.window, raws)
        shape, wanted = raws[0].values.shape, self.wanted
        sides = zip(tile.core, self.stack.shape, strict=True)
        measures = self.first_item in bundle and all(c.start <= n // 2 < c.stop for c, n in sides)
        solves = 1 + DRAWS * wanted.errors + 2 * (measures and wanted.resolution)
        settings, counter = self.settings_for(shape), itertools.count()

        def run(problem: Subproblem, settings: Settings) -> Outcome:
            done = next(counter)
            found = self._restored(problem, settings, lambda share: report((done + share) / solves))
            return alike(problem, found) if alike else found

        alike = review = None
        found = run(problem, settings)
        if settings.reviewed and found.x is not problem.piece.light:
            shared = self.verdict if settings.tiled else None
            found, review, alike = reviewed(problem, found, settings, self.model, shared)
        error = errors_of(problem, found, settings, run) if wanted.errors else 0
        again = run if wanted.resolution else None
        resolution = resolution_of(problem, found, settings, again) if measures else None
        arrays = np.broadcast_arrays(found.x, found.blurred, error, problem.piece.weights > 0)
        planes = zip(*(array.reshape(-1, *shape) for array in arrays), strict=True)
        untouched = found.x is problem.piece.light
        stored = [
            store(self._in_stored_units(item, tile, raw, plane, untouched))
            for item, raw, plane in zip(bundle, raws, planes, strict=True)
        ]
        sums = Sums.of(problem, found)
        return Done(found.iterations, found.converged, sums, review, stored, resolution)

    def _in_stored_units(
        self, item: Item, tile: Tile, raw: Raw, plane: Sequence[np.ndarray], untouched: bool
    ) -> Restored:
        (x, blurred, sigma, usable), model = plane, self.model
        background = model.background(raw, item, tile.window)
        stored = functools.partial(model.stored, raw=raw, item=item, background=background)
        core = tuple(slice(c.start - w.start, c.stop - w.start) for w, c in zip(*tile, strict=True))
        # Where nothing is kept of a solve, the data comes back exactly, with any hot pixels.
        image = np.where(raw.usable, raw.values, stored(x)) if untouched else stored(x)
        if raw.kept is not None:
            image = raw.kept * raw.values + (1 - raw.kept) * image
        if self.lowest is not None and model.sign < 0:  # A black line widens, and keeps its area.
            image = without_holes(image, self.psf if self.psf.ndim == 1 else self.psf.mean(0))
        image = image if self.lowest is None else np.maximum(image, self.lowest)
        residual = np.where(usable, raw.values - stored(blurred), 0)
        if (clipped := model.clipped(raw)) is not None:
            residual[clipped & (residual < 0)] = 0
        error = abs(stored(x + sigma) - stored(x - sigma))[core] / 2 if self.wanted.errors else None
        sky = model.sign * float(np.mean(background)) if self.settings.has_sky else 0.0
        return Restored(self.stack.index(item, tile.core), image[core], residual[core], sky, error)

    def task(
        self, store: Store, bundle: Bundle, tile: Tile, report: Report = lambda _: None
    ) -> Done:
        """Read, restore and store one tile."""
        cuts = [self.stack.cut(item, tile.window) for item in bundle]
        return self.solve(bundle, tile, cuts, store, report)

    def run(self, store: Store, progress: Progress) -> list[Done]:
        tasks, outcomes = list(itertools.product(self.bundles, self.tiles)), []
        for done, task in enumerate(tasks):

            def report(share: float, done: int = done) -> None:
                progress("restoring", (done + share) / len(tasks))

            report(0)
            outcomes.append(self.task(store, *task, report))
        progress("restoring", 1.0)
        return outcomes

    def lazy(self) -> list[Any]:
        """The image, the residual and any errors as dask arrays, in chunks of one item and tile."""
        dask, arrays = (require(name, "large", "A dask array") for name in ("dask", "dask.array"))
        stack, dtype = self.stack, host_dtype(self.stack.arrays.data.dtype)
        # Each task gets its windows from the graph, so it need not carry the arrays themselves.
        outline = Arrays(types.SimpleNamespace(shape=stack.full_shape))
        job = dataclasses.replace(self.bare(), stack=dataclasses.replace(stack, arrays=outline))
        solve = dask.delayed(functools.partial(_cores, job), name="deblur", pure=False)
        grids: list[dict] = [{} for _ in range(2 + self.wanted.errors)]
        for bundle, tile in itertools.product(self.bundles, self.tiles):
            indices = [stack.index(item, tile.core) for item in bundle]
            shape = [i.stop - i.start if isinstance(i, slice) else 1 for i in indices[0]]
            cores = solve(
                bundle, tile, [list(stack.cut(item, tile.window)) for item in bundle], shape
            )
            for (k, index), (part, grid) in itertools.product(enumerate(indices), enumerate(grids)):
                corner = tuple(getattr(i, "start", i) for i in index)
                grid[corner] = arrays.from_delayed(cores[k][part], shape, dtype)
        return [arrays.block(_nested(grid)) for grid in grids]


def _cores(job: Job, bundle: Bundle, tile: Tile, cuts: Sequence[Any], shape: Sequence[int]) -> list:
    def keep(part: Restored) -> list[np.ndarray]:
        return [a.reshape(shape) for a in (part.image, part.residual, part.error) if a is not None]

    return job.solve(
        bundle, Tile(*tile), [Arrays(*cut) for cut in cuts], keep, lambda _: None
    ).stored


def _nested(grid: dict[tuple[int, ...], Any]) -> list:
    counts = [len(set(line)) for line in zip(*grid, strict=True)]
    nested = [grid[corner] for corner in sorted(grid)]
    for count in reversed(counts[1:]):
        nested = [nested[i : i + count] for i in range(0, len(nested), count)]
    return nested
