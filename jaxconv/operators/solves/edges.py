"""A preconditioner for any boundary and PSF, which solves the edges and the corners on their own.

A periodic solve is right inside, and wrong by up to 1/λ near the edges. So it is faded out there,
and overlapping pieces take over (additive Schwarz). An edge has the true boundary across it, and
an FFT along it leaves one small matrix for each frequency. A corner is one dense matrix.

It serves several frames of one scene, and reblurring, whose pieces are not symmetric.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import abs2, along, fast_size, norm, pad, tensordot
from jaxconv.kernels.bands import Band, Bands
from jaxconv.kernels.boundaries import line_entries
from jaxconv.kernels.dense import prepare_dense
from jaxconv.kernels.matrices import gram, inverted
from jaxconv.kernels.pieces import added
from jaxconv.kernels.symbol import Grid, laplacian_symbol, symbol
from jaxconv.operators.blur import Blur, halo, has_custom_boundary, kernel, kernel_shape
from jaxconv.operators.interface import Map
from jaxconv.operators.solves.circulant import padded_filter, periodic_basis
from jaxconv.operators.solves.equations import FEWEST_SAMPLES, Plan, laplacian_boundary

# An edge and a corner are half again as wide as the PSF, within these limits. Narrower ones take
# more steps, above all under the anti-reflective boundary. But a corner costs the sixth power of
# its width, so it grows only with the fourth root of the picture's size. An edge reaches past it.
_LEAST_WIDTH, _WIDEST_EDGE, _WIDEST_CORNER = 12, 32, 20
# Neighbouring frequencies along an edge share a matrix. There are about this many for each tap.
# More save no steps.
_MATRICES_PER_TAP = 2
# Fading a piece out blurs its spectrum. Damping it by a share of the squared gain hides that, and
# costs steps where λ is far smaller. These are for the inside, the edges and the corners.
_INSIDE_DAMPING, _EDGE_DAMPING, _CORNER_DAMPING = 4e-4, 1.5e-4, 1e-6
# How the pieces share the samples where they overlap. The inside fades out over 1.1 widths of an
# edge, as this power of the distance, and an edge over 1.3 widths of a corner. Edges and corners
# lose a little towards the inside, and a corner counts for more. That saves an eighth of the steps.
_FADE, _INSIDE_REACH, _EDGE_REACH, _TAPER, _CORNER_WEIGHT = 0.75, 1.1, 1.3, 0.25, 1.2
# The set-up may take this many multiply-adds for each sample, and for the overhead of the steps
# that it saves. That is about 50 steps of CG.
_WORTH, _OVERHEAD = 20_000, 2e7
_MOST_TAPS = 128  # On an axis. The products of pairs of taps must fit in memory.
_Solve = Callable[[Array, Array], Array]  # (z, r) ↦ z plus the solves of some pieces of r.


def why_no_edges(A: Blur, dtype: np.dtype) -> str | None:
    if A.ndim > 2 or np.dtype(dtype).kind == "c" or has_custom_boundary(A):
        return "takes real signals and pictures, under the built-in boundaries"
    if min(A.input_shape) < 2 or set(A.boundary) == {"periodic"}:
        return "needs an edge, and two samples on each axis"
    return None


def edges_are_cheap(A: Blur) -> bool:
    """Whether the set-up costs less than it saves."""
    if math.prod(A.shape) < FEWEST_SAMPLES:
        return False
    axes, taps = _axes(A, halo(A), Plan("transpose", 0, "krylov")), kernel_shape(A)
    corner = math.prod(axis.corner for axis in axes)
    work = 4 * corner**2 * (math.prod(taps) + corner)
    for axis, k, other in zip(axes, taps, reversed(taps), strict=True):
        rows = axis.width + k
        work += 2 * rows * ((k * axis.corner) ** 2 + 4 * other * axis.width**2)
    return max(taps) <= _MOST_TAPS and work < _WORTH * math.prod(A.shape) + _OVERHEAD


class _Axis:
    """The samples at each end of an axis, and the matrices that act on them."""

    def __init__(
        self, name: str, length: int, halo: Sequence[int], corner: int, plan: Plan
    ) -> None:
        self.name, self.length, self.halo, self.plan = name, length, halo, plan
        reach = max(3 * sum(halo) // 2, _LEAST_WIDTH)
        self.corner = min(reach, corner, length // 2)
        self.width = min(max(reach, 4 * self.corner // 3), _WIDEST_EDGE, length // 2)
        self.size = length if name == "periodic" else fast_size(length)

    def fade(self, reach: float) -> np.ndarray:
        """Factors that come down to nothing over this many samples at the ends."""
        places = np.arange(self.length)
        distances = np.minimum(places, places[::-1]) + 0.5
        return np.where(self.name == "periodic", 1, np.minimum(distances / reach, 1) ** _FADE)

    def _columns(self, name: str, offset: int, width: int, transposed: bool = False) -> np.ndarray:
        """For each end, its columns of the matrix that reads x[i + offset], cut short."""
        reach = width + sum(self.halo) + 1
        short = min(self.length, 2 * reach)  # The ends of a short axis act as those of a long one.
        matrix = np.zeros((short, short))
        rows, columns, weights = line_entries(name, short, offset)
        np.add.at(matrix.T if transposed else matrix, (rows, columns), weights)
        if name == "unknown":
            matrix[: self.halo[0]] = matrix[short - self.halo[1] :] = 0
        return np.stack([matrix[:reach, :width], matrix[-reach:, -width:]])

    def shifts(self, width: int, dtype: np.dtype) -> tuple[Array, Array]:
        """The operator of each tap alone, by end, tap, row and column, for each side of AᵀA.

        Reblurring puts the opposite shift in the place of the transpose.
        """
        low, high = self.halo
        offsets = range(high, -low - 1, -1)
        left = right = np.stack([self._columns(self.name, i, width) for i in offsets], 1)
        if self.plan.strategy != "transpose":
            left = np.stack([self._columns(self.name, -i, width, True) for i in offsets], 1)
        # XLA would fold their products slowly.
        return lax.optimization_barrier((left.astype(dtype), right.astype(dtype)))

    def roughness(self, width: int, dtype: np.dtype) -> list[np.ndarray]:
        """For each end, its block of I, L and so on up to the penalty's power."""
        name, sides = laplacian_boundary(self.name, self.plan.strategy), []
        for transposed in True, False:
            before, here, after = (self._columns(name, i, width, transposed) for i in (-1, 0, 1))
            sides.append((here, 2 * here - before - after))
        pairs = [(0, 0), (0, 1), (1, 1)][: self.plan.power + 1]
        return [(sides[0][i].swapaxes(1, 2) @ sides[1][j]).astype(dtype) for i, j in pairs]


