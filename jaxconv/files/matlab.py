"""MAT files. MATLAB keeps rows × columns × frames, so further axes come last."""

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import require
from jaxconv.files import description
from jaxconv.files.arrays import named, variables
from jaxconv.files.dataset import Dataset, Query, check_size

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = ("double", "single", "logical", "sparse", *_INTEGERS)


def _axes(ndim: int) -> str:
    return "YX" + "Q" * (ndim - 2)


def _pick(query: Query, shapes: Mapping[str, Sequence[int]]) -> str:
    name = query.pick(shapes)
    check_size(shapes[name])
    return name


def read(query: Query) -> Dataset:
    from scipy import io, sparse

    with query.path.open("rb") as file:
        if io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(query)
        shapes = {name: shape for name, shape, kind in io.whosmat(file) if kind in _NUMERIC}
        name = _pick(query, shapes)
        # Newer SciPy warns unless it is told which sparse type to return. Older has only one.
        can_choose = "spmatrix" in inspect.signature(io.loadmat).parameters
        kinds = {"spmatrix": False} if can_choose else {}
        found = io.loadmat(file, variable_names=[name, description.KEY], **kinds)
        data = found[name]
        if data.dtype.kind in "iu":  # MATLAB stores whole doubles as small integers.
            data = io.loadmat(file, variable_names=[name], mat_dtype=True, **kinds)[name]
    data = data.toarray() if sparse.issparse(data) else data
    told = "".join(found.get(description.KEY, ""))
    if told.startswith(f'{{"shape": [{data.size}]'):  # MAT has no 1-D arrays.
        return description.completed(Dataset(data.ravel(), native=named(name, shapes)), told)
    return description.completed(_dataset(data, name, shapes), told)


def _dataset(data: np.ndarray, name: str, shapes: Mapping[str, Any]) -> Dataset:
    return Dataset(data, _axes(data.ndim), native=named(name, shapes) | {"mat": True})


def _shape(node: Any) -> tuple[int, ...] | None:
    """That of a numeric variable in a version 7.3 file. Sparse ones are groups."""
    if np.bytes_(node.attrs.get("MATLAB_class", "double")).decode() not in _NUMERIC:
        return None
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if not hasattr(node, "shape") or node.attrs.get("MATLAB_empty") or node.external:
        return None
    return node.shape[::-1]


def _values(node: Any) -> np.ndarray:
    data = node[()]
    return data["real"] + 1j * data["imag"] if data.dtype.names else data


def _read_hdf5(query: Query) -> Dataset:
    from scipy import sparse

    h5py = require("h5py", "mat", "A version 7.3 MAT file")
    with h5py.File(query.path, "r") as file:
        local = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        shapes = {name: shape for name in local if (shape := _shape(file[name]))}
        node = file[name := _pick(query, shapes)]
        if "MATLAB_sparse" not in node.attrs:
            data = np.atleast_2d(_values(node).T)
        elif "data" in node:
            matrix = sparse.csc_array((_values(node["data"]), node["ir"], node["jc"]), shapes[name])
            matrix.check_format()
            data = matrix.toarray()
        else:
            data = np.zeros(shapes[name])
    return _dataset(data, name, shapes)


def write(path: Path, dataset: Dataset, record: str) -> None:
    from scipy import io

    assumed = _axes(dataset.data.ndim) if dataset.data.ndim > 1 else ""
    with path.open("wb") as file:
        io.savemat(file, variables(dataset, record, assumed))
