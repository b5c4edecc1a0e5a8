"""NPY and NPZ. No pickle is ever loaded."""

import contextlib
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files import description
from jaxconv.files.dataset import Dataset, Query, check_size
from jaxconv.files.raw import RawArray, RawOutput, filling
from jaxconv.files.windows import transposed


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    reader = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    return reader(file)


def read_npy(query: Query) -> Dataset:
    with query.path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(
                "It holds pickled Python objects, which are never loaded. Save numbers."
            )
        if fortran:
            stored = RawArray(query.path, file.tell(), shape[::-1], dtype)
            return Dataset(transposed(stored, range(len(shape))[::-1]))
        return Dataset(RawArray(query.path, file.tell(), shape, dtype))


def write_npy(path: Path, dataset: Dataset, record: str) -> None:
    with path.open("wb") as file:
        np.save(file, dataset.data, allow_pickle=False)


@contextlib.contextmanager
def create_npy(path: Path, dataset: Dataset, chunks: tuple, record: str) -> Iterator[RawOutput]:
    dtype = dataset.data.dtype
    header = {"descr": dtype.str, "fortran_order": False, "shape": dataset.data.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
    with filling(RawArray(path.absolute(), offset, dataset.data.shape, dtype)) as output:
        yield output


def read_npz(query: Query) -> Dataset:
    with zipfile.ZipFile(query.path) as archive:
        headers = {
            n[:-4]: _header(archive.open(n)) for n in archive.namelist() if n.endswith(".npy")
        }
        if query.name in headers and headers[query.name][2].hasobject:
            raise InputError(
                "That array holds pickled objects, which are never loaded. Save numbers."
            )
        arrays = {n: h[0] for n, h in headers.items() if h[2].kind in "biufc" and h[0]}
        name = query.pick(arrays)
        check_size(headers[name][0])
        data = np.lib.format.read_array(archive.open(name + ".npy"), allow_pickle=False)
        told = ""
        if description.KEY in headers and not headers[description.KEY][0]:
            told = str(np.lib.format.read_array(archive.open(description.KEY + ".npy")))
    return description.completed(Dataset(data, native=named(name, arrays)), told)


def named(name: str, arrays: Collection[str]) -> dict[str, Any]:
    """The `native` of one array out of several."""
    return {"name": name, "extras": {"the input's other arrays": ()} if len(arrays) > 1 else {}}


def variables(dataset: Dataset, record: str, assumed_axes: str = "") -> dict[str, Any]:
    """The data under its own name, and any text that goes with it."""
    name = dataset.native.get("name", "")
    reserved = ("jaxconv", description.KEY, "file", "allow_pickle")
    usable = name.isidentifier() and name[0].isalpha() and name not in reserved
    texts = {"jaxconv": record, description.KEY: description.describe(dataset, assumed_axes)}
    return {name if usable else "data": dataset.data} | {k: v for k, v in texts.items() if v}


def write_npz(path: Path, dataset: Dataset, record: str) -> None:
    with path.open("wb") as file:
        np.savez(file, **variables(dataset, record))
