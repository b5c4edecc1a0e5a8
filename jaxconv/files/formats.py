"""The table of formats, and reading and writing through it."""

import contextlib
import dataclasses
import functools
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.errors import InputError, check_name
from jaxconv.files import arrays, camera, fits, jpeg, matlab, png, samples, stores, text, tiff
from jaxconv.files.atomic import atomic, check_target, is_zarr, status
from jaxconv.files.dataset import Dataset, Layout, Query, check_size
from jaxconv.files.location import without_location
from jaxconv.files.losses import lost
from jaxconv.files.microscopes import leica, nikon, zeiss
from jaxconv.files.storage import Storage, plan_storage
from jaxconv.files.windows import Box, OnDemand

Location = str | os.PathLike[str]


class Format(NamedTuple):
    name: str
    read: Callable[[Query], Dataset]
    write: Callable[[Path, Dataset, str], None] | None = None
    create: Callable[..., Any] | None = None  # A context whose array is filled in windows.
    dtypes: tuple[str, ...] | None = None  # All that it can hold, if that is limited.
    integers: bool = False  # Whether results keep their input's integer type by default.
    named: bool = True  # Whether it can hold several arrays.
    layout: Callable[[Path, Dataset], Layout] | None = None
    results: tuple[str, str] = (".ome.tif", ".ome.zarr")  # Where they go, if it is only read.

    def lay_out(self, path: Path, dataset: Dataset) -> Layout:
        return self.layout(path, dataset) if self.layout else Layout(self.name, dataset)

    def save(self, path: Path, dataset: Dataset, record: str) -> None:
        assert self.write is not None
        self.write(path, self.lay_out(path, dataset).stored(), record)

    def storage(self, source: Dataset, working: np.dtype, wanted: str | None) -> Storage:
        if self.name == "JPEG" and "camera_raw" in source.native and wanted in (None, "uint8"):
            return Storage(source.data.dtype)  # Its writer takes linear light to 8 bits of sRGB.
        return plan_storage(source, working, wanted, self.name, self.dtypes, self.integers)


_TABLE = {
    ".png": Format("PNG", png.read, png.write, None, ("uint8", "uint16", "bool"), True, False),
    ".jpg .jpeg": Format("JPEG", jpeg.read, jpeg.write, None, ("uint8",), True, False),
    ".tif .tiff .btf .tf8": Format(
        "TIFF", tiff.read, tiff.write, tiff.create, integers=True, layout=tiff.layout
    ),
    ".fits .fit .fts .fits.gz .fit.gz .fts.gz .fits.fz .fz": Format(
        "FITS", fits.read, fits.write, layout=fits.layout
    ),
    ".npy": Format("NPY", arrays.read_npy, arrays.write_npy, arrays.create_npy, named=False),
    ".npz": Format("NPZ", arrays.read_npz, arrays.write_npz),
    ".mat": Format("MAT", matlab.read, matlab.write),
    ".txt .csv .tsv .dat .asc .xy": Format("text", text.read, text.write, named=False),
    ".zarr": Format("Zarr", stores.read, stores.write, stores.create, layout=stores.layout),
    ".nd2": Format("ND2", nikon.read),
    ".czi": Format("CZI", zeiss.read),
    ".lif": Format("LIF", leica.read),
    camera.SUFFIXES: Format("Camera RAW", camera.read, named=False, results=(".tif", ".jpg")),
}
FORMATS = {suffix: entry for suffixes, entry in _TABLE.items() for suffix in suffixes.split()}
_NAMED = re.compile(rf"(.*(?:{'|'.join(map(re.escape, FORMATS))}))/?:(.*)", re.IGNORECASE)


def format_of(path: Path) -> Format:
    suffix = next((s for s in FORMATS if path.name.lower().endswith(s)), path.suffix)
    if suffix not in FORMATS and is_zarr(path):  # Such as image.zarr/0.
        suffix = ".zarr"
    return FORMATS[check_name(f"file extension in {path}:", suffix, FORMATS)]


def writable_format(path: Path) -> Format:
    entry = format_of(path)
    if entry.write is None:
        raise InputError(
            f"{entry.name} is only read. Give {path} the extension {' or '.join(entry.results)}."
        )
    return entry


def locate(location: Location) -> tuple[Path, str | None]:
    """Split `file.mat:name`, unless a file has that whole name."""
    whole = os.fspath(location)
    if whole.startswith(samples.PREFIX):
        return samples.sample_path(whole), None
    named = _NAMED.fullmatch(whole)
    if named and not os.path.exists(whole):
        return Path(named[1]), named[2]
    return Path(whole), None


def output_name(location: Location) -> str:
    """What an input's result is called in a folder of results."""
    path, name = locate(location)
    suffix = max((s for s in FORMATS if path.name.lower().endswith(s)), key=len, default="")
    ending = re.search(rf"(\.ome)?{re.escape(suffix)}$", path.name, re.IGNORECASE)
    assert ending is not None
    label = "-" + re.sub(r"[/\\:]", "-", name) if name else ""
    read_only = suffix and FORMATS[suffix].write is None
    return (
        path.name[: ending.start()]
        + label
        + (FORMATS[suffix].results[0] if read_only else ending[0])
    )


