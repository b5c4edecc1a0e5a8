"""The table of formats, and reading and writing through it."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.errors import InputError, check_name
from jaxconv.files import arrays, fits, jpeg, png, samples, stores, text, tiff
from jaxconv.files.atomic import atomic, check_target
from jaxconv.files.dataset import Dataset, Query

Location = str | os.PathLike[str]
_DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")


class Format(NamedTuple):
    name: str
    read: Callable[[Query], Dataset]
    write: Callable[[Path, Dataset, str], None]
    create: Callable[..., Any] | None = None  # Makes an array on disk that is filled in windows.
    dtypes: tuple[str, ...] | None = None  # All that it can hold, if that is limited.
    integers: bool = False  # Whether results keep their input's integer type by default.
    named: bool = True  # Whether it can hold several arrays.


_TABLE = {
    ".png": Format("PNG", png.read, png.write, None, ("uint8", "uint16", "bool"), True, False),
    ".jpg .jpeg": Format("JPEG", jpeg.read, jpeg.write, None, ("uint8",), True, False),
    ".tif .tiff .btf": Format("TIFF", tiff.read, tiff.write, tiff.create, integers=True),
    ".fits .fit .fts .fits.gz .fits.fz .fz": Format("FITS", fits.read, fits.write),
    ".npy": Format("NPY", arrays.read_npy, arrays.write_npy, arrays.create_npy, named=False),
    ".npz": Format("NPZ", arrays.read_npz, arrays.write_npz),
    ".mat": Format("MAT", arrays.read_mat, arrays.write_mat),
    ".txt .csv .tsv .dat .asc .xy": Format("text", text.read, text.write, named=False),
    ".zarr": Format("Zarr", stores.read, stores.write, stores.create),
}
FORMATS = {suffix: entry for suffixes, entry in _TABLE.items() for suffix in suffixes.split()}


def format_of(path: Path) -> Format:
    suffix = next((s for s in FORMATS if path.name.lower().endswith(s)), path.suffix)
    return FORMATS[check_name(f"file extension in {path}:", suffix, FORMATS)]


def locate(location: Location) -> tuple[Path, str | None]:
    """Split `file.mat:name`, unless a file has that whole name."""
    whole = os.fspath(location)
    if whole.startswith(samples.PREFIX):
        return samples.sample_path(whole), None
    head, colon, name = whole.rpartition(":")
    if colon and not os.path.exists(whole) and head.lower().endswith(tuple(FORMATS)):
        return Path(head), name
    return Path(whole), None


@contextlib.contextmanager
def writing(path: Path, entry: Format) -> Iterator[None]:
    """Word a library's refusal to store something."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, KeyError) as error:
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


@dataclasses.dataclass(frozen=True)
class _OnDemand:
    """An array on disk, whose damage may only show when a window is read."""

    array: Any
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple) -> np.ndarray:
        with _reading(self.path, format_of(self.path)):
            return self.array[index]


def load(location: Location, **options: Any) -> Dataset:
    path, name = locate(location)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    entry = format_of(path)
    if name is not None and not entry.named:
        raise InputError(f"{path} holds one array. Leave out ':{name}'.")
    with _reading(path, entry):
        dataset = entry.read(Query(path.absolute(), name, **options))
    data = dataset.data
    if isinstance(data, np.ndarray):
        return dataclasses.replace(
            dataset, data=data.astype(data.dtype.newbyteorder("="), copy=False)
        )
    return dataclasses.replace(dataset, data=_OnDemand(data, path, data.shape, data.dtype))


def read(
    location: Location, *, decimal: str | None = None, x_column: bool | None = None
) -> Dataset:
    """Read PNG, JPEG, TIFF, FITS, NPY, NPZ, MAT, Zarr or text, by the file's extension.

    `file.mat:name` picks one of several arrays, and `sample:camera` is one of scikit-image's
    pictures. For text, `decimal` is "." or ",", and `x_column` says whether the first column
    holds positions. Both are found from the file unless it is ambiguous.

    >>> picture = jc.files.read("sample:coffee")
    >>> picture.axes, picture.data.shape, picture.data.dtype.name
    ('YXS', (400, 600, 3), 'uint8')
    """
    return load(location, decimal=decimal, x_column=x_column)


def storage(
    entry: Format, source: Any, working: np.dtype, wanted: str | None
) -> tuple[np.dtype, float]:
    """The dtype in which to store results from this source, and the factor to apply first.

    The factor is 1, except that floats in 0..1 fill the range of a format that has no floats.
    """
    dtype = source.dtype.newbyteorder("=")
    if wanted is not None:
        dtype = np.dtype(check_name(f"{entry.name} dtype", wanted, entry.dtypes or _DTYPES))
    elif entry.dtypes and dtype.name not in entry.dtypes:
        wide = "uint16" in entry.dtypes and np.nanmax(source) > 300
        dtype = np.dtype("uint16" if wide else "uint8")
    elif not entry.integers or dtype.kind in "fc":
        dtype = working
    unit = (
        entry.dtypes and source.dtype.kind in "fb" and dtype.kind == "u" and np.nanmax(source) <= 2
    )
    return dtype, float(np.iinfo(dtype).max) if unit else 1.0


def convert(values: np.ndarray, dtype: np.dtype, factor: float) -> tuple[np.ndarray, int]:
    """Round and clip for an integer dtype. Also returns the number of samples clipped."""
    if dtype.kind in "fc" or (values.dtype == dtype and factor == 1):
        if values.dtype.kind == "c" and dtype.kind == "f":
            raise InputError(f"Complex values cannot be stored as {dtype}. Write a .npy file.")
        return values.astype(dtype, copy=False), 0
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise InputError(f"Complex or NaN values cannot be stored as {dtype}. Write a .npy file.")
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    values = np.rint(values.astype(float if dtype.itemsize > 2 else np.float32) * factor)
    clipped = int(np.count_nonzero((values < low) | (values > high)))
    return np.clip(values, low, high).astype(dtype), clipped


def write(
    location: Location, dataset: Dataset | Any, *, force: bool = False, dtype: str | None = None
) -> int:
    """Write a dataset or an array, atomically. Returns the number of samples that were clipped.

    Values are not rescaled, except that floats in 0..1 fill the range of a PNG or JPEG. An
    existing file needs `force`.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jc.files.write(f"{folder}/a.png", np.array([[5.0, 1000.0]]))
    0
    """
    path = Path(location)
    entry = format_of(path)
    check_target(path, force)
    dataset = dataset if isinstance(dataset, Dataset) else Dataset(np.asarray(dataset))
    data = np.asarray(dataset.data)
    plain = np.dtype("B") if data.dtype.kind == "b" else data.dtype
    values, clipped = convert(data, *storage(entry, data, plain, dtype))
    if clipped:
        warnings.warn(f"Clipped {clipped} sample(s) to the range of {values.dtype}.", stacklevel=2)
    with atomic(path, force) as scratch, writing(path, entry):
        entry.write(scratch, dataclasses.replace(dataset, data=values), "")
    return clipped
