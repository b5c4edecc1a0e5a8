"""A group's compiled function: sharded over the draws, with no communication between devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxconv.core.arrays import lift, norm
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.operators.convolution import Convolution
from jaxconv.solvers.filters import tsvd
from jaxconv.solvers.krylov import cgls, gmres
from jaxconv.solvers.minimize import total_variation
from jaxconv.solvers.richardson_lucy import richardson_lucy
from jaxconv.solvers.rules import choose_lambda
from jaxconv.solvers.strategies import rounding_level, tikhonov_gain
from jaxconv.solvers.tikhonov import tikhonov
from jaxconv.sweeps import metrics
from jaxconv.sweeps.coefficients import Noises
from jaxconv.sweeps.config import PARAMETERS
from jaxconv.sweeps.points import FIXED, Case, Draw, Group, filter_table, operator
from jaxconv.sweeps.problems import add_noise
from jaxconv.transforms.spectrum import Spectrum, laplacian_values, scene_coefficients, spectrum

_MAX_DRAWS = 32  # Per device and chunk. A chunk is also what a killed run can lose.
_FROM_COEFFICIENTS = {"error", "psnr", "residual"}


class Shape(NamedTuple):
    """A chunk: draws per device, rows that are vectorised together, and bytes per device."""

    draws: int
    rows: int
    bytes: float


class Static(NamedTuple):
    case: Case
    spectral: bool
    from_coefficients: bool
    metrics: tuple[str, ...]
    rows: int
    steps: int


def from_coefficients(group: Group, names: Sequence[str]) -> bool:
    """Whether the metrics need no images. The unknown boundary's crop is not diagonal."""
    return (
        group.is_spectral
        and set(names) <= _FROM_COEFFICIENTS
        and "unknown" not in group.case.boundary
    )


def chunk_shape(
    group: Group,
    names: Sequence[str],
    budget: float,
    devices: Sequence[Any],
    share: int,
    dtype: np.dtype,
) -> Shape:
    """`share` is how many of the group's draws this process has."""
    scene, case = group.scene, group.case
    image = (
        math.prod(n + k - 1 for n, k in zip(scene.shape, scene.psf.shape, strict=True))
        * dtype.itemsize
    )
    image *= 2 if group.is_spectral and "periodic" in case.boundary else 1
    per_draw, per_row, fixed = (
        (6 + 4 * scene.psf.ndim, 8, 16) if from_coefficients(group, names) else (4, 48, 16)
    )
    if case.method == "gmres" or (case.basis == "krylov" and case.strategy == "reblur"):
        per_row += 2 * (max(v for _, v in group.rows) if case.method == "gmres" else 25)  # type: ignore[assignment]
    room = budget / image - fixed
    if room < per_draw + per_row:
        least = (fixed + per_draw + per_row) * image / 1e6
        raise InputError(f"One point of {scene.name} needs {math.ceil(least)}MB. Raise run.memory.")
    # On a CPU, large batches fall out of the cache, and a loop waits for its slowest member.
    cached = (
        (2**24 + 2**21 if from_coefficients(group, names) else 2**17) // image
        if devices[0].platform == "cpu"
        else 256
    )
    rows = max(1, min(len(group.rows), int(room / 2 / per_row), cached))
    rows = math.ceil(len(group.rows) / math.ceil(len(group.rows) / rows))
    most = min(
        _MAX_DRAWS if group.is_spectral else 4, max(1, int((room - rows * per_row) / per_draw))
    )
    each = max(1, math.ceil(share / len(devices)))
    draws = math.ceil(each / math.ceil(each / most))
    return Shape(draws, rows, (fixed + draws * per_draw + rows * per_row) * image)


def solve_point(
    A: Convolution, b: Array, case: Case, value: Any, sigma: Any, steps: int
) -> tuple[Solution, Any]:
    """One point by the public solvers, and the parameter that it used."""
    basis = "auto" if case.basis == "krylov" else case.basis
    if case.method == "tikhonov":
        options: dict[str, Any] = {
            "penalty": case.penalty,
            "strategy": case.strategy,
            "basis": basis,
        }
        if case.rule != FIXED:
            value = choose_lambda(A, b, case.rule, noise_std=sigma, **options)
        return tikhonov(A, b, value, **options), value
    if case.method == "tsvd":
        return tsvd(A, b, value, basis, strategy=case.strategy), value
    if case.method == "tv":
        return total_variation(A, b, value), value
    if case.method == "richardson_lucy":
        return richardson_lucy(A, jnp.maximum(b, 0), steps, stop_at=value), value
    solver, noise = cgls if case.method == "cgls" else gmres, None if case.rule == FIXED else sigma
    found = solver(A, b, steps, noise_std=noise, strategy=case.strategy, stop_at=value)
    return found, value if case.rule == FIXED else found.iterations


def _in_blocks(function: Callable[[Array], Array], table: Array, size: int) -> Array:
    """Map over blocks of rows. Padding the last block keeps the graph to one copy."""
    padded = jnp.concatenate([table, jnp.repeat(table[-1:], -len(table) % size, 0)])
    found = lax.map(function, padded.reshape(-1, size, *table.shape[1:]))
    return found.reshape(-1, *found.shape[2:])[: len(table)]