@contextlib.contextmanager
def writing(path: Path, entry: Format) -> Iterator[None]:
    """Word a library's refusal to store something."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise InputError(
            f"{entry.name} cannot hold this ({error}). Give {path} another format."
        ) from error


@contextlib.contextmanager
def _reading(path: Path, entry: Format) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from error
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(
            f"Cannot read {path} as {entry.name}: it is truncated, damaged or of another format "
            f"({str(error).strip() or type(error).__name__}). Copy or export it again."
        ) from error


def _read_window(array: Any, path: Path, box: Box) -> np.ndarray:
    """Damage may only show when a window is read."""
    with _reading(path, format_of(path)):
        return np.asarray(array[box]).astype(array.dtype.newbyteorder("="), copy=False)


def load(location: Location, **options: Any) -> Dataset:
    """`options` are the fields of a `Query`."""
    path, name = locate(location)
    if status(path) is None:
        raise InputError(f"{path} does not exist. Check the path.")
    entry, query = format_of(path), Query(path.absolute(), name, **options)
    if name is not None and not entry.named:
        raise InputError(f"{path} holds one array. Leave out ':{name}'.")
    with _reading(path, entry):
        dataset = entry.read(query)
        whole = not query.lazy or isinstance(dataset.data, np.ndarray)
        if whole:
            check_size(dataset.data.shape)
    read_window = functools.partial(_read_window, dataset.data, path.absolute())
    data = OnDemand(read_window, dataset.data.shape, dataset.data.dtype.newbyteorder("="))
    return dataclasses.replace(dataset, data=data[...] if whole else data)


def read(
    location: Location,
    *,
    decimal: str | None = None,
    x_column: bool | None = None,
    resample: bool = False,
) -> Dataset:
    """Read PNG, JPEG, camera RAW, TIFF, FITS, NPY, NPZ, MAT, Zarr, ND2, CZI, LIF or text.

    Args:
        location: A path, whose extension picks the format. `file.mat:name` picks one of several
            arrays, and `sample:camera` is one of scikit-image's pictures.
        decimal: For text, the decimal mark: "." or ",". Needed only where it is ambiguous.
        x_column: For text, whether the first column holds positions. By default its values decide.
        resample: For text, interpolate signals whose x is uneven onto an even grid.

    Returns:
        The array, with its axes, units and metadata.

    >>> picture = jc.files.read("sample:coffee")
    >>> picture.axes, picture.data.shape, picture.data.dtype.name
    ('YXS', (400, 600, 3), 'uint8')
    """
    return load(location, decimal=decimal, x_column=x_column, resample=resample)


def loss_notice(path: Path, dataset: Dataset) -> str:
    """A sentence that names what `path` cannot hold of the dataset, or nothing."""
    kind, dataset, _ = format_of(path).lay_out(path, dataset)
    topics = lost(dataset, kind)
    return f"{path.name} leaves out what {kind} cannot hold: {', '.join(topics)}." if topics else ""


def write(
    location: Location,
    dataset: Dataset | Any,
    *,
    force: bool = False,
    dtype: str | None = None,
    keep_location: bool = False,
) -> int:
    """Write a dataset or an array, atomically, and warn of any metadata that the format drops.

    Values are not rescaled, except that floats in 0..1 fill the range of a PNG or JPEG.

    Args:
        location: A path, whose extension picks the format.
        dataset: A `Dataset`, or an array.
        force: Replace an existing file.
        dtype: The type to store. Values are rounded and clipped to fit an integer type.
        keep_location: Copy the place where a photograph was taken, such as its GPS position.

    Returns:
        The number of samples that were clipped.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jc.files.write(f"{folder}/a.png", np.array([[5.0, 1000.0]]))
    0
    """
    path = Path(location)
    entry = writable_format(path)
    check_target(path, force)
    dataset = dataset if isinstance(dataset, Dataset) else Dataset(np.asarray(dataset))
    dataset = dataclasses.replace(dataset, data=np.asarray(dataset.data))
    dataset = dataset if keep_location else without_location(dataset)[0]
    data = dataset.data
    storage = entry.storage(dataset, np.dtype("B") if data.dtype.kind == "b" else data.dtype, dtype)
    values, clipped = storage.convert(data, ...)
    dataset = dataclasses.replace(dataset, data=values, no_data=storage.no_data)
    with atomic(path, force) as scratch, writing(path, entry):
        entry.save(scratch, dataset, "")
    if clipped:
        warnings.warn(f"Clipped {clipped} sample(s) to the range of {values.dtype}.", stacklevel=2)
    if notice := loss_notice(path, dataset):
        warnings.warn(notice, stacklevel=2)
    return clipped
