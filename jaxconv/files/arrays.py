"""NPY, NPZ and MAT. No pickle is ever loaded."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.files.dataset import Dataset, Query, check_size
from jaxconv.files.raw import RawArray

_NUMERIC = (
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
)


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
        if query.lazy and not fortran:
            return Dataset(RawArray(query.path, file.tell(), shape, dtype))
    check_size(shape)
    return Dataset(np.load(query.path, allow_pickle=False))


def write_npy(path: Path, dataset: Dataset, record: str) -> None:
    with path.open("wb") as file:
        np.save(file, dataset.data, allow_pickle=False)


def create_npy(
    path: Path, dataset: Dataset, dtype: np.dtype, chunks: tuple, record: str
) -> RawArray:
    header = {"descr": dtype.str, "fortran_order": False, "shape": dataset.data.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        return RawArray(path.absolute(), file.tell(), dataset.data.shape, dtype)


def read_npz(query: Query) -> Dataset:
    with zipfile.ZipFile(query.path) as archive:
        headers = {
            n[:-4]: _header(archive.open(n)) for n in archive.namelist() if n.endswith(".npy")
        }
        if query.name in headers and headers[query.name][2].hasobject:
            raise InputError(
                "That array holds pickled objects, which are never loaded. Save numbers."
            )
        name = query.pick({n: h[0] for n, h in headers.items() if h[2].kind in "biufc" and h[0]})
        check_size(headers[name][0])
        data = np.lib.format.read_array(archive.open(name + ".npy"), allow_pickle=False)
    return Dataset(data, native={"name": name})


def _named(dataset: Dataset, record: str) -> dict[str, Any]:
    name = dataset.native.get("name", "")
    usable = (
        name.isidentifier()
        and name[0].isalpha()
        and name not in ("jaxconv", "file", "allow_pickle")
    )
    return {name if usable else "data": dataset.data} | ({"jaxconv": record} if record else {})


def write_npz(path: Path, dataset: Dataset, record: str) -> None:
    with path.open("wb") as file:
        np.savez(file, **_named(dataset, record))


def read_mat(query: Query) -> Dataset:
    from scipy import io

    with query.path.open("rb") as file:
        if io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(query)
        shapes = {name: shape for name, shape, kind in io.whosmat(file) if kind in _NUMERIC}
        name = query.pick(shapes)
        check_size(shapes[name])
        data = io.loadmat(file, variable_names=[name])[name]
        if data.dtype.kind in "iu":  # MATLAB stores whole doubles as small integers.
            data = io.loadmat(file, variable_names=[name], mat_dtype=True)[name]
    return Dataset(data, native={"name": name})


def _read_hdf5(query: Query) -> Dataset:
    h5py = require("h5py", "mat", "A version 7.3 MAT file")
    with h5py.File(query.path, "r") as file:
        local = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        shapes = {
            name: file[name].shape[::-1]
            for name in local
            if isinstance(file[name], h5py.Dataset)
            and np.bytes_(file[name].attrs.get("MATLAB_class", "double")).decode() in _NUMERIC
            and not (file[name].attrs.get("MATLAB_empty") or file[name].external)
        }
        name = query.pick(shapes)
        check_size(shapes[name])
        data = file[name][()].T
    return Dataset(
        data["real"] + 1j * data["imag"] if data.dtype.names else data, native={"name": name}
    )


def write_mat(path: Path, dataset: Dataset, record: str) -> None:
    from scipy import io

    with path.open("wb") as file:
        io.savemat(file, _named(dataset, record))
