"""Boundary conditions: `extend` adds the samples beyond the edges, `fold` is its transpose."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import along, pad, pad_axis, part
from jaxconv.core.errors import InputError, check_name
from jaxconv.core.waits import is_on_gpu
from jaxconv.kernels.custom_boundary import Boundary
from jaxconv.kernels.custom_boundary import Widths as Widths

# A rule maps positions t outside 0..n-1 to terms (index, weight): x(t) = Σ weight · x[index].
Terms = list[tuple[np.ndarray, np.ndarray]]
_MOST_ADDITIONS = 16  # Of rows of a halo, one by one. More would take long to compile.


def _copy(index: np.ndarray) -> Terms:
    return [(index, np.ones(len(index)))]


def _bounce(t: np.ndarray, period: int, shift: int = 0) -> np.ndarray:
    t = t % max(period, 1)
    return np.minimum(t, period - shift - t)


def _antireflect(t: np.ndarray, n: int) -> Terms:
    """The line through the end points, plus an odd and periodic remainder."""
    if n == 1:
        return _copy(0 * t)
    index = _bounce(t, 2 * n - 2)
    sign = np.where((t - (t > 0)) // (n - 1) % 2, -1, 1)
    last = (t - sign * index) // (n - 1)
    return [(index, sign), (0 * t, 1 - sign - last), (0 * t + n - 1, last)]


@dataclasses.dataclass(frozen=True)
class Rule:
    """How a signal goes on past its ends."""

    rule: Callable[[np.ndarray, int], Terms]
    basis: str | None = None  # The transform that diagonalises it for a symmetric PSF,
    max_taps: int | None = None  # if that PSF is no longer than this.
    orthogonal: bool = True  # Whether [-1, 2, -1] gives a symmetric matrix.
    positive: bool = True  # Whether non-negative signals extend to non-negative ones.
    has_laplacian: bool = True  # Whether a penalty's differences may reach past the ends by it.


BOUNDARIES = {
    "zero": Rule(lambda t, n: [], "dst1", max_taps=3),
    "periodic": Rule(lambda t, n: _copy(t % n), "fft"),
    "reflexive": Rule(lambda t, n: _copy(_bounce(t, 2 * n, 1)), "dct2"),
    "antireflective": Rule(_antireflect, "ar", orthogonal=False, positive=False),
    "mirror": Rule(lambda t, n: _copy(_bounce(t, 2 * n - 2)), "dct1", orthogonal=False),
    "replicate": Rule(lambda t, n: _copy(np.clip(t, 0, n - 1)), "dct2", max_taps=3),
    "unknown": Rule(lambda t, n: [], has_laplacian=False),
}
_FOREIGN = {
    "reflect": "'reflexive' (b a | a b c, SciPy's reflect) or 'mirror' (c b | a b c, NumPy's)",
    "symmetric": "'reflexive'",
    "wrap": "'periodic'",
    "constant": "'zero'",
    "edge": "'replicate'",
    "nearest": "'replicate'",
}


def _no_terms(t: np.ndarray, n: int) -> Terms:
    raise InputError(
        "This needs the exact matrix of a built-in boundary. With a Boundary of your own, use "
        "tikhonov, cgls or minimize."
    )


def rule_of(name: str) -> Rule:
    """What is known of a boundary. A user's own is only ever applied, unless it has a basis."""
    if not isinstance(name, Boundary):
        return BOUNDARIES[name]
    if (basis := name.own_basis) is None:
        return Rule(_no_terms, has_laplacian=False)
    is_orthogonal = not basis.gram[0].size
    return Rule(basis.terms, basis, None, is_orthogonal, bool((basis.weights >= 0).all()))


def parse_boundary(boundary: Any, ndim: int) -> tuple[str, ...]:
    """One checked boundary name per axis."""
    names = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,) * ndim
    if len(names) != ndim:
        raise InputError(f"Got {len(names)} boundaries for a {ndim}-D PSF. Give 1 or {ndim}.")
    for name in names:
        if isinstance(name, Boundary):
            continue
        if callable(name):
            raise InputError("A boundary's function needs wrapping: give jc.Boundary(extend).")
        if isinstance(name, str) and name in _FOREIGN:
            raise InputError(f"{name!r} is not a boundary here. Say {_FOREIGN[name]}.")
        check_name("boundary", name, BOUNDARIES)
    return names


def _sides(name: str, n: int, low: int, high: int) -> list[tuple[int, int, Terms]]:
    """Each halo that is not zero: its start in the extended axis, its width and its terms."""
    sides = []
    for start, width in ((0, low), (low + n, high)):
        terms = rule_of(name).rule(np.arange(width) + start - low, n) if width else []
        if terms:
            sides.append((start, width, [term for term in terms if term[1].any()]))
    return sides


