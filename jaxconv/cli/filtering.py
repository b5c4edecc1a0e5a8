"""What `jaxconv blur` and `jaxconv solve` share: a linear operation from one file to another."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxconv.cli.console import report_storage
from jaxconv.cli.options import boundaries, integers, use_compilation_cache
from jaxconv.core.errors import InputError


def filter_file(command: str, operation: Callable[[Any, Any], Any], given: dict[str, Any]) -> None:
    """Apply `operation(A, items)` to each channel. `given` holds the command's arguments."""
    import numpy as np

    from jaxconv.core.devices import computing
    from jaxconv.files.atomic import check_target
    from jaxconv.files.formats import format_of, locate, read
    from jaxconv.files.output import open_output, record
    from jaxconv.operators.convolution import Convolution
    from jaxconv.restore.channels import arrange, relabel
    from jaxconv.restore.psf_sources import read_psfs

    path, force = given["output"], given["force"]
    entry = format_of(path)
    check_target(path, force, [locate(name)[0] for name in (given["input"], *given["psf"])])
    source = relabel(read(given["input"], decimal=given["decimal"]), given["axes"])
    use_compilation_cache()
    with computing(given["dtype"], given["device"], wide=True) as (dtype, device):
        psfs = [
            psf for text in given["psf"] for psf in read_psfs(text, source, False, given["decimal"])
        ]
        source, axes, groups = arrange(source, psfs)
        last, center = range(-len(axes), 0), integers(given["center"], "center", "1,1")
        working = np.result_type(dtype, *(1j for a in (source.data, *psfs) if np.iscomplexobj(a)))
        data = np.moveaxis(source.data.astype(working), axes, last)
        for _, items, psf in groups:
            if psf is not None:
                A = Convolution(
                    psf, data.shape[-len(axes) :], boundaries(given["boundary"]), center
                )
                if "unknown" in A.boundary:
                    raise InputError(
                        f"{command} keeps the data's shape, so it needs a known boundary."
                    )
                results = np.asarray(operation(A, np.stack([data[item] for item in items])))
                for item, result in zip(items, results, strict=True):
                    data[item] = result
    settings = {
        key: given[key]
        for key in ("boundary", "center", "noise", "seed", "least_squares")
        if key in given
    }
    names = [Path(text).name for text in given["psf"]]
    note = record(command, psf=names, **settings, dtype=dtype.name, device=device.platform)
    # Rounding would spoil an exact solve, so these results are floats wherever the format has them.
    wanted = given["output_dtype"] or (None if entry.dtypes or working.kind == "c" else dtype.name)
    source = (
        dataclasses.replace(source, data=source.data.astype(working))
        if working.kind == "c"
        else source
    )
    with open_output(path, source, working, wanted, note, force) as sink:
        clipped = sink((...,), np.moveaxis(data, last, axes))
    print(f"{given['input']} -> {path}: boundary {given['boundary']} ({dtype}, {device.platform})")
    report_storage(sink, clipped)
