"""What `jaxconv blur` and `jaxconv solve` share: a linear operation from one file to another."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cyclopts import Parameter

from jaxconv.cli.console import report_storage
from jaxconv.cli.options import Output, boundaries, integers, use_compilation_cache
from jaxconv.cli.reading_flags import ReadingFlags
from jaxconv.core.errors import InputError


@Parameter(name="*")
@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterFlags:
    """The operator, and where its result goes.

    Attributes:
        psf: A file, a model such as disk:radius=3, or BOX, GUS, EDA, EDB, EDC, SHP or EMB.
        output: The file to write.
        boundary: zero, periodic, reflexive, antireflective, mirror or replicate.
        center: The index of the PSF's centre, such as 1,1. By default its middle.
        output_dtype: The type to store, such as float32 or uint16.
        dtype: The precision to compute in: float32 or float64.
        device: cpu, gpu or tpu.
        keep_location: Copy the place where a photograph was taken, such as its GPS position.
        force: Replace an existing output. An input is never replaced.
    """

    psf: list[str]
    output: Output
    boundary: str = "reflexive"
    center: str | None = None
    output_dtype: str | None = None
    dtype: str = "auto"
    device: str = "auto"
    keep_location: bool = False
    force: bool = False


@dataclasses.dataclass(frozen=True)
class Operation:
    command: str
    apply: Callable[[Any, Any, int], Any]  # Takes the operator, a channel's items and its number.
    settings: dict[str, Any]  # The command's own, for the record.


def filter_file(name: str, operation: Operation, flags: FilterFlags, reading: ReadingFlags) -> None:
    """Apply the operation to each channel of the file `name`."""
    import numpy as np

    from jaxconv.core.devices import computing
    from jaxconv.files.atomic import check_target
    from jaxconv.files.formats import locate, writable_format
    from jaxconv.files.location import without_location
    from jaxconv.files.output import check_output, open_output, record
    from jaxconv.operators.convolution import Convolution
    from jaxconv.restore.datasets.channels import arrange
    from jaxconv.restore.datasets.psf_sources import read_psfs

    path, center = flags.output, integers(flags.center, "center", "1,1")
    entry = writable_format(path)
    check_target(path, flags.force, [locate(text)[0] for text in (name, *flags.psf)])
    source = reading.load(name)
    source, had_location = (source, False) if flags.keep_location else without_location(source)
    if source.no_data is not None and source.unusable().any():
        raise InputError(
            f"{name} has samples with no data ({source.no_data:g}), which {operation.command} "
            "would spread. Fill them in first."
        )
    use_compilation_cache()
    with computing(flags.dtype, flags.device, wide=True) as (dtype, device):
        psfs = [
            psf for text in flags.psf for psf in read_psfs(text, source, False, reading.decimal)
        ]
        source, axes, groups = arrange(source, psfs)
        working = np.result_type(dtype, *(1j for a in (source.data, *psfs) if np.iscomplexobj(a)))
        # Rounding would spoil an exact solve, so results are floats wherever the format has them.
        wanted = flags.output_dtype or (None if entry.dtypes or working.kind == "c" else dtype.name)
        if working.kind == "c":
            source = dataclasses.replace(source, data=source.data.astype(working))
        check_output(path, source, working, wanted)
        last = range(-len(axes), 0)
        data = np.moveaxis(source.data.astype(working), axes, last)
        for number, (_, items, psf) in enumerate(g for g in groups if g.psf is not None):
            A = Convolution(psf, data.shape[-len(axes) :], boundaries(flags.boundary), center)
            if "unknown" in A.boundary:
                raise InputError(
                    f"{operation.command} keeps the data's shape, so it needs a known boundary."
                )
            results = operation.apply(A, np.stack([data[item] for item in items]), number)
            for item, result in zip(items, np.asarray(results), strict=True):
                data[item] = result
    note = record(
        operation.command,
        psf=[Path(text).name for text in flags.psf],
        boundary=flags.boundary,
        center=flags.center,
        **operation.settings,
        dtype=dtype.name,
        device=device.platform,
    )
    with open_output(path, source, working, wanted, note, flags.force) as sink:
        clipped = sink((...,), np.moveaxis(data, last, axes))
    print(f"{name} -> {path}: boundary {flags.boundary} ({dtype}, {device.platform})")
    report_storage(sink, clipped, had_location)
