"""Restore a dataset into a file: in memory, or tile by tile on Dask."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError, require
from jaxconv.files.dataset import Dataset, is_from_a_camera, is_from_an_instrument
from jaxconv.files.formats import format_of
from jaxconv.files.output import Sink, check_output, open_draft, open_output, record
from jaxconv.restore import checks
from jaxconv.restore.candidates import Plan
from jaxconv.restore.datasets.channels import Group, arrange
from jaxconv.restore.datasets.writer import Writer, damage
from jaxconv.restore.execution.jobs import Done, Job, Progress
from jaxconv.restore.planning import FoundBlur, Order, find_blur
from jaxconv.restore.recording.stack import Arrays, Item, Stack, aligned
from jaxconv.restore.restoration import Restoration, finished, planned

Companions = Mapping[str, Dataset]  # A mask, weights, a variance or a background, by that name.


@dataclasses.dataclass(frozen=True)
class Options:
    order: Order = Order()
    dtype: np.dtype = np.dtype(np.float32)
    client: Any = None  # Of dask.distributed.
    output_dtype: str | None = None
    force: bool = False
    about_psf: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # For the record.
    watched: tuple[slice, ...] | None = None  # The box in which the residual is wanted.


class Result(NamedTuple):
    groups: dict[str, Restoration]
    sink: Sink
    clipped: int
    tiles: int
    residual: np.ndarray | None  # In the watched box.
    notice: str  # Why it is stored as floats, if the input's integers were not kept.


def _companion(name: str, file: Dataset, shape: Shape, axes: Shape) -> Any:
    data = file.data
    if data.shape != shape:
        data = data[tuple(slice(0, n) for n in data.shape)]
        if name == "mask" and file.axes.endswith("S"):
            data = data[..., : data.shape[-1] - file.alpha].any(-1)
    return aligned(data, name, shape, axes)


def _arranged(
    source: Dataset, psfs: Sequence[Any], companions: Companions, options: Options
) -> tuple[Dataset, Stack, list[Group], Order]:
    """The dataset with its colours labelled, its stack, its groups, and the order with hints."""
    if source.data.dtype.kind == "c":
        raise InputError("The data is complex. Restore it from Python, with jaxconv.deblur.")
    source, axes, groups = arrange(source, psfs)
    given = {
        name: _companion(name, file, source.data.shape, axes) for name, file in companions.items()
    }
    own_variance = None if "weights" in given else source.variance
    mask = source.unusable(source.with_transparent(given.get("mask")))
    given = {"variance": own_variance, **given, "mask": mask}
    position = None
    if source.color == "rgb" and len(psfs) == 1:
        position = sum(i not in axes for i in range(source.axes.index("S")))
    order = options.order.about(source, axes)
    stack = Stack(Arrays(source.data, **given), axes, options.dtype)
    return (
        source,
        stack,
        groups,
        order._replace(hints=order.hints._replace(colour_position=position)),
    )


def _joined(
    sources: Sequence[Dataset], psfs: Sequence[Any], companions: Companions, options: Options
) -> tuple[Stack, list[Group]]:
    """The exposures as one stack in memory, and groups that span them."""
    if len(psfs) != len(sources):
        raise InputError(f"Got {len(psfs)} PSFs for {len(sources)} exposures. Give one for each.")
    each = [
        _arranged(source, [psf], companions, options)
        for source, psf in zip(sources, psfs, strict=True)
    ]
    _, first, groups, _ = each[0]
    if len({(stack.full_shape, stack.axes) for _, stack, _, _ in each}) > 1:
        raise InputError(
            "The exposures or their PSFs differ in shape. Register and crop them alike."
        )

    def join(name: str) -> Any:
        parts = [getattr(stack.arrays, name) for _, stack, _, _ in each]
        if name == "mask":
            parts = [np.zeros(first.full_shape, bool) if part is None else part for part in parts]
        return None if any(part is None for part in parts) else np.stack([p[...] for p in parts])

    stack = Stack(
        Arrays._make(map(join, Arrays._fields)), tuple(i + 1 for i in first.axes), first.dtype
    )
    return stack, [
        Group(label, [(k, *item) for k in range(len(psfs)) for item in items], psfs)
        for label, items, psf in groups
        if psf is not None
    ]


def psfs_used(
    source: Dataset, psfs: Sequence[Any], companions: Companions, options: Options
) -> dict[str, FoundBlur]:
    """The PSF with which `restoring` would restore each group."""
    _, stack, groups, order = _arranged(source, psfs, companions, options)
    blurred = [group for group in groups if group.psf is not None]
    return {label: find_blur(stack, items, psf, order) for label, items, psf in blurred}


def _entry(job: Job, found: Restoration) -> dict[str, Any]:
    options = job.settings.method.options()
    return {
        "psf_sum": found.psf_sum,
        "method": found.method,
        "boundary": job.settings.boundary,
        "lam": found.lam,
        "scale": found.scale,
        "penalty": options.get("penalty"),
        "strategy": options.get("strategy"),
        "nonnegative": found.nonnegative,
        "iterations": found.iterations,
        "converged": found.converged,
        "misfit": None if found.converged is None else round(found.misfit, 3),
        "held_back": round(found.held_back, 3),
        "resolution": found.resolution.figures(),
        "findings": found.findings,
        "reasons": found.reasons,
        "warnings": found.warnings,
    }


def _note(
    plans: dict[str, Plan], found: dict[str, Restoration], masked: bool, options: Options
) -> str:
    """A file that is written in tiles gets its record first, and so only what was planned."""
    jobs = {label: plan.job for label, plan in plans.items()}
    entries = [_entry(job, found.get(label) or planned(job)) for label, job in jobs.items()]
    (device,) = jax.device_put(0).devices()
    return record(
        "deblur",
        **options.about_psf,
        **(entries[0] if len(entries) == 1 else {"channels": entries}),
        mask=masked,
        errors=options.order.wanted.errors,
        linear=any(job.model.tone for job in jobs.values()),
        dtype=options.dtype.name,
        device=device.platform,
    )


def _on_dask(job: Job, writer: Writer, client: Any, progress: Progress) -> list[Done]:
    """Each task reads, restores and writes one tile, so it can be run again if its worker dies."""
    dask = require("dask", "large", "Working in tiles")
    task = functools.partial(job.bare().task, writer)
    pairs = itertools.product(job.bundles, job.tiles)
    tasks = [dask.delayed(functools.partial(task, *pair))() for pair in pairs]
    futures, outcomes = client.compute(tasks, retries=2), []
    try:
        for future in require("distributed", "large", "A cluster").as_completed(futures):
            outcomes.append(future.result())
            progress("restoring", len(outcomes) / len(tasks))
    finally:
        client.cancel(futures)
    return outcomes


def _on_one_tiling(plans: Collection[Plan], stack: Stack) -> Shape:
    """A Zarr chunk must lie within one tile, or of two workers one would undo the other's write.

    So a cluster's tiles are equal, and all channels take the finest tiling, which has the widest
    overlap. Returns the chunks.
    """
    tiles = max((plan.job.tiles for plan in plans), key=len)
    core = iter(tiles[0].core)
    for plan in plans:
        plan.job = dataclasses.replace(plan.job, tiles=tiles)
    return tuple(next(core).stop if i in stack.axes else 1 for i in range(len(stack.full_shape)))


def _is_picture(job: Job, source: Dataset) -> bool:
    """Whether it is for looking at, so that its highlights are meant to be clipped to white."""
    if is_from_an_instrument(source):
        return False
    declared, is_shaken = source.recording, job.settings.psf_error
    is_blown = job.model.clip is not None and source.data.dtype.itemsize == 1
    may_be_stars = job.settings.has_sky and not (declared.tone or declared.jpeg)
    is_photograph = is_from_a_camera(source) and not may_be_stars
    return bool(job.model.tone or is_shaken or is_blown or is_photograph)


def _indices(stack: Stack, items: Sequence[Item]) -> Iterator[tuple]:
    return itertools.starmap(stack.index, itertools.product(items, stack.blocks()))


def _copy(draft: Sink, sink: Sink, indices: Iterable[tuple]) -> int:
    """Returns the number of samples that were clipped."""
    clipped = 0
    for index in indices:
        clipped += sink(index, draft.array[index])
        if draft.errors and sink.errors:
            sink.errors(index, draft.errors.array[index])
    return clipped


@contextlib.contextmanager
def restoring(
    sources: Sequence[Dataset],
    psfs: Sequence[Any],
    companions: Companions,
    path: Path,
    options: Options,
    progress: Progress,
) -> Iterator[Result]:
    """Yield the result once it is computed. The file appears when the block ends without error.

    There is one source, unless they are exposures to solve jointly.
    """
    joint = options.order.joint
    source, stack, groups, order = _arranged(
        sources[0], psfs[:1] if joint else psfs, companions, options
    )
    order = order._replace(equal_tiles=bool(options.client))
    on_demand = options.client or not isinstance(source.data, np.ndarray)
    to_disk = bool(order.memory and (format_of(path).create or on_demand))
    check_output(path, source, options.dtype, options.output_dtype, to_disk)
    solved, blurred = stack, [group for group in groups if group.psf is not None]
    if joint:
        solved, blurred = _joined(sources, psfs, companions, options)
        order = order._replace(hints=order.hints._replace(colour_position=None))
    plans = {label: Plan(solved, items, psf, order, progress) for label, items, psf in blurred}
    chunks = _on_one_tiling(plans.values(), stack) if to_disk else None
    found: dict[str, Restoration] = {}
    note = functools.partial(_note, plans, found, "mask" in companions, options)
    errors, wanted, entry = order.wanted.errors, options.output_dtype, format_of(path)
    storage = entry.storage(source, options.dtype, wanted)
    usual = storage.dtype
    measured = [label for label, plan in plans.items() if not _is_picture(plan.job, source)]
    may_widen = measured and usual.kind in "iu" and wanted is None and not entry.dtypes
    with contextlib.ExitStack() as files:

        def output(dtype: str | None) -> Sink:
            how = dtype, note, options.force, chunks, errors
            return files.enter_context(open_output(path, source, options.dtype, *how))

        draft = open_draft(path, source.data.shape, options.dtype, to_disk, errors)
        sink = files.enter_context(draft) if may_widen else output(wanted)
        writer, written, harm = Writer(sink, storage, options.watched, joint), [], ""

        def run(job: Job) -> list[Done]:
            client = options.client
            return _on_dask(job, writer, client, progress) if client else job.run(writer, progress)

        for label, plan in plans.items():
            outcomes, job = plan.run(run), plan.job
            parts = [part for done in outcomes for part in done.stored]
            found[label] = finished(job, outcomes)
            checks.warn([f"{label}: {text}" if label else text for text in found[label].warnings])
            if label in measured:
                # An ordinary picture overshoots a little at its edges, and is none the worse.
                by_sample = job.settings.has_sky or (may_widen and usual.itemsize > 1)
                harm = harm or damage(parts, usual, bool(by_sample))
            written += parts
        clipped, notice = sum(part.clipped for part in written), ""
        if may_widen:
            notice = harm and f"stored as {options.dtype}, because {harm}"
            floats, sink = sink, output(options.dtype.name if harm else None)
            solved_items = [i for group in groups if group.psf is not None for i in group.items]
            clipped = _copy(floats, sink, _indices(stack, solved_items))
        elif harm and wanted is None:
            raise InputError(
                f"{entry.name} has no floats, and {harm}. Write a .tif file, or accept that with "
                f"--output-dtype {usual}."
            )
        elif harm:
            checks.warn([f"{harm.capitalize()}. Floats would keep it."])
        opaque = [item for group in groups if group.psf is None for item in group.items]
        for index in _indices(stack, opaque):
            sink(index, source.data[index])
        residual = None
        if options.watched:
            residual = np.zeros([side.stop - side.start for side in options.watched])
            for index, values in filter(None, (part.glimpse for part in written)):
                residual[index] = values
        tiles = max(len(plan.job.tiles) for plan in plans.values())
        yield Result(found, sink, clipped, tiles, residual, notice)
