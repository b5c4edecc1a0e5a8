"""`jaxconv deblur`."""

import collections
import contextlib
import ctypes
import dataclasses
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxconv.cli import console
from jaxconv.cli.deblur_flags import MachineFlags, MethodFlags, RecordingFlags
from jaxconv.cli.options import Output, use_compilation_cache
from jaxconv.cli.psf_flags import PsfFlags
from jaxconv.cli.reading_flags import ReadingFlags
from jaxconv.core.errors import InputError, check_name, require

if TYPE_CHECKING:
    from jaxconv.files.atomic import Inputs
    from jaxconv.restore.planning import Order
    from jaxconv.restore.restoration import Restoration


@dataclasses.dataclass(frozen=True)
class _Command:
    """What the command does to each of its inputs."""

    psf: PsfFlags
    reading: ReadingFlags
    recording: RecordingFlags
    order: "Order"
    machine: MachineFlags
    preview: Path | None
    output_dtype: str | None
    keep_location: bool
    force: bool


def deblur(
    *inputs: str,
    output: Output,
    psf: PsfFlags = PsfFlags(),  # noqa: B008
    reading: ReadingFlags = ReadingFlags(),  # noqa: B008
    recording: RecordingFlags = RecordingFlags(),  # noqa: B008
    method: MethodFlags = MethodFlags(),  # noqa: B008
    machine: MachineFlags = MachineFlags(),  # noqa: B008
    joint: bool = False,
    errors: bool = False,
    resolution: bool = False,
    preview: Path | None = None,
    output_dtype: str | None = None,
    keep_location: bool = False,
    force: bool = False,
) -> int:
    """Restore files that a PSF has blurred.

    Args:
        inputs: Pictures, stacks, arrays or text. FILE:NAME picks an array.
        output: The file to write. For several inputs, a folder.
        joint: The inputs are registered exposures of one scene, with a --psf each. Restore them
            together, into one file.
        errors: Also write each sample's standard error, at the cost of eight more solves: as ERR
            in FITS, as a column in text, and else in a second file, NAME-error.
        resolution: Also measure the result's Fourier ring correlation, by two more solves.
        preview: Also draw the data, the result, the residual and the PSF, in a PNG, JPEG or PDF.
        output_dtype: The type to store, such as float32 or uint16. By default the input's, or
            floats if that would spoil a measurement.
        keep_location: Copy the place where a photograph was taken, such as its GPS position.
        force: Replace existing outputs. An input is never replaced.
    """
    from jaxconv.files.atomic import Inputs, check_target, output_folder
    from jaxconv.files.formats import locate, writable_format
    from jaxconv.restore.planning import Order
    from jaxconv.restore.quality.figures import Wanted
    from jaxconv.restore.recording.inspection import Hints

    psf.check()
    order = Order(
        method.request(),
        Hints(recording.overrides()),
        memory=machine.budget,
        joint=joint,
        wanted=Wanted(errors, resolution),
    )
    command = _Command(
        psf, reading, recording, order, machine, preview, output_dtype, keep_location, force
    )
    targets = _targets(inputs[:1] if joint else inputs, output, preview, errors)
    batches = [inputs] if joint else [(name,) for name in inputs]
    sources = Inputs(
        locate(name)[0] for name in (*inputs, *psf.sources(), *recording.files().values())
    )
    if preview:
        check_name("preview extension", preview.suffix.lower(), (".png", ".jpg", ".jpeg", ".pdf"))
        check_target(preview, force, sources)
    use_compilation_cache()
    if machine.budget:
        _return_freed_memory()
    failures = 0
    with contextlib.ExitStack() as cleanup:
        client = cleanup.enter_context(_connect(machine.scheduler)) if machine.scheduler else None
        if targets[0].parent == output:
            cleanup.enter_context(output_folder(output))
        for names, target in zip(batches, targets, strict=True):
            name = names[0]
            try:
                writable_format(target)
                check_target(target, force, sources)
                with console.warnings_about(name if len(batches) > 1 else ""):
                    _restore(names, target, command, client, sources)
            except InputError as error:
                failures += 1
                named = len(batches) == 1 or str(locate(name)[0]) in str(error)
                console.complain("error", error if named else f"{name}: {error}")
    if len(batches) > 1:
        print(f"Restored {len(inputs) - failures} of {len(inputs)} files.")
    return int(failures > 0)


