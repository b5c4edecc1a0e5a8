"""Pictures that are stored as indices into a table of colours."""

import dataclasses
import functools

import numpy as np

from jaxconv.files.dataset import Dataset
from jaxconv.files.windows import mapped


def is_grey(table: np.ndarray) -> bool:
    return bool((table == table[:, :1]).all())


def looked_up(stored: Dataset, table: np.ndarray) -> Dataset:
    """The greys or the colours that the indices stand for. `table` has a row of RGB for each."""
    if is_grey(table):
        return dataclasses.replace(stored, data=mapped(stored.data, table[:, 0].take))
    return dataclasses.replace(
        stored,
        data=mapped(stored.data, functools.partial(table.take, axis=0)),
        axes=stored.axes + "S",
        color="rgb",
        native={**stored.native, "palette": table},
    )


def indexed(dataset: Dataset) -> tuple[np.ndarray, np.ndarray] | None:
    """The indices and the table, if the picture came with a palette that still holds it all."""
    table, data = dataset.native.get("palette"), dataset.data
    if table is None or len(table) > 256 or data.dtype != np.uint8 or data.shape[-1] != 3:
        return None
    known, used = (colours @ np.array([1 << 16, 1 << 8, 1], np.int32) for colours in (table, data))
    if not np.isin(used, known).all():
        return None
    order = np.argsort(known, kind="stable")
    return order[np.searchsorted(known, used, sorter=order)].astype(np.uint8), table
