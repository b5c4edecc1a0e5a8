"""`jaxconv deblur`."""

import contextlib
import ctypes
import dataclasses
import time
from pathlib import Path
from typing import Any

from jaxconv.cli import console
from jaxconv.cli.deblur_flags import MachineFlags, MethodFlags, RecordingFlags
from jaxconv.cli.options import Output, use_compilation_cache
from jaxconv.cli.psf_flags import PsfFlags
from jaxconv.cli.reading_flags import ReadingFlags
from jaxconv.core.errors import InputError, check_name, require


@dataclasses.dataclass(frozen=True)
class _Command:
    """What the command does to each of its inputs."""

    psf: PsfFlags
    reading: ReadingFlags
    recording: RecordingFlags
    method: MethodFlags
    machine: MachineFlags
    preview: Path | None
    output_dtype: str | None
    force: bool


def deblur(
    *inputs: str,
    output: Output,
    psf: PsfFlags = PsfFlags(),  # noqa: B008
    reading: ReadingFlags = ReadingFlags(),  # noqa: B008
    recording: RecordingFlags = RecordingFlags(),  # noqa: B008
    method: MethodFlags = MethodFlags(),  # noqa: B008
    machine: MachineFlags = MachineFlags(),  # noqa: B008
    preview: Path | None = None,
    output_dtype: str | None = None,
    force: bool = False,
) -> int:
    """Restore files that a PSF has blurred.

    Args:
        inputs: Pictures, stacks, arrays or text. FILE:NAME picks an array.
        output: The file to write. For several inputs, a folder.
        preview: Also write a before-and-after picture to this PNG, JPEG or PDF file.
        output_dtype: The type to store, such as float32 or uint16.
        force: Replace existing outputs. An input is never replaced.
    """
    from jaxconv.files.atomic import check_target
    from jaxconv.files.formats import format_of, locate

    psf.check()
    method.request()
    command = _Command(psf, reading, recording, method, machine, preview, output_dtype, force)
    targets = _targets(inputs, output, preview)
    sources = [locate(name)[0] for name in (*inputs, *psf.sources(), *recording.sources())]
    if preview:
        check_name("preview extension", preview.suffix.lower(), (".png", ".jpg", ".jpeg", ".pdf"))
        check_target(preview, force, sources)
    use_compilation_cache()
    if machine.budget:
        _return_freed_memory()
    failures = 0
    with contextlib.ExitStack() as cleanup:
        client = cleanup.enter_context(_connect(machine.scheduler)) if machine.scheduler else None
        if targets[0].parent == output and not output.exists():
            output.mkdir()
            cleanup.callback(lambda: None if any(output.iterdir()) else output.rmdir())
        for name, target in zip(inputs, targets, strict=True):
            try:
                format_of(target)
                check_target(target, force, sources)
                _restore(name, target, command, client)
            except InputError as error:
                failures += 1
                named = len(inputs) == 1 or str(locate(name)[0]) in str(error)
                console.complain("error", error if named else f"{name}: {error}")
    if len(inputs) > 1:
        print(f"Restored {len(inputs) - failures} of {len(inputs)} files.")
    return int(failures > 0)


def _targets(inputs: tuple[str, ...], output: Path, preview: Path | None) -> list[Path]:
    from jaxconv.files.formats import FORMATS, locate

    if not inputs:
        raise InputError("Give at least one input file.")
    is_file = output.name.lower().endswith(tuple(FORMATS))
    if len(inputs) > 1 and (is_file or preview):
        raise InputError("For several inputs, make the output a folder and leave out --preview.")
    targets = [output]
    if len(inputs) > 1 or (output.is_dir() and not is_file):
        places = map(locate, inputs)
        targets = [
            output / (p.with_stem(f"{p.stem}-{Path(name).name}") if name else p).name
            for p, name in places
        ]
    if len({path.resolve() for path in (*targets, *filter(None, [preview]))}) < len(targets) + bool(
        preview
    ):
        raise InputError("Two outputs would have the same name. Rename one, or restore them apart.")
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


def _restore(name: str, target: Path, command: _Command, client: Any) -> None:
    from jaxconv.core.devices import computing, is_wide
    from jaxconv.files.atomic import atomic
    from jaxconv.files.formats import format_of
    from jaxconv.restore.into_file import Options, restoring
    from jaxconv.restore.preview import write_preview

    reading, recording, machine = command.reading, command.recording, command.machine
    start, lazy = time.perf_counter(), bool(machine.budget and format_of(target).create)
    source = reading.load(name, lazy)
    mask = reading.load_companion(recording.mask, lazy) if recording.mask else None
    with contextlib.ExitStack() as stack:
        dtype, device = stack.enter_context(
            computing(machine.dtype, machine.device, is_wide(source.data.dtype))
        )
        psfs = command.psf.for_dataset(source, reading.decimal)
        options = Options(
            command.method.request(),
            dtype,
            center=psfs.center,
            saturation=recording.saturation,
            linear=recording.linear,
            memory=machine.budget,
            client=client,
            output_dtype=command.output_dtype,
            force=command.force,
            names=psfs.names,
        )
        picture = command.preview and stack.enter_context(atomic(command.preview, command.force))
        progress = stack.enter_context(console.progress())
        result = stack.enter_context(
            restoring(source, psfs.arrays, mask, target, options, progress)
        )
        if picture:
            write_preview(picture, source, result.sink.array, result.sink.factor)
    tiles = f", {result.tiles} tiles" if result.tiles > 1 else ""
    print(
        f"{name} -> {target}: time {time.perf_counter() - start:.2f} s "
        f"({dtype}, {device.platform}{tiles})"
    )
    for label, found in result.groups.items():
        boundary = found.boundary if isinstance(found.boundary, str) else ",".join(found.boundary)
        lam = "none" if found.lam is None else f"{found.lam:.3g}"
        steps = f", {found.iterations} steps" * bool(found.iterations)
        unsettled = "" if found.converged or command.method.iterations else " (not converged)"
        print(
            f"  {label + ': ' if label else ''}boundary {boundary}, "
            f"method {found.method}, λ {lam}{steps}{unsettled}"
        )
        print("".join(f"    {reason}\n" for reason in found.reasons), end="")
    console.report_storage(result.sink, result.clipped)