def _targets(
    inputs: tuple[str, ...], output: Path, preview: Path | None, errors: bool
) -> list[Path]:
    from jaxconv.files.formats import FORMATS, output_name
    from jaxconv.files.output import error_path

    if not inputs:
        raise InputError("Give at least one input file.")
    is_file = output.name.lower().endswith(tuple(FORMATS))
    if len(inputs) > 1 and (is_file or preview):
        raise InputError("For several inputs, make the output a folder and leave out --preview.")
    targets = [output]
    if len(inputs) > 1 or (os.path.isdir(output) and not is_file):
        targets = [output / output_name(name) for name in inputs]
    written = [*targets, preview] if preview else targets
    if errors:  # An unknown extension is reported with its file, and stops no other.
        known = [path for path in targets if path.name.lower().endswith(tuple(FORMATS))]
        written = [*written, *filter(None, map(error_path, known))]
    ((path, count),) = collections.Counter(map(os.path.realpath, written)).most_common(1)
    if count > 1:
        raise InputError(
            f"Two outputs would have the same name, {Path(path).name}. Rename an input, or restore "
            "them into different folders."
        )
    return targets


def _connect(address: str) -> Any:
    distributed = require("distributed", "large", "--scheduler")
    try:
        return distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler at {address}. Check that it runs.") from error


def _return_freed_memory() -> None:
    """Left alone, glibc keeps freed blocks of up to 32 MB in many arenas, past any budget."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        mmap_threshold, arena_max = -3, -8
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**20)
        ctypes.CDLL(None).mallopt(arena_max, 2)


def _restore(
    names: tuple[str, ...], target: Path, command: _Command, client: Any, inputs: "Inputs"
) -> None:
    from jaxconv.core.devices import computing, is_wide
    from jaxconv.files.atomic import atomic, check_target
    from jaxconv.files.formats import format_of
    from jaxconv.files.location import without_location
    from jaxconv.files.output import error_path
    from jaxconv.restore.datasets.into_file import Options, restoring
    from jaxconv.restore.datasets.preview import watched_box, write_preview
    from jaxconv.restore.datasets.summary import resolution_lines

    reading, machine = command.reading, command.machine
    start, lazy = time.perf_counter(), bool(machine.budget and format_of(target).create)
    source, *others = (reading.load(name, lazy) for name in names)
    source, had_location = (source, False) if command.keep_location else without_location(source)
    if second := command.order.wanted.errors and error_path(target, source.axes):
        check_target(second, command.force, inputs)
    files = command.recording.files().items()
    companions = {kind: reading.load_companion(location, lazy, source) for kind, location in files}
    with contextlib.ExitStack() as stack:
        dtype, device = stack.enter_context(
            computing(machine.dtype, machine.device, is_wide(source.data.dtype))
        )
        psfs = command.psf.for_dataset(source, reading.decimal)
        options = Options(
            command.order._replace(center=psfs.center),
            dtype,
            client,
            command.output_dtype,
            command.force,
            about_psf={"psf": psfs.names, "psf_reasons": psfs.reasons},
            watched=watched_box(source, psfs.arrays) if command.preview else None,
        )
        picture = command.preview and stack.enter_context(atomic(command.preview, command.force))
        progress = stack.enter_context(console.progress())
        result = stack.enter_context(
            restoring([source, *others], psfs.arrays, companions, target, options, progress)
        )
        if picture:
            write_preview(picture, source, result, psfs.arrays)
    tiles = f", {result.tiles} tiles" if result.tiles > 1 else ""
    print(
        f"{', '.join(names)} -> {target}: time {time.perf_counter() - start:.2f} s "
        f"({dtype}, {device.platform}{tiles})"
    )
    for reason in psfs.reasons:
        print(f"  {reason}")
    spaced = command.psf.with_spacing(source)
    for label, found in result.groups.items():
        _report(label, found, steps_given=command.order.request.iterations is not None)
        for line in resolution_lines(found.resolution, spaced, psfs.arrays[0].ndim):
            print(f"    {line}")
        if command.order.wanted.resolution and not found.resolution.correlation_after:
            print(
                "    resolution: no ring correlation, as the noise is correlated or the data small"
            )
    if command.order.wanted.errors:
        print(
            f"  errors: 1σ from the data's noise, without the prior's bias, in {second or target}"
        )
    console.report_storage(result.sink, result.clipped, had_location)
    if result.notice:
        print(f"  {result.notice}")


def _report(label: str, found: "Restoration", steps_given: bool) -> None:
    boundary = found.boundary if isinstance(found.boundary, str) else ",".join(found.boundary)
    parts = [f"boundary {boundary}", f"method {found.method}"]
    parts.append("λ none" if found.lam is None else f"λ {found.lam:.3g}")
    if found.iterations:
        unsettled = "" if found.converged or steps_given else " (not converged)"
        parts.append(f"{found.iterations} steps{unsettled}")
    parts.append(f"misfit {found.misfit:.2f}")
    print(f"  {label + ': ' if label else ''}{', '.join(parts)}")
    for reason in found.reasons:
        print(f"    {reason}")