def _axes(A: Blur, halos: Sequence[Sequence[int]], plan: Plan) -> list[_Axis]:
    corner = min(4 + int(0.65 * math.prod(A.shape) ** 0.25), _WIDEST_CORNER)
    each = zip(A.boundary, A.input_shape, halos, strict=True)
    return [_Axis(*axis, corner if A.ndim > 1 else _WIDEST_EDGE, plan) for axis in each]


def _tapers(width: int) -> np.ndarray:
    """For each end, factors on a piece's samples that fall a little towards the inside."""
    falling = 1 - _TAPER * (np.arange(width) + 0.5) / width
    return np.stack([falling, falling[::-1]])


def _binomial(power: int) -> list[tuple[int, int, int]]:
    """(a + b)^power, as each term's factor and its powers of a and of b."""
    return [(1 + (0 < i < power), i, power - i) for i in range(power + 1)]


def _aligned(frames: Sequence[Blur], dtype: np.dtype) -> tuple[Array, np.ndarray]:
    """The frames' kernels on a first axis, and the halo that they then share."""
    # Where the boundary is unknown, a kernel's centre makes no difference.
    is_unknown = np.array([name == "unknown" for name in frames[0].boundary])[:, None]
    halos = [np.where(is_unknown, halo(frames[0]), halo(A)) for A in frames]
    shared = np.max(halos, 0)
    room = [(shared - own)[:, ::-1].tolist() for own in halos]
    return jnp.stack(
        [pad(kernel(A).astype(dtype), r) for A, r in zip(frames, room, strict=True)]
    ), shared


def edge_inverse(frames: Sequence[Blur], lam: Array, plan: Plan, dtype: np.dtype) -> Map:
    """Roughly (Σ AᵀA + λ L^power)⁻¹. The frames share shapes and boundaries."""
    frames, lam = lax.optimization_barrier((frames, lam))
    gain = norm(jnp.stack([A.gain() for A in frames])).astype(dtype)
    h, halos = _aligned(frames, dtype)
    h, lam = h / gain, lam / gain**2
    axes = _axes(frames[0], halos.tolist(), plan)
    bounded = [i for i, axis in enumerate(axes) if axis.name != "periodic"]
    basis = periodic_basis([axis.size for axis in axes], dtype)
    diagonal = abs2(symbol(h, halos[:, 1].tolist(), basis.grids())).sum(0) + _INSIDE_DAMPING
    diagonal += lam * laplacian_symbol(basis.grids(), dtype) ** plan.power
    inside = padded_filter(basis, 1 / diagonal / gain**2)
    edges = _edges(axes, bounded, h, lam, gain) if len(axes) == 2 else None
    corners = _corners(axes, h, lam, gain) if len(bounded) == len(axes) else None

    def faded(x: Array) -> Array:
        for i in bounded:
            x *= along(axes[i].fade(_INSIDE_REACH * axes[i].width), i, x)
        return x

    def apply(r: Array) -> Array:
        z = faded(inside(faded(r)))
        z = edges(z, r) if edges else z
        return corners(z, r) if corners else z

    return apply


