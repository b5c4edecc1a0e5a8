"""The defaults: the λ, or the step, whose result lies nearest to the estimate of `pilot.py`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import epsilon, keep, real_dtype, with_precision
from jaxconv.core.loops import safe_norm, unit, while_loop
from jaxconv.core.sharding import compiled_over_batch
from jaxconv.core.solution import Solution
from jaxconv.methods.loop import Report
from jaxconv.methods.method import Method, State, Traits, Value
from jaxconv.methods.observation import Estimate, Observation
from jaxconv.methods.pilot import has_pilot, vertex, with_pilot
from jaxconv.methods.rules.base import Choice, Rule
from jaxconv.methods.rules.classical import GCV
from jaxconv.operators.base import LinearOperator

# Decades of λ over the operator's squared gain. The search goes down from the first, since a Krylov
# solve with a λ that is far too small is slow. Below the pilot's own λ, it ends once the distance
# has risen by the last factor.
_LARGEST, _SMALLEST, _STRIDE, _RISEN = 3.0, -10.0, 0.75, 1.05
# Steps go on to this many times the best count so far, and so many more, in case they come nearer
# again. A gain of less than the last share is none.
_PATIENCE, _LEAST_PATIENCE, _LEAST_GAIN = 1.25, 3, 1e-5
_CLEAR_GAIN = 0.1  # Over the data. Below it the pilot's own error decides which is really better.


class Pilot(Rule):
    """The value whose result lies nearest to an estimate that assumes no boundary.

    So it allows for the boundary's error, and needs no noise level. It suits `tikhonov` and `tsvd`,
    and takes about ten solves. For an operator that is no blur it is `GCV`.

    >>> problem = jc.make_problem(np.sin(np.arange(200) / 9), "gaussian:sigma=2", noise=0.001)
    >>> A = jc.Convolution("gaussian:sigma=2", problem.observed.shape, "zero")
    >>> print(jc.choose_lambda(A, problem.observed) > jc.choose_lambda(A, problem.observed, "gcv"))
    True
    """

    name = "pilot"

    def suits(self, method: Method) -> bool:
        return method.traits.is_direct and super().suits(method)

    def choice_for(
        self, method: Method, observation: Observation, report: Report = lambda share: None
    ) -> Choice:
        self.check(method, observation)
        if not has_pilot(observation.A):
            return GCV().choice_for(method, observation, report)
        data = observation.b, observation.weights, with_pilot(observation).pilot
        return Choice(_nearest_value(observation.A, data, method))


@compiled_over_batch(apart=False)
def _nearest_value(
    A: LinearOperator, data: tuple[Array, Array | None, Estimate], method: Method
) -> Array:
    b, weights, pilot = data
    surely_past = lax.stop_gradient(jnp.log10(pilot.lam.min()) - 1)
    gain, largest = Observation(A, b).with_unit_gain()[0], 1 if weights is None else unit(weights)

    def value_at(exponent: Array) -> Array:
        root = gain * 10 ** (exponent / 2)
        return root if method.parameter == "threshold" else root * largest * root

    def distance(problem: tuple, exponent: Array) -> Array:
        method, observation, targets = problem
        observation = observation._replace(most_steps=method.traits.default_steps)
        x = method.step(observation, None, value_at(exponent)).x
        return safe_norm(observation.A.crop(x) - targets) / unit(targets)

    def lower(walk: tuple[Array, ...]) -> tuple[Array, ...]:
        exponent, best, least, _ = walk
        here = distance(lax.stop_gradient(problem), exponent)
        return (
            exponent - _STRIDE,
            jnp.where(here < least, exponent, best),
            jnp.fmin(here, least),
            here,
        )

    problem = with_precision(method, b), Observation(A, b, weights), pilot.scene
    start, far = (jnp.asarray(number, gain.dtype) for number in (_LARGEST, np.inf))
    walk: tuple[Array, ...] = while_loop(
        lambda walk: (
            (walk[0] >= _SMALLEST) & ((walk[0] > surely_past) | (walk[3] <= _RISEN * walk[2]))
        ),
        lower,
        (start, start, far, far),
    )
    near = walk[1] + _STRIDE / 2 * np.arange(-1, 2, dtype=gain.dtype)
    return value_at(vertex(lax.map(lambda t: distance(problem, t), near), near))


class _Search(NamedTuple):
    state: State
    taken: Array
    best: Array  # The x that has come nearest,
    best_step: Array  # after so many steps,
    least: Array  # and its distance.


@dataclasses.dataclass(frozen=True)
class UntilNearest(Method):
    """Another method's steps, of which the one that comes nearest to the pilot is returned."""

    parameter = "iterations"

    method: Method

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method.name

    @property
    def traits(self) -> Traits:
        return self.method.traits

    def prepare(self, observation: Observation, value: Value) -> tuple[Observation, Array]:
        own = observation._replace(prepared=self.method.prepare(observation, value))
        assert observation.pilot is not None
        return own, observation.pilot.scene

    def init(self, observation: Observation, value: Value) -> _Search:
        own, zero = observation.prepared[0], jnp.zeros((), np.int32)
        state, far = self.method.init(own, value), jnp.asarray(np.inf, real_dtype(own.b))
        return _Search(state, zero, self.method.result(own, state), zero, far)

    def step(self, observation: Observation, state: _Search, value: Value) -> _Search:
        own, target = observation.prepared
        new, taken = self.method.step(own, state.state, value), state.taken + 1
        x = self.method.result(own, new)
        distance = lax.stop_gradient(safe_norm(own.A.crop(x) - target))
        is_nearer = distance < (1 - _LEAST_GAIN) * state.least
        pairs = zip((x, taken, distance), state[2:], strict=True)
        return _Search(new, taken, *(jnp.where(is_nearer, *pair) for pair in pairs))

    def _has_passed(self, state: _Search) -> Array:
        return state.taken >= _PATIENCE * state.best_step + _LEAST_PATIENCE

    def is_finished(self, observation: Observation, state: _Search) -> Array:
        finished = self.method.is_finished(observation.prepared[0], state.state)
        return self._has_passed(state) if finished is None else self._has_passed(state) | finished

    def result(self, observation: Observation, state: _Search) -> Array:
        return self.method.result(observation.prepared[0], state.state)

    def residual_norm(self, observation: Observation, state: _Search) -> Array:
        return self.method.residual_norm(observation.prepared[0], state.state)

    def objective(self, observation: Observation, state: _Search, value: Value) -> Array:
        return self.method.objective(observation.prepared[0], state.state, value)

    def postprocess(self, observation: Observation, state: _Search, found: Solution) -> Solution:
        """It has not converged if the limit cut it short, or if no step is better than the data.

        The data is then returned, after no steps.
        """
        own, target = observation.prepared
        data = _data_as_scene(own)
        data = jnp.maximum(data, 0) if self.traits.always_positive else data
        is_useless = state.least > (1 - _CLEAR_GAIN) * safe_norm(own.A.crop(data) - target)
        is_useless &= safe_norm(state.best - data) > 100 * epsilon(data) * safe_norm(data)
        last = jnp.maximum(state.best_step - 1, 0)
        rows = jnp.minimum(np.arange(observation.most_steps or 0, dtype=np.int32), last)
        return dataclasses.replace(
            found,
            x=jnp.where(is_useless, data, state.best),
            converged=(found.converged | (state.best_step < state.taken)) & ~is_useless,
            iterations=state.best_step * ~is_useless,
            history=jax.tree.map(lambda series: series[rows], found.history),
        )


def _data_as_scene(observation: Observation) -> Array:
    """The data in the units of x, with its margins and its gaps filled in."""
    (A, b, w), smooth = observation[:3], observation.spread_data()
    seen, embed = jax.vjp(A.crop, smooth)
    change = b / observation.with_unit_gain()[0] - seen
    return smooth + embed(change if w is None else keep(w > 0, change))[0]