def _step(index: np.ndarray) -> int | None:
    """The stride of a run that a slice can serve, which is faster than a gather."""
    return next((s for s in (1, -1, 0) if (np.diff(index) == s).all()), None)


def _read(x: Array, terms: Terms, axis: int) -> Array:
    pieces = []
    for index, weight in terms:
        step = _step(index)
        if step is None:
            piece = jnp.take(x, index.astype(np.int32), axis, mode="clip")
        else:
            piece = part(x, index.min(), index.max() + 1, axis)
            piece = jnp.flip(piece, axis) if step == -1 else piece
        pieces.append(piece if step and (weight == 1).all() else piece * along(weight, axis, x))
    return sum(pieces[1:], pieces[0])


def _collapsed(halo: Array, axis: int) -> Array:
    """The sum across a halo. A GPU takes a launch for a reduction, and fuses a few additions."""
    if is_on_gpu() and (width := halo.shape[axis]) <= _MOST_ADDITIONS:
        return functools.reduce(jnp.add, jnp.split(halo, width, axis))
    return halo.sum(axis, keepdims=True)


def _accumulate(x: Array, halo: Array, terms: Terms, axis: int) -> Array:
    for index, weight in terms:
        piece = halo if (weight == 1).all() else halo * along(weight, axis, halo)
        step = _step(index)
        if step is None:
            x = x.at[(slice(None),) * (axis % x.ndim) + (index.astype(np.int32),)].add(piece)
            continue
        if step != 1:
            piece = jnp.flip(piece, axis) if step else _collapsed(piece, axis)
        start, stop = int(index.min()), int(index.max()) + 1
        if is_on_gpu():
            x += pad_axis(piece, start, x.shape[axis] - stop, axis)
        else:
            x = lax.dynamic_update_slice_in_dim(x, part(x, start, stop, axis) + piece, start, axis)
    return x


def extend(x: Array, boundary: Sequence[str], widths: Widths, sizes: Sequence[int] = ()) -> Array:
    """Extend the trailing axes, and go on with zeros until the last ones have `sizes`.

    The bulk is copied once, and the thin halos are written into it. A GPU would take a launch for
    each of those, and fuses padded halos into one.
    """
    room = list(widths)
    for axis, size in enumerate(sizes, -len(sizes)):
        room[axis] = (widths[axis][0], size - x.shape[axis] - widths[axis][0])
    out = pad(x, room)
    for i, axis in enumerate(range(-len(widths), 0)):
        for start, _, terms in _sides(boundary[i], x.shape[axis], *widths[i]):
            halo = extend(_read(x, terms, axis), boundary[i + 1 :], widths[i + 1 :])
            corner = [low for low, _ in widths[:i]] + [start] + [0] * (-axis - 1)
            corner = [0] * (x.ndim - len(widths)) + corner
            if is_on_gpu():
                ends = zip(corner, out.shape, halo.shape, strict=True)
                out += pad(halo, [(low, n - low - m) for low, n, m in ends])
            else:
                out = lax.dynamic_update_slice(out, halo, corner)
    return out


def fold(y: Array, boundary: Sequence[str], widths: Widths) -> Array:
    """The transpose of `extend`: add each halo sample back onto the samples that made it."""
    out = trim(y, widths)
    for i, axis in enumerate(range(-len(widths), 0)):
        for start, width, terms in _sides(boundary[i], out.shape[axis], *widths[i]):
            halo = trim(part(y, start, start + width, axis), [*widths[:i], *[(0, 0)] * -axis])
            out = _accumulate(out, fold(halo, boundary[i + 1 :], widths[i + 1 :]), terms, axis)
    return out


def trim(y: Array, widths: Widths) -> Array:
    """Cut the halos off the trailing axes."""
    for axis, (low, high) in enumerate(widths, -len(widths)):
        y = part(y, low, y.shape[axis] - high, axis)
    return y


def line_entries(name: str, n: int, offset: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and integer weights of the matrix that reads `x[i + offset]`."""
    rows = np.arange(n)
    inside = (rows + offset >= 0) & (rows + offset < n)
    parts = [(rows[inside], rows[inside] + offset, np.ones(inside.sum()))]
    rule = _no_terms if isinstance(name, Boundary) else BOUNDARIES[name].rule
    parts += [(rows[~inside], *term) for term in rule(rows[~inside] + offset, n)]
    i, j, weights = (np.concatenate(column).astype(int) for column in zip(*parts, strict=True))
    return i, j, weights
