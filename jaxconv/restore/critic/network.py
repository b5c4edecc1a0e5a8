"""The critic's network: the same few layers for a grid of cells of any rank.

A cell sees its own features, the mean of its neighbours, and perhaps a summary of all cells. No
layer tells one axis from another, so a transposed picture gets the transposed verdict. It runs on
NumPy's arrays, with nothing to compile, and is trained on JAX's.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any, TypeVar

import numpy as np

Array = TypeVar("Array", bound=Any)
DISTANCES = 1, 2, 3  # To the neighbours that each layer sees, in cells.


@functools.cache
def trained(name: str) -> dict[str, np.ndarray]:
    """The parameters of the network "frequency" or "place"."""
    with (resources.files(__package__) / "weights.npz").open("rb") as file, np.load(file) as stored:
        return {k.removeprefix(f"{name}_"): stored[k] for k in stored if k.startswith(f"{name}_")}


def near(values: Array, distance: int = 1) -> Array:
    """The mean of each cell and its neighbours. The last axis holds channels."""
    pad = values.__array_namespace__().pad
    for axis, n in enumerate(values.shape[:-1]):
        padded = pad(values, [(distance * (i == axis),) * 2 for i in range(values.ndim)], "edge")
        before, after = (
            padded[(slice(None),) * axis + (slice(i, i + n),)] for i in (0, 2 * distance)
        )
        values = (before + values + after) / 3
    return values


def _summary(hidden: Array, shares: Array) -> Array:
    cells = hidden.reshape(-1, hidden.shape[-1])
    parts = [cells.mean(0), cells.max(0), shares.ravel() @ cells]
    return hidden.__array_namespace__().concatenate(parts)


def run(
    parameters: Mapping[str, Array], features: Array, shares: Array | None = None
) -> tuple[Array, Array | None]:
    """Each cell's weight, and with `shares` two numbers for the whole.

    `shares` are the cells' parts of the change. With them each layer sees a summary of all cells.
    The numbers are the gain in dB that it expects, and the log odds that the risk is worth taking.
    The weights reach a little past 0 and 1, so that once clipped they can be exactly those.
    """
    xp, p = features.__array_namespace__(), parameters
    hidden = xp.maximum((features - p["mean"]) / p["spread"] @ p["in"] + p["in_bias"], 0)
    for k, distance in enumerate(DISTANCES):
        mixed = hidden @ p[f"own{k}"] + near(hidden, distance) @ p[f"near{k}"] + p[f"bias{k}"]
        if shares is not None:
            mixed = mixed + _summary(hidden, shares) @ p[f"all{k}"]
        hidden = hidden + xp.maximum(mixed, 0)
    weights = 0.5 + 0.53 * xp.tanh(hidden @ p["out"] + p["out_bias"])
    if shares is None:
        return weights, None
    return weights, xp.maximum(_summary(hidden, shares) @ p["gain_in"], 0) @ p["gain_out"]
