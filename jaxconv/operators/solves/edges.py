"""A preconditioner for any boundary and PSF, which solves the edges and the corners on their own.

A periodic solve is right inside, and wrong by up to 1/λ near the edges. So it is faded out there,
and overlapping pieces take over (additive Schwarz). An edge has the true boundary across it, and
an FFT along it leaves one small matrix for each frequency. A corner is one dense matrix.

It serves several frames of one scene, and reblurring, whose pieces are not symmetric.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, abs2, along, fast_size, norm, pad, part
from jaxconv.kernels.boundaries import line_entries
from jaxconv.kernels.matrices import prepare_inverses
from jaxconv.kernels.pieces import added
from jaxconv.kernels.symbol import Grid, laplacian_symbol, symbol
from jaxconv.operators.blur import Blur, halo, has_custom_boundary, kernel, kernel_shape
from jaxconv.operators.interface import Map
from jaxconv.operators.solves.circulant import periodic_basis
from jaxconv.operators.solves.dense import prepare_dense
from jaxconv.operators.solves.equations import FEWEST_SAMPLES, Plan, laplacian_boundary
from jaxconv.transforms.filtering import prepare_filter

# An edge is half again as wide as the PSF, and a corner as wide, within these limits. Narrower ones
# take more steps, above all under the anti-reflective boundary, but a corner costs the sixth power
# of its width. On a small picture it is narrower still: this times the fourth root of its size.
_LEAST_WIDTH, _WIDEST_EDGE, _WIDEST_CORNER, _CORNER_SHARE = 8, 32, 16, 1.6
# Neighbouring frequencies along an edge share a matrix. There are about this many for each tap.
# More save no steps.
_MATRICES_PER_TAP = 2
# Fading a piece out blurs its spectrum. Damping it by a share of the squared gain hides that, and
# costs steps where λ is far smaller. These are for the inside, the edges and the corners.
_INSIDE_DAMPING, _EDGE_DAMPING, _CORNER_DAMPING = 4e-4, 1.5e-4, 1e-6
# The set-up may take this many multiply-adds for each sample, and for the overhead of the steps
# that it saves. That is about 50 steps of CG.
_WORTH, _OVERHEAD = 20_000, 5e7
_MOST_TAPS = 128  # On an axis. The products of pairs of taps must fit in memory.
_einsum = functools.partial(jnp.einsum, precision=EXACT)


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
        work += 2 * rows * ((k * axis.corner) ** 2 + 4 * other * axis.width * (rows + axis.width))
    return max(taps) <= _MOST_TAPS and work < _WORTH * math.prod(A.shape) + _OVERHEAD


class _Axis:
    """The samples at each end of an axis, and the matrices that act on them."""

    def __init__(
        self, name: str, length: int, halo: Sequence[int], corner: int, plan: Plan
    ) -> None:
        self.name, self.length, self.halo, self.plan = name, length, halo, plan
        self.width = min(3 * max(sum(halo), _LEAST_WIDTH) // 2, _WIDEST_EDGE, length // 2)
        self.corner = min(max(sum(halo), _LEAST_WIDTH), corner, self.width)
        self.size = length if name == "periodic" else fast_size(length)

    def fade(self, x: Array, axis: int, width: int) -> Array:
        """x, brought down to nothing over this many samples at the ends."""
        if self.name == "periodic":
            return x
        places = np.arange(self.length)
        return x * along(np.minimum((np.minimum(places, places[::-1]) + 0.5) / width, 1), axis, x)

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

    def ends(self, x: Array, axis: int, width: int) -> Array:
        return jnp.stack([part(x, 0, width, axis), part(x, self.length - width, self.length, axis)])


def _axes(A: Blur, halos: Sequence[Sequence[int]], plan: Plan) -> list[_Axis]:
    corner = min(int(_CORNER_SHARE * math.prod(A.shape) ** 0.25), _WIDEST_CORNER)
    each = zip(A.boundary, A.input_shape, halos, strict=True)
    return [_Axis(*axis, corner if A.ndim > 1 else _WIDEST_EDGE, plan) for axis in each]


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
    """Roughly (Σ AᵀA + λ L^power)⁻¹, up to a factor. The frames share shapes and boundaries."""
    frames, lam = lax.optimization_barrier((frames, lam))
    gain = norm(jnp.stack([A.gain() for A in frames])).astype(dtype)
    h, halos = _aligned(frames, dtype)
    h, lam = h / gain, lam / gain**2
    axes = _axes(frames[0], halos.tolist(), plan)
    bounded = [i for i, axis in enumerate(axes) if axis.name != "periodic"]
    basis = periodic_basis([axis.size for axis in axes], dtype)
    diagonal = abs2(symbol(h, halos[:, 1].tolist(), basis.grids())).sum(0) + _INSIDE_DAMPING
    inside = prepare_filter(
        basis, 1 / (diagonal + lam * laplacian_symbol(basis.grids(), dtype) ** plan.power)
    )
    room = [axis.size - axis.length for axis in axes]
    edges = {i: _edges(axes, i, h, lam) for i in bounded if len(axes) == 2}
    corners = _corners(axes, h, lam) if len(bounded) == len(axes) else None

    def faded(x: Array) -> Array:
        return functools.reduce(lambda x, i: axes[i].fade(x, i, axes[i].width), bounded, x)

    def apply(r: Array) -> Array:
        z = faded(pad(inside(pad(faded(r), [(0, n) for n in room])), [(0, -n) for n in room]))
        for i, solve in edges.items():
            for start, piece in zip((0, axes[i].length - axes[i].width), solve(r), strict=True):
                z = added(z, piece, [start * (axis == i) for axis in range(2)])
        if corners:
            for end, piece in zip(np.ndindex((2,) * len(axes)), corners(r), strict=True):
                z = added(
                    z, piece, [e * (a.length - a.corner) for e, a in zip(end, axes, strict=True)]
                )
        return z

    return apply


def _edges(axes: Sequence[_Axis], axis: int, h: Array, lam: Array) -> Map:
    """The solve of the two edges at the ends of an axis, by end, row and column."""
    across, along, dtype = axes[axis], axes[1 - axis], h.dtype
    lines, width = jnp.moveaxis(h, axis + 1, 1), across.width
    count = along.size // 2 + 1
    shared = max(round(count / (_MATRICES_PER_TAP * max(lines.shape[-1], 8))), 1)
    grids = [Grid(2 * along.size, np.arange(0, 2 * count, 2 * shared) + shared - 1)]
    taps = symbol(lines, [0], grids)  # By frame, tap across the edge, and frequency along it.
    left, right = (
        lax.complex(*(_einsum("eira,fik->ekfra", shifts, half) for half in (taps.real, taps.imag)))
        for shifts in across.shifts(width, dtype)
    )
    normal = _einsum("ekfra,ekfrb->abek", left.conj(), right)
    roughness, blocks = laplacian_symbol(grids, dtype), across.roughness(width, dtype)
    penalty = sum(
        factor * blocks[i].transpose(1, 2, 0)[..., None] * roughness[None, None, None] ** j
        for factor, i, j in _binomial(across.plan.power)
    )
    damping = _EDGE_DAMPING * np.eye(width, dtype=dtype)[..., None, None]
    matrices = normal + lam * penalty + damping
    prepare = prepare_inverses if across.plan.strategy == "transpose" else _prepare_by_lu
    solve = jax.vmap(prepare(matrices), -1, -1)

    def apply(r: Array) -> Array:
        lines = along.fade(jnp.moveaxis(across.ends(r, axis, width), axis + 1, 0), 2, along.corner)
        spectra = pad(jnp.fft.rfft(lines, along.size), [(0, -count % shared)])
        spectra = solve(spectra.reshape(width, 2, -1, shared)).reshape(spectra.shape)
        lines = jnp.fft.irfft(spectra[..., :count], along.size)[..., : along.length]
        return jnp.moveaxis(along.fade(lines, 2, along.corner), 0, axis + 1)

    return apply


def _prepare_by_lu(matrices: Array) -> Map:
    """As `prepare_inverses`, for matrices that are not Hermitian."""
    inverses = jnp.linalg.inv(jnp.moveaxis(matrices, (0, 1), (-2, -1)))
    inverses = jnp.moveaxis(inverses, (-2, -1), (0, 1))
    return lambda vectors: (inverses * vectors[None]).sum(1)


def _corners(axes: Sequence[_Axis], h: Array, lam: Array) -> Map:
    """The solve of the corners of a picture, or of the ends of a signal, on a first axis."""
    plan, dtype = axes[0].plan, h.dtype
    products = [_einsum("eira,ejrb->eijab", *axis.shifts(axis.corner, dtype)) for axis in axes]
    blocks = [axis.roughness(axis.corner, dtype) for axis in axes]
    if len(axes) == 1:
        matrices = _einsum("eijab,fi,fj->eab", *products, h, h) + lam * blocks[0][plan.power]
    else:
        rows = _einsum("eijab,fjl,fik->eabkl", products[0], h, h)
        matrices = _einsum("eabkl,gklcd->egacbd", rows, products[1])
        for factor, i, j in _binomial(plan.power):
            down = jnp.asarray(blocks[0][i])[:, None, :, None, :, None]
            matrices += factor * lam * down * blocks[1][j][None, :, None, :, None]
    size = math.prod(axis.corner for axis in axes)
    matrices = matrices.reshape(-1, size, size) + _CORNER_DAMPING * jnp.eye(size, dtype=dtype)[None]
    solve = prepare_dense(matrices, plan.strategy == "transpose")

    def apply(r: Array) -> Array:
        for i, axis in enumerate(axes):
            r = jnp.moveaxis(axis.ends(r, i - len(axes), axis.corner), 0, i)
        return solve(r.reshape(-1, *r.shape[len(axes) :]))

    return apply
