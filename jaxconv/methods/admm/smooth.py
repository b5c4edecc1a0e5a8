"""ADMM's x-step with smooth priors in it, by nonlinear conjugate gradients.

Such a prior is not split off, so it need not be convex, and no bound on its curvature is needed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import divide, inner, norm
from jaxconv.core.sharding import varying_alike
from jaxconv.krylov.conjugate import Linear
from jaxconv.krylov.inner_steps import stepped
from jaxconv.methods.admm.workspaces import Workspace
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.terms import Term, Units
from jaxconv.operators.solves.equations import Penalty

# In one x-step. Each x-step starts its search anew, so few steps are slow on a stiff prior.
_STEPS = 12
_PROBE = 0.05  # The noise at which a prior's typical curvature is measured, over the contrast.
_GROWTH = 4  # The most by which a step's length differs from its trial's.


class _Search(NamedTuple):
    x: Array
    gradient: Array
    direction: Array
    last: Array  # The last preconditioned gradient,
    energy: Array  # and its product with that gradient.
    trial: Array  # The length to try next.


def _descend(precondition: Linear, gradient: Callable[[Array], Array], x: Array) -> Array:
    """Polak and Ribière's directions, and lengths by a secant. Values would round too coarsely."""

    def step(state: _Search, _: None) -> tuple[_Search, None]:
        x, g, trial = state.x, state.gradient, state.trial
        z = precondition(g)
        energy = inner(g, z).real
        share = jnp.maximum(divide(energy - inner(g, state.last).real, state.energy), 0)
        direction = share * state.direction - z
        direction = jnp.where(inner(g, direction).real < 0, direction, -z)
        slope = inner(g, direction).real
        ahead = inner(gradient(x + trial * direction), direction).real
        length = trial * divide(slope, jnp.minimum(slope - ahead, slope / _GROWTH))
        new = gradient(moved := x + length * direction)
        falls = inner(new, direction).real <= -slope  # Else it has overshot, or met NaN.
        trial = jnp.where(falls, length, jnp.fmin(length, trial) / _GROWTH)
        x, g = jnp.where(falls, moved, x), jnp.where(falls, new, g)
        return _Search(x, g, direction, z, energy, trial), None

    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.real.dtype)
    start = varying_alike(_Search(x, gradient(x), zeros, zeros, zero, zero + 1))
    return lax.scan(step, start, length=_STEPS)[0].x


class Smooth:
    """The sum of some smooth priors, in a solve's units, for scenes near this constant one."""

    def __init__(self, priors: Sequence[Prior], units: Units, flat: Array) -> None:
        self._priors, self._units = priors, units
        noise = (
            _PROBE * units.contrast * jax.random.normal(jax.random.key(0), flat.shape, flat.dtype)
        )
        change = self.gradient(flat + noise) - self.gradient(flat)
        curvature = jnp.abs(inner(noise, change) / inner(noise, noise))
        self.curvature = lax.stop_gradient(jnp.nan_to_num(curvature))

    def gradient(self, x: Array) -> Array:
        scale, weight = self._units.x, self._units.curvature
        return weight * (sum(prior.gradient(x * scale) for prior in self._priors) / scale)

    def x_step(
        self, workspace: Workspace, terms: Sequence[Term], unrolled: bool
    ) -> Callable[[Array, Array, Array], Sequence[Array]]:
        """As `Workspace.x_step` with a rho of 1. It also gives the size of the step left."""
        A = workspace.operator
        equations = workspace.equations(terms, jnp.ones_like(self.curvature), unrolled)
        back = A.prepare_adjoint(equations.dtype)
        # Most priors penalise differences, so the Laplacian stands in for them.
        stand_in = Penalty(self.curvature / (2 * len(A.scene_axes)), 1)
        typical = equations._replace(penalties=(stand_in, *equations.penalties))
        precondition = A.approximate_inverse(typical)

        def solve(pull: Array, target: Array, x: Array) -> Sequence[Array]:
            def gradient(x: Array) -> Array:
                fit = back(workspace.blur(x) - target)
                return fit + equations.penalise(A, x) - pull + self.gradient(x)

            descend = functools.partial(_descend, precondition)
            x = (
                descend(gradient, x)
                if unrolled
                else stepped(gradient, descend, precondition, x, _STEPS)
            )
            return x, workspace.blur(x), lax.stop_gradient(norm(precondition(gradient(x))))

        return solve