def _edges(
    axes: Sequence[_Axis], bounded: Sequence[int], h: Array, lam: Array, gain: Array
) -> _Solve:
    """Of the two edges at the ends of each of these axes of a picture."""
    size, rows = max(axes[1 - i].size for i in bounded), max(axes[i].width for i in bounded)
    count, taps = size // 2 + 1, max(h.shape[2 - i] for i in bounded)
    shared = max(round(count / (_MATRICES_PER_TAP * max(taps, 8))), 1)
    grid = Grid(2 * size, np.arange(0, 2 * count, 2 * shared) + shared - 1)
    hermitian, bands, tapers, inverses = axes[0].plan.strategy == "transpose", [], [], []
    for i in bounded:
        across, along = axes[i], axes[1 - i]
        bands += [Band(i, start, across.width) for start in (0, across.length - across.width)]
        tapers += [np.pad(along.fade(_EDGE_REACH * along.corner), (0, size - along.length))] * 2
        matrices = _edge_matrices(across, jnp.moveaxis(h, i + 1, 1), lam, grid, rows)
        inverses.append(jax.vmap(lambda each: inverted(each, hermitian))(matrices))
    operands = np.array(tapers, h.dtype) / gain, jnp.concatenate(inverses)
    return lambda z, r: Bands(tuple(bands), rows, shared, hermitian).add_solves(z, r, *operands)


def _edge_matrices(across: _Axis, h: Array, lam: Array, grid: Grid, rows: int) -> Array:
    """By end, row, column and frequency along the edge, which is the last axis of h."""
    width, dtype = across.width, h.dtype
    normal = jax.vmap(gram, (None, 0, 0))(symbol(h, [0], [grid]), *across.shifts(width, dtype))
    roughness, blocks = laplacian_symbol([grid], dtype), across.roughness(width, dtype)
    penalty = sum(
        factor * blocks[i][..., None] * roughness[None, None, None] ** j
        for factor, i, j in _binomial(across.plan.power)
    )
    scales = (1 / _tapers(width)[:, :, None, None] / _tapers(width)[:, None, :, None]).astype(dtype)
    matrices = pad((normal + lam * penalty) * scales, [(0, rows - width)] * 2 + [(0, 0)])
    return matrices + _EDGE_DAMPING * np.eye(rows, dtype=dtype)[None, ..., None]


def _corners(axes: Sequence[_Axis], h: Array, lam: Array, gain: Array) -> _Solve:
    """Of the corners of a picture, or of the ends of a signal."""
    plan, dtype = axes[0].plan, h.dtype
    # By end, left tap, row, right tap and column.
    products = [
        jax.vmap(lambda left, right: tensordot(left, right, [1], [1]))(
            *axis.shifts(axis.corner, dtype)
        )
        for axis in axes
    ]
    blocks = [axis.roughness(axis.corner, dtype) for axis in axes]
    # With both taps summed: by end, row and column, and in a picture by two taps of the other axis.
    rows = tensordot(tensordot(products[0], h, [3], [1]), h, [1, 4], [1, 0])
    if len(axes) == 1:
        matrices = rows + lam * blocks[0][plan.power]
    else:
        matrices = tensordot(rows, products[1], [3, 4], [3, 1]).transpose(0, 3, 1, 4, 2, 5)
        for factor, i, j in _binomial(plan.power):
            down = jnp.asarray(blocks[0][i])[:, None, :, None, :, None]
            matrices += factor * lam * down * blocks[1][j][None, :, None, :, None]
    size = math.prod(axis.corner for axis in axes)
    matrices = matrices.reshape(-1, size, size) + _CORNER_DAMPING * jnp.eye(size, dtype=dtype)[None]
    solve = prepare_dense(matrices, plan.strategy == "transpose")

    ends = list(np.ndindex((2,) * len(axes)))
    starts = [[e * (a.length - a.corner) for e, a in zip(end, axes, strict=True)] for end in ends]
    each = [[_tapers(a.corner)[e] for e, a in zip(end, axes, strict=True)] for end in ends]
    tapers = _CORNER_WEIGHT * np.array([functools.reduce(np.outer, t) for t in each], dtype) / gain

    def apply(z: Array, r: Array) -> Array:
        pieces = [lax.slice(r, start, np.add(start, tapers.shape[1:]).tolist()) for start in starts]
        found = tapers * solve(tapers * jnp.stack(pieces))
        return added(z, list(zip(starts, jnp.unstack(found), strict=True)))

    return apply
