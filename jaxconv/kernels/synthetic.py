"""The synthetic boundary, and its search: which sample within stands for each one beyond."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import abs2, is_traced, part
from jaxconv.core.errors import InputError


class Patches:
    """The joint rule of a synthetic boundary."""

    def __init__(self, data: Array, patch: int, context: int, search: int) -> None:
        self.data, self.sizes = data, (patch, context, search)
        self._found: dict[tuple, list[Array]] = {}

    def __call__(self, x: Array, widths: tuple[tuple[int, int], ...]) -> Array:
        shape = x.shape[-len(widths) :]
        if self.data.shape[-len(shape) :] != shape:
            raise InputError(
                f"This synthetic boundary was made from data of shape {self.data.shape}, and "
                f"cannot extend {shape}. Make it from the data, with the blurred axes last."
            )
        flat = x.reshape(*x.shape[: -len(shape)], -1)
        for axis, source in enumerate(self._sources(widths), -len(shape)):
            halo, low = flat.at[..., source].get(mode="promise_in_bounds"), widths[axis][0]
            sides = part(halo, 0, low, axis), x, part(halo, low, halo.shape[axis], axis)
            x = jnp.concatenate(sides, axis)
        return x

    def _sources(self, widths: tuple[tuple[int, int], ...]) -> list[Array]:
        if widths in self._found:
            return self._found[widths]
        with jax.ensure_compile_time_eval():
            sources = patch_sources(lax.stop_gradient(self.data), widths, *self.sizes)
        if not any(map(is_traced, sources)):
            self._found[widths] = sources
        return sources


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def patch_sources(
    b: Array, widths: tuple[tuple[int, int], ...], patch: int, context: int, search: int
) -> list[Array]:
    """For each trailing axis in turn, the flat index of the source of each sample that it gains.

    Those before the data come first along the axis. Later axes extend what earlier ones added.
    """
    shape = b.shape[-len(widths) :]
    values = b.reshape(-1, math.prod(shape))
    index, halos = jnp.arange(math.prod(shape), dtype=np.int32).reshape(shape), []
    for axis, (low, high) in enumerate(widths):
        index = jnp.moveaxis(index, axis, 0)
        before = _continued(values, index[::-1], low, patch, context, search)[::-1]
        after = _continued(values, index, high, patch, context, search)
        halos.append(jnp.moveaxis(jnp.concatenate([before, after]), 0, axis))
        index = jnp.moveaxis(jnp.concatenate([before, index, after]), 0, axis)
    return halos


def _continued(
    values: Array, index: Array, count: int, patch: int, context: int, search: int
) -> Array:
    """`count` more rows after the last of `index`, a layer of patches at a time."""
    edge = index.shape[1:]
    depth = patch + context + search
    rows = jnp.pad(index[-depth:], [(max(depth - len(index), 0), 0)] + [(0, 0)] * len(edge), "edge")
    # A shift is how far back along the axis a source lies, and how far along the edge. Ties go to
    # the nearest.
    reaches = [min(search, n - 1) for n in edge]
    options = itertools.product(range(patch, patch + search), *(range(-r, r + 1) for r in reaches))
    shifts = np.array(sorted(options, key=lambda shift: np.dot(shift, shift)), np.int32)
    window, strides = (patch + 2 * (context // 2),) * len(edge), (patch,) * len(edge)
    padding = [(context // 2, context // 2 + -n % patch) for n in edge]
    places = np.indices(edge, np.int32)

    def layer(rows: Array, _: None) -> tuple[Array, Array]:
        wide = jnp.pad(rows, [(0, 0), *((r, r) for r in reaches)], "symmetric")
        picture, known = values[:, wide], values[:, rows[-context:]]

        def misfit(shift: Array) -> Array:
            start = [
                0 * shift[0],
                depth - context - shift[0],
                *(shift[1:] + np.array(reaches, np.int32)),
            ]
            errors = abs2(lax.dynamic_slice(picture, start, known.shape) - known).sum((0, 1))
            return lax.reduce_window(errors, 0.0, lax.add, window, strides, padding)

        best = lax.map(misfit, shifts, batch_size=64).argmin(0)
        chosen = jnp.asarray(shifts)[best[tuple(places // patch)]]
        along = [places[i] + chosen[..., i + 1] + reach for i, reach in enumerate(reaches)]
        new = jnp.stack([wide[depth + i - chosen[..., 0], *along] for i in range(patch)])
        return jnp.concatenate([rows[patch:], new]), new

    layers = lax.scan(layer, rows, length=math.ceil(count / patch))[1]
    return layers.reshape(len(layers) * patch, *edge)[:count]
