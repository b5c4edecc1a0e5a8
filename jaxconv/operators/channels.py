"""A convolution with a PSF of its own for each channel, or for each item of a batch."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import is_traced
from jaxconv.core.pytrees import replaced
from jaxconv.core.solution import Solution
from jaxconv.kernels.symbol import Grid
from jaxconv.operators.base import Map
from jaxconv.operators.blur import Blur, replace
from jaxconv.operators.layout import LaidOut
from jaxconv.operators.solves.equations import NormalEquations, Plan, Solver, as_solution
from jaxconv.operators.structure import resolve_structure


@dataclasses.dataclass(frozen=True, eq=False)
class EachChannel(LaidOut):
    """What `Convolution` returns for a PSF with more axes than it blurs. Its `operator` has no PSF.

    The channels are one problem to a solver, whose data step keeps each channel's fast route.
    """

    psf: Array  # It lines up with the data's last axes.
    detects: bool  # Whether a solve looks for a structure that all the PSFs have.

    def _listed(self) -> Array:
        taps = self.operator._static.psf_shape
        return jnp.broadcast_to(self.to_end(self.psf), (*self.channels, *taps)).reshape(-1, *taps)

    def _each(self, function: Callable[..., Any], *arrays: Array | None) -> Any:
        """`function(A, *arrays)` for each channel. The results have one first axis for them."""

        def channel_first(x: Array) -> Array:
            moved, ndim = self.to_end(x), len(self.axes)
            flat = moved.reshape(*x.shape[: -self._rank], -1, *moved.shape[-ndim:])
            return jnp.moveaxis(flat, -ndim - 1, 0)

        def one(psf: Array, given: tuple[Array | None, ...]) -> Any:
            return function(replace(self.operator, psf), *given)

        return jax.vmap(one)(self._listed(), jax.tree.map(channel_first, arrays))

    def _joined(self, x: Array) -> Array:
        ndim = len(self.axes)
        x = jnp.moveaxis(x, 0, -ndim - 1)
        return self.from_end(x.reshape(*x.shape[: -ndim - 1], *self.channels, *x.shape[-ndim:]))

    def as_of_now(self, dtype: np.dtype, to_solve: bool = True) -> Self:
        A = self.operator
        if self.detects and not is_traced(self.psf):
            psfs = np.moveaxis(np.asarray(self.psf), self.axes, range(-A.ndim, 0))
            shared = {"separable", "symmetric"}
            for psf in psfs.reshape(-1, *psfs.shape[-A.ndim :]):
                shared &= set(resolve_structure("auto", psf, A.center, "unknown" in A.boundary))
            A = replace(A, structure=tuple(sorted(shared)))
        return replaced(self, operator=A.as_of_now(dtype, to_solve), detects=False)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        return lambda x: self._joined(self._each(lambda A, x: A.prepare(dtype, transposed)(x), x))

    def scaled(self, factor: Array) -> Self:
        return replaced(self, psf=self.psf * factor)

    def reblurring(self) -> Self:
        flipped = replace(self.operator, self._listed()[0]).flipped
        operator = replace(self.operator, center=flipped.center)
        return replaced(self, operator=operator, psf=jnp.flip(self.psf, self.axes).conj())

    def plan(self, power: int, strategy: str | None, basis: str, direct: bool) -> Plan:
        """The equations of one channel. The whole has no diagonal form for a rule to use."""
        whole = super().plan(power, strategy, basis, direct)
        one = replace(self.operator, self._listed()[0]).plan(power, strategy, basis, direct)
        return whole._replace(strategy=one.strategy)

    def normal_solver(self, equations: NormalEquations) -> Solver:
        if equations.inner or not all(term.is_plain for term in equations.penalties):
            return super().normal_solver(equations)

        def one(A: Blur, weights: Array | None, *given: Array) -> Solution:
            own = equations._replace(weights=weights, route="auto")
            return as_solution(A.normal_solver(own)(*given))

        def solve(*given: Array | None) -> Solution:
            found = self._each(one, equations.weights, *given)
            status = {"converged": found.converged.all(), "iterations": found.iterations.max()}
            return dataclasses.replace(found, x=self._joined(found.x), **status)

        return solve

    def norm_bound(self) -> Array:
        return self._each(Blur.norm_bound).max()

    def gain(self) -> Array:
        return self._each(Blur.gain).max()

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        own = functools.partial(Blur.power_spectrum, grids=[grids[axis] for axis in self.axes])
        power = self._each(own).mean(0)
        return self.from_end(power.reshape((1,) * len(self.channels) + power.shape))

    def why_negative(self) -> str | None:
        return replace(self.operator, self.psf).why_negative()

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.psf)
