"""The ways to restore a group's images: by a shared analysis, compiled, or called as they are."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import LARGE, norm
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import without_factors
from jaxconv.operators.convolution import Convolution
from jaxconv.operators.solves.damping import tikhonov_gain
from jaxconv.operators.solves.strategies import truncation_gain
from jaxconv.operators.spectrum import Spectrum
from jaxconv.sweeps.filters import Basis
from jaxconv.sweeps.imaging import fitted_to
from jaxconv.sweeps.plugins import FAILURES
from jaxconv.sweeps.points import Group
from jaxconv.sweeps.programs import ONE_ROW, Devices, Program, Rows, padded
from jaxconv.sweeps.solvers import Data, Solver

# A loop that tracing has unrolled past this many operations compiles for longer than it runs.
_LONGEST_TRACE = 1000


class Restored(NamedTuple):
    """A point for each device and row."""

    x: Array
    seen: Array  # The part of x that lines up with the truth.
    chosen: Array
    converged: Array
    steps: Array | None = None  # With a history: how many were taken,
    errors: Array | None = None  # and the error after each.
    residual: Array | None = None  # The method's own, if x lacks the margins to work it out from.


# Of how many rows are in use, given once for each device, and of those rows of the group.
Restorer = Callable[[Any, Sequence[int]], Restored]


def _solve(solver: Solver, value: Any, A: LinearOperator, data: Data) -> Restored:
    found, chosen = solver.solve(fitted_to(A, data.b), data, value)
    x = found.x.real.astype(data.b.dtype)
    seen = x if x.shape == data.truth.shape else A.crop(x)
    restored = Restored(x, seen, jnp.asarray(chosen, x.dtype), jnp.asarray(found.converged).all())
    if x.shape[-len(A.input_shape) :] != tuple(A.input_shape) and found.history:
        restored = restored._replace(residual=found.history["residual"][-1] / norm(data.b))
    if not solver.history:
        return restored
    if solver.has_steps and found.history:
        return restored._replace(steps=found.iterations, errors=found.history["error"])
    distance, size = (
        norm(image / abs(data.truth).max()) for image in (seen - data.truth, data.truth)
    )
    return restored._replace(steps=jnp.ones((), int), errors=(distance / size)[None])


def _synthesize(
    _: None, row: tuple[Array, Array, Array], A: Convolution, S: Spectrum, floor: Array, c: Array
) -> Restored:
    """One program serves both kinds of filter."""
    penalty, value, truncates = row
    cut, damped = (f(S.values, value * penalty, floor) for f in (truncation_gain, tikhonov_gain))
    x = S.synthesize(jnp.where(truncates, cut, damped) * c).real
    return Restored(x, A.crop(x), value, jnp.ones((), bool))


def lean_operator(group: Group) -> Any:
    """Without its factors where they gain little, so that all PSFs of one shape share code."""
    A, variant = group.operator, group.variants[0]
    small = np.prod(A.shape) < LARGE and variant.solver.built_in and not variant.case.basis
    lean = small or variant.case.basis == "eigen"
    return without_factors(A) if lean and isinstance(A, Convolution) else A


class Filtered:
    """Spectral filters: one analysis of each image, and a synthesis for each row."""

    def __init__(self, group: Group, devices: Devices, rows: Rows, data: Data) -> None:
        self.devices, self.rows, self.operator = devices, rows, lean_operator(group)
        self._group = group
        self._basis = Basis(self.operator, group.variants[0].case.basis, devices, data.b)
        S, floor, laplacian = self._basis.diagonalize.outputs
        row, c = (laplacian, data.noise_std, np.bool_()), self._basis.analyze.outputs
        self._program = devices.program(
            _synthesize, None, row, self.operator, S, floor, c, rows=rows
        )
        self.programs = [self._basis.diagonalize, self._basis.analyze, self._program]

    def opened(self, A: LinearOperator) -> Callable[[Data], Restorer]:
        S, floor, laplacian = self._basis.diagonalize(A)
        filters = {v: v.solver.filter for v in self._group.variants if v.solver.filter}
        penalties = {v: chosen.penalty(np.asarray(laplacian)[0]) for v, chosen in filters.items()}

        def observed(data: Data) -> Restorer:
            c = self._basis.analyze(S, data.b)

            def restore(used: Array, rows: Sequence[int]) -> Restored:
                points = [
                    (penalties[v], np.array(value, data.b.dtype), filters[v].truncates)
                    for v, value in (self._group.rows[row] for row in rows)
                ]
                table = tuple(padded(col, self.rows.width) for col in zip(*points, strict=True))
                return self._program(used, self.devices.copies(table), A, S, floor, c)

            return restore

        return observed


class Solved:
    """A whole solve for each row of one variant.

    A method that cannot be traced is called as it is, on one device and a row at a time.
    """

    def __init__(self, group: Group, devices: Devices, rows: Rows, data: Data) -> None:
        self.devices, self.rows, self.operator = devices, rows, lean_operator(group)
        self._group, self._solver = group, group.variants[0].solver
        self.programs: list[Program] = []
        with contextlib.suppress(*FAILURES):  # If the method is broken, each point will say so.
            examples = data.noise_std, self.operator, data
            program = devices.program(_solve, self._solver, *examples, rows=rows)
            self.programs = [program] if program.length <= _LONGEST_TRACE else []
        if not self.programs:
            self.devices, self.rows = devices.first(), ONE_ROW

    def opened(self, A: LinearOperator) -> Callable[[Data], Restorer]:
        def observed(data: Data) -> Restorer:
            def compiled(used: Array, rows: Sequence[int]) -> Restored:
                values = padded([self._group.rows[row][1] for row in rows], self.rows.width)
                table = self.devices.copies(values.astype(data.b.dtype))
                return self.programs[0](used, table, A, data)

            def called(_: Array, rows: Sequence[int]) -> Restored:
                own = Data(*(np.asarray(array)[0] for array in data))
                value = self._group.rows[rows[0]][1]
                found = _solve(
                    self._solver, value, self.operator, own._replace(b=jnp.asarray(own.b))
                )
                return self.devices.copies(jax.tree.map(lambda a: np.asarray(a)[None], found))

            return compiled if self.programs else called

        return observed
