"""The data step of the unrolled solve: the change d of least ‖√W (Ad − r)‖² + ⟨d, R d⟩.

R = c₀ I + c₁ L + c₂ L² has its own weights for brightness and for the two colour differences. The
scene lives on a periodic grid, as `(channels, rows, columns)`, and A is scaled to a gain of 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, Shape, abs2, divide, fast_size, keep, like, norm, pad, root
from jaxconv.kernels.boundaries import Widths, trim
from jaxconv.kernels.symbol import fourier_grids, laplacian_symbol
from jaxconv.krylov.solve import solve_linear
from jaxconv.objectives.learned_network import REACH, from_opponent, to_opponent
from jaxconv.operators.base import LinearOperator, Map
from jaxconv.operators.interface import Embedding
from jaxconv.operators.solves.circulant import periodic_basis
from jaxconv.transforms.filtering import Filter, prepare_filter

GAP = 8  # The least room between opposite edges of the scene, so that neither disturbs the other.
_TOLERANCE = 1e-4
_MOST_STEPS = 100  # For an operator with no fast path.
_FREQUENCIES = 128  # On an axis, the fewest over which a spectrum is summed.
_DAMPING = 3e-3  # Keeps the preconditioner from amplifying its own error at the edges.


def longest_scene(length: int) -> int:
    """The longest axis of a scene that has the same grid."""
    return 4 * fast_size(-(-(length + GAP) // 4)) - GAP


def _grid(sizes: Shape, boundary: tuple[str, ...]) -> tuple[Shape, Widths]:
    """A fast grid with the scene in its middle, and the samples before and after the scene."""
    shape = tuple(
        n if name == "periodic" else longest_scene(n) + GAP
        for n, name in zip(sizes, boundary, strict=True)
    )
    # The network's blocks of 2×2 start where the scene does, whatever its size.
    room = [m - n for m, n in zip(shape, sizes, strict=True)]
    return shape, [(n // 4 * 2, n - n // 4 * 2) for n in room]


class DataStep:
    """For any operator, by preconditioned conjugate gradients."""

    forward: Map
    adjoint: Map

    def __init__(self, A: LinearOperator, dtype: np.dtype) -> None:
        shape, self.scene = _grid(tuple(A.input_shape)[-2:], A.boundary[-2:])
        self.frame: Widths = []  # The samples that `forward` adds before and after b.
        self.basis, self.dtype = periodic_basis(shape, dtype), dtype
        blur, back = A.prepare(dtype), A.prepare(dtype, transposed=True)
        flat = blur(jnp.ones(A.input_shape, dtype))
        self.gain = _usable(divide(norm(back(flat)), norm(flat)), A)
        self.forward = lambda x: blur(trim(x, self.scene)) / self.gain
        self.adjoint = lambda y: pad(back(y), self.scene) / self.gain
        grids = fourier_grids((*A.input_shape[:-2], *shape), half=True)
        power = A.power_spectrum(grids).astype(dtype) / self.gain**2
        self.power = jnp.minimum(power.mean(range(power.ndim - 2)), 1)
        self.shape = shape

    def roughness(self) -> Array:
        """The eigenvalues of L."""
        return laplacian_symbol(self.basis.grids(), self.dtype)

    def smooth(self, x: Array) -> Array:
        """A local mean, over about ten samples."""
        return prepare_filter(self.basis, (1 + 4 * self.roughness()) ** -2)(x)

    def penalty(self, coupling: Array) -> Array:
        """The eigenvalues of R, for each opponent channel."""
        return _polynomial(coupling[..., None, None], self.roughness()[None])

    def covariances(self, coupling: Array) -> Array:
        """Of the two errors of a step in brightness, at the lags that the network's filters span.

        The first is what the step leaves of a white error in its start. The second is the noise
        that it lets in, on the same scale. A sample of the frequencies is enough for both.
        """
        strides = [max(n // _FREQUENCIES, 1) for n in self.shape]
        sample = np.s_[:: strides[0], :: strides[1]]
        penalty = _polynomial(coupling[:, 0], self.roughness()[sample])
        left = penalty / (self.power[sample] + penalty)
        rows, columns = np.fft.fftfreq(self.shape[0]), np.fft.rfftfreq(self.shape[1])
        rows, columns = rows[sample[0]], columns[sample[1]]
        lags = 2j * np.pi * np.arange(-REACH, REACH + 1)[:, None]
        shares = np.where(columns % 0.5 > 0, 2, 1)  # The other half of the frequencies is implied.
        down, across = (
            np.exp(lags * rows) / len(rows),
            np.exp(lags * columns) * shares / shares.sum(),
        )
        spectra = jnp.stack([left**2, 4 * left * (1 - left)])
        operands = like(down, spectra), spectra, like(across, spectra)
        return jnp.einsum("ay,kyx,bx->kab", *operands, precision=EXACT).real

    def colour_filter(self, gains: Array) -> Map:
        """A filter with one gain for each opponent channel."""
        filters = jax.vmap(lambda gain: prepare_filter(self.basis, gain))(gains)
        return lambda x: from_opponent(jax.vmap(Filter.__call__)(filters, to_opponent(x)))

    def change(self, residual: Array, trust: Array, coupling: Array, steps: Array | None) -> Array:
        """`trust` is the diagonal of W, in 0..1. `steps` is None if it is 1 everywhere."""
        penalty = self.penalty(coupling)
        penalise = self.colour_filter(penalty)
        return solve_linear(
            lambda d: self.adjoint(trust * self.forward(d)) + penalise(d),
            self.adjoint(trust * residual),
            self.colour_filter(1 / (self.power[None] + penalty + _DAMPING)),
            tol=_TOLERANCE,
            limit=_MOST_STEPS,
        ).x


class FourierDataStep(DataStep):
    """For a convolution whose edges are periodic or unknown: one filtering, once gaps are filled.

    The gaps are the margin of the grid, and samples that are not wholly trusted. Conjugate
    gradients find the values there that cost least, which takes one filtering a step, and leaves
    the solve exact away from the gaps however early it stops.
    """

    def __init__(self, A: LinearOperator, grid: Embedding, dtype: np.dtype) -> None:
        self.shape, self.scene = _grid(tuple(A.input_shape)[-2:], A.boundary[-2:])
        sides = zip(self.scene, grid.frame, grid.scene, strict=True)
        self.frame = [(a + c - e, b + d - f) for (a, b), (c, d), (e, f) in sides]
        self.basis, self.dtype, [values] = grid.basis, dtype, grid.values
        self.gain = _usable(values[0, 0].real, A)
        self.response = values / self.gain
        self.power = abs2(self.response)
        self.forward = prepare_filter(self.basis, self.response)
        self.adjoint = prepare_filter(self.basis, self.response.conj())

    def change(self, residual: Array, trust: Array, coupling: Array, steps: Array | None) -> Array:
        penalty = self.penalty(coupling)
        inverse = 1 / (self.power[None] + penalty)
        if steps is not None:
            # Data y on the whole grid costs ⟨y, cost(y)⟩, and changing a sample by √(1 − w) · p
            # costs w · p² more.
            cost, free = self.colour_filter(penalty * inverse), root(1 - trust)
            # Half of the inverse is ten times as good a preconditioner as none, and twice as all.
            spread = self.colour_filter(lax.rsqrt(lax.stop_gradient(penalty * inverse)))
            residual = keep(trust > 0, residual)
            fill = solve_linear(
                lambda p: free * cost(free * p) + trust * p,
                -free * cost(residual),
                lambda r: free * spread(free * r) + trust * r,
                tol=_TOLERANCE,
                limit=steps,  # type: ignore[arg-type]
            )
            residual += free * fill.x
        return self.colour_filter(self.response.conj()[None] * inverse)(residual)


def _usable(gain: Array, A: LinearOperator) -> Array:
    """The gain on a flat scene, unless the operator nearly cancels one."""
    gain = jnp.where(jnp.abs(gain) > A.gain() / 10, gain, A.gain())
    return jnp.where(gain == 0, 1, gain)


def data_step(A: LinearOperator, dtype: np.dtype) -> DataStep:
    """The operator's fastest."""
    if set(A.boundary) <= {"periodic", "unknown"}:
        grid = A.embedding(dtype, _grid(tuple(A.input_shape)[-2:], A.boundary[-2:])[0])
        if grid and not grid.is_stack:
            return FourierDataStep(A, grid, dtype)
    return DataStep(A, dtype)


def _polynomial(coupling: Array, roughness: Array) -> Array:
    c0, c1, c2 = coupling
    return c0 + roughness * (c1 + roughness * c2)
