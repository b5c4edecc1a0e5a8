"""The ways to restore a group's images: by a shared analysis, compiled, or called as they are."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import LARGE
from jaxconv.operators.convolution import Convolution, without_factors
from jaxconv.sweeps.filters import Basis, Filter, gains
from jaxconv.sweeps.points import Group
from jaxconv.sweeps.programs import Devices, Program
from jaxconv.sweeps.solvers import Solver
from jaxconv.transforms.spectrum import Spectrum

# A loop that tracing has unrolled past this many operations compiles for longer than it runs.
_LONGEST_TRACE = 1000


class Restored(NamedTuple):
    """One point on each device."""

    x: Array
    seen: Array  # The part of x that lines up with the data.
    chosen: Array
    converged: Array


Restorer = Callable[[int], Restored]  # Of a row of the group.


def _solve(solver: Solver, A: Convolution, b: Array, value: Any, noise_std: Any) -> Restored:
    found, chosen = solver.solve(A, b, value, noise_std)
    x = found.x.real.astype(b.dtype)
    return Restored(x, A.crop(x), jnp.asarray(chosen, b.dtype), jnp.asarray(found.converged).all())


def _synthesize(
    _: None, A: Convolution, S: Spectrum, floor: Array, c: Array, weights: Array, cut: Array
) -> Restored:
    x = S.synthesize(gains(S.values, floor, weights, cut[0], cut[1]) * c).real
    return Restored(x, A.crop(x), cut.max(), jnp.ones((), bool))


def lean_operator(group: Group) -> Convolution:
    """Without its factors where they gain little, so that all PSFs of one shape share code."""
    A, variant = group.operator, group.variants[0]
    small = np.prod(A.shape) < LARGE and variant.solver.built_in and not variant.case.basis
    return without_factors(A) if small or variant.case.basis == "eigen" else A


class Filtered:
    """Spectral filters: one analysis of each image, and a synthesis for each row."""

    def __init__(self, group: Group, devices: Devices, image: jax.ShapeDtypeStruct) -> None:
        self.devices, self._group, self.operator = devices, group, lean_operator(group)
        self._basis = Basis(self.operator, group.variants[0].case.basis, devices, image)
        S, floor, _ = self._basis.diagonalize.outputs
        c, cut = self._basis.analyze.outputs, image.update(shape=(2,))
        weights = image.update(shape=S.values.shape)
        self._program = devices.program(_synthesize, None, self.operator, S, floor, c, weights, cut)
        self.programs = [self._basis.diagonalize, self._basis.analyze, self._program]

    def opened(self, A: Convolution) -> Callable[[Array, Array], Restorer]:
        S, floor, roughness = self._basis.diagonalize(A)
        filters: list[Any] = [variant.solver.filter for variant in self._group.variants]
        weights = {f: self.devices.copies(f.weights(np.asarray(roughness)[0])) for f in filters}

        def observed(b: Array, _: Array) -> Restorer:
            c = self._basis.analyze(S, b)

            def restore(row: int) -> Restored:
                variant, value = self._group.rows[row]
                chosen: Filter = variant.solver.filter  # type: ignore[assignment]
                cut = self.devices.copies(np.array(chosen.cut(value), b.dtype))
                return self._program(A, S, floor, c, weights[chosen], cut)

            return restore

        return observed


@dataclasses.dataclass(frozen=True)
class Solved:
    """A whole solve for each row. Without a program, the method runs as it is, on one device."""

    group: Group
    operator: Convolution
    devices: Devices
    program: Program | None

    @property
    def programs(self) -> list[Program]:
        return [self.program] if self.program else []

    def opened(self, A: Convolution) -> Callable[[Array, Array], Restorer]:
        solver = self.group.variants[0].solver

        def observed(b: Array, noise_std: Array) -> Restorer:
            def compiled(row: int) -> Restored:
                value = np.full(self.devices.count, self.group.rows[row][1], b.dtype)
                return self.program(A, b, value, noise_std)  # type: ignore[misc]

            def called(row: int) -> Restored:
                data, sigma = jnp.asarray(np.asarray(b)[0]), np.asarray(noise_std)[0]
                found = _solve(solver, self.operator, data, self.group.rows[row][1], sigma)
                return self.devices.copies(found)

            return compiled if self.program else called

        return observed


def solved(group: Group, devices: Devices, image: jax.ShapeDtypeStruct) -> Solved:
    """The route of a group that has one variant."""
    A, number = lean_operator(group), image.update(shape=())
    try:
        program = devices.program(_solve, group.variants[0].solver, A, image, number, number)
        if program.length <= _LONGEST_TRACE:
            return Solved(group, A, devices, program)
    except Exception:  # It needs concrete values. If it is broken, each point will say so.
        pass
    return Solved(group, A, devices.first(), None)
