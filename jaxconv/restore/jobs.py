"""A restoration whose choices are made, split into tasks of one item and one tile each."""

import contextlib
import dataclasses
import functools
import itertools
import os
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.core.sizes import parse_bytes
from jaxconv.operators.convolution import Center, Convolution
from jaxconv.psf.preparing import normalised
from jaxconv.restore.choices import Request, choose, with_fixed_steps
from jaxconv.restore.running import HESSIAN_SHARE, Outcome, Report, Settings, restore
from jaxconv.restore.stack import Item, Stack
from jaxconv.restore.tiling import Tile, bytes_needed, layout

Progress = Callable[[str, float], None]
Store = Callable[[tuple, np.ndarray], Any]
_COMFORTABLE = 1.8e9  # Bytes past which total variation goes in tiles without being asked.


@dataclasses.dataclass(frozen=True)
class Job:
    stack: Stack
    items: Sequence[Item]
    tiles: Sequence[Tile]
    psf: np.ndarray
    psf_sum: float
    settings: Settings

    def restore(
        self, tile: Tile, pieces: Sequence[Any], report: Report = lambda _: None
    ) -> Outcome:
        """Restore the core of one tile. It may run in another process, with other JAX settings."""
        b, w, _ = self.stack.prepare(*pieces)
        how = self.settings
        if how.method != "tikhonov":  # A periodic axis that is cut no longer wraps within a tile.
            cut = [
                name == "periodic" and m < n
                for name, m, n in zip(how.boundary, b.shape, self.stack.shape, strict=True)
            ]
            how = dataclasses.replace(
                how, boundary=tuple(np.where(cut, "unknown", how.boundary).tolist())
            )
        with jax.enable_x64(b.dtype == np.float64):
            found = restore(b, w, self.psf, how, report)
        inner = (slice(c.start - s.start, c.stop - s.start) for s, c in zip(*tile, strict=True))
        return found._replace(x=found.x[tuple(inner)])

    def task(
        self, store: Store, item: Item, tile: Tile, report: Report = lambda _: None
    ) -> tuple[int, bool, Any]:
        """Read, restore and store one tile. Returns its steps, its status and what `store` did."""
        found = self.restore(tile, self.stack.cut(item, tile.window), report)
        return found.iterations, found.converged, store(self.stack.index(item, tile.core), found.x)

    def run(self, store: Store, progress: Progress) -> list[tuple[int, bool, Any]]:
        tasks, outcomes = list(itertools.product(self.items, self.tiles)), []
        for done, task in enumerate(tasks):

            def report(share: float, done: int = done) -> None:
                progress("restoring", (done + share) / len(tasks))

            report(0)
            outcomes.append(self.task(store, *task, report))
        progress("restoring", 1.0)
        return outcomes

    def lazy(self) -> Any:
        """The result as a dask array, with a chunk per task."""
        dask, arrays = (require(name, "large", "A dask array") for name in ("dask", "dask.array"))
        stack = self.stack
        # Each task gets its windows from the graph, so it need not carry the arrays themselves.
        outline = types.SimpleNamespace(shape=stack.data.shape)
        bare = dataclasses.replace(stack, data=outline, mask=None, weights=None)
        job = dataclasses.replace(self, stack=bare, tiles=(), items=())
        solve, grid = dask.delayed(functools.partial(_core, job), name="deblur", pure=False), {}
        for item, tile in itertools.product(self.items, self.tiles):
            index = stack.index(item, tile.core)
            shape = [i.stop - i.start if isinstance(i, slice) else 1 for i in index]
            block = solve(tile, stack.cut(item, tile.window), shape)
            grid[tuple(getattr(i, "start", i) for i in index)] = arrays.from_delayed(
                block, shape, stack.dtype
            )
        counts = [len(set(line)) for line in zip(*grid, strict=True)]
        nested: list[Any] = [grid[corner] for corner in sorted(grid)]
        for count in reversed(counts[1:]):
            nested = [nested[i : i + count] for i in range(0, len(nested), count)]
        return arrays.block(nested)


def _core(job: Job, tile: Tile, pieces: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    return job.restore(Tile(*tile), pieces).x.reshape(shape)


def plan_job(
    stack: Stack,
    items: Sequence[Item],
    psf: Any,
    center: Center,
    request: Request,
    memory: int | str | None,
    progress: Progress,
) -> Job:
    A = Convolution(psf, stack.shape, center=center, structure="general")
    if np.iscomplexobj(A.psf):
        raise InputError("deblur needs a real PSF. For a complex one use tikhonov or cgls.")
    request, budget = request.checked(A.ndim), None if memory is None else parse_bytes(memory)
    h, total = normalised(np.asarray(A.psf, float), A.center)
    sample = stack.survey(items, h.shape)
    how = choose(sample, h, request, lambda share: progress("choosing λ", share))
    itemsize, tiles = stack.dtype.itemsize, None
    needed = bytes_needed(stack.shape, h.shape, how, itemsize)
    if not sample.is_whole or (budget and needed > budget / 2):
        how = with_fixed_steps(sample, h, how)
    if budget:
        tiles = layout(stack.shape, h, how, budget, itemsize)
    elif how.method in HESSIAN_SHARE and needed > _COMFORTABLE:
        with contextlib.suppress(InputError):  # The PSF is too wide for tiles.
            tiles = layout(stack.shape, h, how, _COMFORTABLE, itemsize)
    if tiles is None and needed > 1.5 * _installed_memory():
        raise InputError(
            f"This needs about {needed / 1e9:.0f}GB, more than the machine has. "
            "Work in tiles, with --memory 2GB (in Python, memory='2GB')."
        )
    whole = tuple(slice(0, n) for n in stack.shape)
    return Job(stack, items, tiles or [Tile(whole, whole)], h, total, how)


def _installed_memory() -> float:
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else np.inf