def _gain(S: Spectrum, floor: Array, row: Array) -> Array:
    lam, threshold, power, homogeneous = row
    weights = jnp.ones_like(lam)
    if S.basis == "eigen":
        rough = laplacian_values(S)
        plain = ((rough > 0) | (homogeneous == 0)).astype(lam.dtype)
        weights = jnp.where(power == 0, plain, jnp.where(power == 1, rough, rough**2))
    return tikhonov_gain(S.values, lam * weights, floor) * (
        jnp.abs(S.values) >= threshold * weights
    )


def _spectral(
    how: Static, A: Convolution, clean: Array, truth: Array, table: Array, noises: Array
) -> Array:
    S = spectrum(A, how.case.basis)
    gains = jax.vmap(functools.partial(_gain, S, rounding_level(A)))
    if how.from_coefficients:
        analysed = S.analyze(jnp.concatenate([clean[None], truth[None], noises]))
        blurred, stack = analysed[:1], Noises(S, analysed[2:])
        target = analysed[1:2] if S.basis == "eigen" else scene_coefficients(S, truth[None])

        def block(rows: Array) -> Array:
            g = gains(rows)
            found = metrics.from_squared_error(stack.squared_norms(g, g * blurred - target), truth)
            if "residual" in how.metrics:
                lost = 1 - g * lift(S.values, g)
                sizes = jax.vmap(norm)(clean[None] + noises)[None]
                found["residual"] = (
                    jnp.sqrt(jnp.abs(stack.squared_norms(lost, lost * blurred))) / sizes
                )
            return jnp.stack([found[name] for name in how.metrics], -1)

        values = jnp.swapaxes(_in_blocks(block, table, how.rows), 0, 1)
    else:

        def draw(noise: Array) -> Array:
            b = clean + noise
            c = S.analyze(b)[None]
            score = jax.vmap(lambda x: metrics.measure(how.metrics, A, x, b, truth))
            return _in_blocks(
                lambda rows: score(S.synthesize(gains(rows) * c).real), table, how.rows
            )

        values = lax.map(draw, noises)
    return jnp.concatenate([values, jnp.ones((*values.shape[:2], 2), values.dtype)], -1)


def _general(
    how: Static, A: Convolution, clean: Array, truth: Array, table: Array, noises: Array
) -> Array:
    def draw(noise: Array) -> Array:
        b, sigma = clean + noise, norm(noise) / noise.size**0.5

        def point(value: Array) -> Array:
            found, used = solve_point(A, b, how.case, value, sigma, how.steps)
            extra = jnp.stack([used.astype(b.dtype), found.converged.astype(b.dtype)])
            return jnp.concatenate([metrics.measure(how.metrics, A, found.x, b, truth), extra])

        return (
            lax.map(point, table) if how.rows == 1 else _in_blocks(jax.vmap(point), table, how.rows)
        )

    return lax.map(draw, noises)


@functools.partial(jax.jit, static_argnums=(0, 1))
def compute(how: Static, mesh: Mesh, *arguments: Any) -> Array:
    """Per draw and row: the metrics, the parameter that a rule chose, and whether it converged."""
    local = functools.partial(_spectral if how.spectral else _general, how)
    specs = (PartitionSpec(),) * 4 + (PartitionSpec("draws"),)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[-1], check_vma=False)(
        *arguments
    )


def noise_of(group: Group, draw: Draw) -> np.ndarray:
    clean = group.scene.images[1]
    if group.scene.measured:
        return np.zeros_like(clean)
    return add_noise(clean, draw.noise, draw.seed, draw.noise_kind) - clean


def draw_noises(
    group: Group, draws: Sequence[int], count: int, dtype: np.dtype
) -> tuple[np.ndarray, list[str]]:
    """A stack of `count` noises, padded with zeros, and for each draw why it failed, if it did."""
    noises, messages = np.zeros((count, *group.scene.shape), dtype), [""] * len(draws)
    for i, d in enumerate(draws):
        try:
            with np.errstate(over="ignore"):
                noises[i] = noise_of(group, group.draws[d])
        except ValueError as error:
            messages[i] = str(error)
    return noises, messages


class Compiled:
    """A group's function of a chunk's noises."""

    def __init__(
        self,
        group: Group,
        names: Sequence[str],
        shape: Shape,
        devices: Sequence[Any],
        dtype: np.dtype,
    ) -> None:
        case, mesh = group.case, Mesh(np.array(devices), ("draws",))
        values = [value for _, value in group.rows]
        with np.errstate(over="ignore"):
            table = filter_table(group, dtype) if group.is_spectral else np.array(values, dtype)
        steps = int(max(values)) if PARAMETERS[case.method] == "iterations" else 0
        how = Static(
            case,
            group.is_spectral,
            from_coefficients(group, names),
            tuple(names),
            shape.rows,
            steps,
        )
        truth, clean = (image.astype(dtype) for image in group.scene.images)
        shared = operator(group.scene, case, dtype), clean, truth, table
        self._shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        self._split = NamedSharding(mesh, PartitionSpec("draws"))
        stack = (shape.draws * len(devices), *group.scene.shape)
        noises = jax.ShapeDtypeStruct(stack, dtype, sharding=self._split)
        self.program = compute.lower(how, mesh, *self._shared, noises).compile()

    def __call__(self, noises: np.ndarray) -> np.ndarray:
        return np.array(self.program(*self._shared, jax.device_put(noises, self._split)), float)
