"""`jaxconv deblur`."""

import contextlib
import ctypes
import time
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from jaxconv.cli import console
from jaxconv.cli.options import Output, boundaries, integers, use_compilation_cache
from jaxconv.core.errors import InputError, check_name, require


def deblur(
    *inputs: str,
    psf: list[str],
    output: Output,
    boundary: str = "auto",
    method: str = "auto",
    lam: str = "auto",
    penalty: str = "gradient",
    strategy: str | None = None,
    iterations: int | None = None,
    nonnegative: Annotated[bool | None, Parameter(negative="--signed")] = None,
    center: str | None = None,
    bead: bool = False,
    mask: str | None = None,
    saturation: float | None = None,
    linear: bool = False,
    axes: str | None = None,
    decimal: str | None = None,
    x_column: Annotated[bool | None, Parameter(negative="--no-x-column")] = None,
    preview: Path | None = None,
    output_dtype: str | None = None,
    memory: str | None = None,
    scheduler: str | None = None,
    dtype: str = "auto",
    device: str = "auto",
    force: bool = False,
) -> int:
    """Restore files that a known PSF has blurred.

    Args:
        inputs: PNG, JPEG, TIFF, FITS, NPY, NPZ, MAT, Zarr or text. FILE:NAME picks an array.
        psf: A file, or a model such as gaussian:sigma=2. Repeat it for one per channel.
        output: The file to write. For several inputs, a folder.
        boundary: zero, periodic, reflexive, antireflective, mirror, replicate or unknown. Join
            one per axis with commas.
        method: tv-hessian, tv, tikhonov (the quick one), tsvd, richardson_lucy, cgls or gmres.
        lam: The weight of the prior. It does not depend on the data's units.
        penalty: For tikhonov: identity, gradient or laplacian.
        strategy: For tikhonov: transpose, reblur or homogeneous.
        iterations: A number of steps, in the place of the stopping rule.
        nonnegative: Keep the result at or above zero. By default the data decides.
        center: The index of the PSF's centre, such as 7,7. By default its middle.
        bead: The PSF is a measured bead: subtract its background, centre it and crop it.
        mask: A file whose non-zero samples mark bad pixels.
        saturation: Ignore pixels at or above this value.
        linear: Undo the sRGB gamma first, and redo it afterwards.
        axes: What each axis is, such as ZCYX, where the file does not say.
        decimal: The decimal mark of text files, where it is ambiguous.
        x_column: Whether a text file's first column holds positions. By default its values decide.
        preview: Also write a before-and-after picture to this PNG, JPEG or PDF file.
        output_dtype: The type to store, such as float32 or uint16.
        memory: Work in tiles, within this budget, such as 2GB.
        scheduler: The address of a dask.distributed scheduler whose workers share this disk.
        dtype: The precision to compute in: float32 or float64.
        device: cpu, gpu or tpu.
        force: Replace existing outputs. An input is never replaced.
    """
    given = dict(locals())
    from jaxconv.files.atomic import check_target
    from jaxconv.files.formats import format_of, locate
    from jaxconv.restore.choices import Request

    try:
        weight = lam if lam == "auto" else float(lam)
    except ValueError:
        raise InputError(f"--lam must be a number or auto, not {lam!r}.") from None
    request = Request(
        boundaries(boundary), method, weight, penalty, strategy, nonnegative, iterations
    )
    request.checked(max(1, boundary.count(",") + 1))
    targets = _targets(inputs, output, preview)
    sources = [locate(name)[0] for name in (*inputs, *psf, *filter(None, [mask]))]
    if preview:
        check_name("preview extension", preview.suffix.lower(), (".png", ".jpg", ".jpeg", ".pdf"))
        check_target(preview, force, sources)
    given |= {
        "center": integers(center, "center", "7,7"),
        "memory": memory or (scheduler and "1GB"),
    }
    use_compilation_cache()
    if given["memory"]:
        _return_freed_memory()
    failures = 0
    with contextlib.ExitStack() as cleanup:
        client = cleanup.enter_context(_connect(scheduler)) if scheduler else None
        if targets[0].parent == output and not output.exists():
            output.mkdir()
            cleanup.callback(lambda: None if any(output.iterdir()) else output.rmdir())
        for name, target in zip(inputs, targets, strict=True):
            try:
                format_of(target)
                check_target(target, force, sources)
                _restore(name, target, request, client, given)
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


def _restore(name: str, target: Path, request: Any, client: Any, given: dict[str, Any]) -> None:
    from jaxconv.core.devices import computing, is_wide
    from jaxconv.files.atomic import atomic
    from jaxconv.files.formats import format_of, load
    from jaxconv.restore.channels import relabel
    from jaxconv.restore.into_file import Options, restoring
    from jaxconv.restore.preview import write_preview
    from jaxconv.restore.psf_sources import read_psfs

    start, lazy = time.perf_counter(), bool(given["memory"] and format_of(target).create)
    source = load(name, lazy=lazy, decimal=given["decimal"], x_column=given["x_column"])
    source = relabel(source, given["axes"])
    mask = load(given["mask"], lazy=lazy, x_column=False) if given["mask"] else None
    with contextlib.ExitStack() as stack:
        dtype, device = stack.enter_context(
            computing(given["dtype"], given["device"], is_wide(source.data.dtype))
        )
        psfs = [
            psf
            for text in given["psf"]
            for psf in read_psfs(text, source, given["bead"], given["decimal"])
        ]
        keys = ("center", "saturation", "linear", "memory", "output_dtype", "force")
        names = [Path(text).name for text in given["psf"]]
        options = Options(
            request, dtype, client=client, names=names, **{key: given[key] for key in keys}
        )
        picture = given["preview"] and stack.enter_context(atomic(given["preview"], given["force"]))
        progress = stack.enter_context(console.progress())
        result = stack.enter_context(restoring(source, psfs, mask, target, options, progress))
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
        unsettled = "" if found.converged or given["iterations"] else " (not converged)"
        print(
            f"  {label + ': ' if label else ''}boundary {boundary}, "
            f"method {found.method}, λ {lam}{steps}{unsettled}"
        )
        print("".join(f"    {reason}\n" for reason in found.reasons), end="")
    console.report_storage(result.sink, result.clipped)
