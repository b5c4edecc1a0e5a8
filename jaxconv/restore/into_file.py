"""Restore a dataset into a file: in memory, or tile by tile on Dask."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import format_of
from jaxconv.files.output import Gamma, Sink, open_output, record
from jaxconv.restore.automatic import Restoration, describe
from jaxconv.restore.channels import arrange
from jaxconv.restore.choices import Request
from jaxconv.restore.jobs import Job, Progress, plan_job
from jaxconv.restore.stack import Stack, aligned


@dataclasses.dataclass(frozen=True)
class Options:
    request: Request
    dtype: np.dtype
    center: Any = None
    saturation: float | None = None
    linear: bool = False
    memory: str | None = None
    client: Any = None  # Of dask.distributed.
    output_dtype: str | None = None
    force: bool = False
    names: Sequence[str] = ()  # Of the PSFs, for the record.


class Result(NamedTuple):
    groups: dict[str, Restoration]
    sink: Sink
    clipped: int
    tiles: int


def _gamma(data: Any) -> Gamma:
    if data.dtype.kind == "u" and data.dtype.itemsize <= 2:
        return Gamma(np.iinfo(data.dtype).max)
    if isinstance(data, np.ndarray) and np.nanmax(data) > 2:
        raise InputError("--linear needs 8-bit or 16-bit values, or floats in 0..1. Leave it out.")
    return Gamma(1.0)


def _mask(mask: Dataset | None, shape: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    if mask is None:
        return None
    data = mask.data
    if data.shape != shape:
        data = data[tuple(slice(0, n) for n in data.shape)]
        if mask.axes.endswith("S"):
            data = data[..., : data.shape[-1] - mask.alpha].any(-1)
    return aligned(data, "mask", shape, axes)


def _note(jobs: dict[str, Job], options: Options, masked: bool) -> str:
    keys = (
        "method",
        "boundary",
        "lam",
        "scale",
        "penalty",
        "strategy",
        "nonnegative",
        "iterations",
    )
    settings = [
        {"psf_sum": job.psf_sum, **{k: getattr(job.settings, k) for k in keys}}
        for job in jobs.values()
    ]
    (device,) = jax.device_put(0).devices()
    return record(
        "deblur",
        psf=list(options.names),
        **(settings[0] if len(settings) == 1 else {"channels": settings}),
        mask=masked,
        linear=options.linear,
        dtype=options.dtype.name,
        device=device.platform,
    )


def _on_dask(job: Job, sink: Sink, client: Any, progress: Progress) -> list[tuple[int, bool, Any]]:
    """Each task reads, restores and writes one tile, so it can be run again if its worker dies."""
    dask = require("dask", "large", "Working in tiles")
    task = functools.partial(dataclasses.replace(job, tiles=(), items=()).task, sink)
    tasks = [
        dask.delayed(functools.partial(task, *pair))()
        for pair in itertools.product(job.items, job.tiles)
    ]
    done = itertools.count(1)

    def tick(*_: Any) -> None:
        progress("restoring", next(done) / len(tasks))

    if client is None:
        with require("dask.callbacks", "large", "Working in tiles").Callback(posttask=tick):
            return list(dask.compute(*tasks, scheduler="synchronous"))
    futures, outcomes = client.compute(tasks, retries=2), []
    try:
        for future in require("distributed", "large", "A cluster").as_completed(futures):
            outcomes.append(future.result())
            tick()
    finally:
        client.cancel(futures)
    return outcomes


@contextlib.contextmanager
def restoring(
    source: Dataset,
    psfs: Sequence[np.ndarray],
    mask: Dataset | None,
    path: Path,
    options: Options,
    progress: Progress,
) -> Iterator[Result]:
    """Yield the result once it is computed. The file appears when the block ends without error."""
    if source.data.dtype.kind == "c":
        raise InputError("The data is complex. Restore it from Python, with jaxconv.deblur.")
    source, axes, groups = arrange(source, psfs)
    shape, gamma = source.data.shape, _gamma(source.data) if options.linear else None
    decode: Callable | None = gamma.decode if gamma else None
    stack = Stack(
        source.data, axes, options.dtype, _mask(mask, shape, axes), None, options.saturation, decode
    )
    jobs = {
        label: plan_job(
            stack, items, psf, options.center, options.request, options.memory, progress
        )
        for label, items, psf in groups
        if psf is not None
    }
    chunks = None
    if options.memory and (
        format_of(path).create or options.client or not isinstance(source.data, np.ndarray)
    ):
        # A Zarr chunk must lie within one tile, or two workers would write it at once. So all
        # channels take the finest tiling, which has the widest overlap.
        tiles = max((job.tiles for job in jobs.values()), key=len)
        jobs = {label: dataclasses.replace(job, tiles=tiles) for label, job in jobs.items()}
        core = iter(tiles[0].core)
        chunks = tuple(next(core).stop if i in axes else 1 for i in range(len(shape)))
    note = _note(jobs, options, mask is not None)
    with open_output(
        path, source, options.dtype, options.output_dtype, note, options.force, chunks
    ) as sink:
        found, clipped, store = {}, 0, dataclasses.replace(sink, gamma=gamma)
        for label, job in jobs.items():
            tiled = options.client or (options.memory and len(job.tiles) > 1)
            outcomes = (
                _on_dask(job, store, options.client, progress)
                if tiled
                else job.run(store, progress)
            )
            found[label] = describe(job, None, outcomes)
            clipped += sum(count for _, _, count in outcomes)
        opaque = [item for group in groups if group.psf is None for item in group.items]
        for item, window in itertools.product(opaque, stack.blocks()):
            sink(stack.index(item, window), source.data[stack.index(item, window)])
        yield Result(found, sink, clipped, max(len(job.tiles) for job in jobs.values()))
