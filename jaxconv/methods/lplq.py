"""ℓp-ℓq minimisation, by iteratively reweighted least squares."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import abs2, check_map, divide, inner, is_traced, norm, root
from jaxconv.core.errors import InputError
from jaxconv.core.loops import unit
from jaxconv.methods.method import Method, Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.objectives.terms import Space
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.solves.equations import NormalEquations, Penalty, as_solution

_CG_STEPS = 6  # In each step. They start from the last x, so their error vanishes at the limit.


class _Problem(NamedTuple):
    """In units in which the data has a peak of 1, and the operator a gain of 1."""

    A: LinearOperator
    b: Array
    lam: Array
    smoothing: Array  # ε.
    data_unit: Array
    pedestal: Array  # It is taken from x, in the user's units.
    unit: Array  # Of x.


class _State(NamedTuple):
    x: Array
    residual: Array  # Ax − b.
    move: Array  # The last step's,
    blurred_move: Array  # and A times it.


@dataclasses.dataclass(frozen=True)
class LpLq(Method):
    """Minimise Σ w (r² + ε²)^(p/2) / p + λ Σ (|∇x|² + ε²)^(q/2) / q, for the residual r = Ax − b.

    This is majorisation-minimisation (Huang, Lanza, Morigi, Reichel and Sgallari, 2017).
    Each step bounds both sums from above by quadratics that touch them at x, and lowers that bound
    by a few steps of preconditioned CG, and then along the last step too, so the objective never
    rises. p < 2 gives way to outliers, and q < 1 keeps edges sharper than total variation. Below 1
    the problem is not convex. Source: `MMGKS` of TRIPs-Py, which lowers the same bounds on a
    growing subspace.

    Attributes:
        tol: Stop when a step moves x by less than this, relative to its spread: 1e-4 by default.
            With 0 every step is taken, and gradients go through the steps.
        p: The residual's exponent, above 0 and up to 2.
        q: The gradient's.
        smoothing: ε, over the data's standard deviation. Less is nearer the true norms, and slower.
    """

    name = "lplq"
    default_steps = 300
    takes_weight_map = True
    converges = True

    tol: float | None = dataclasses.field(default=None, kw_only=True)
    p: float = 2.0
    q: float = 1.0
    smoothing: float = 0.02

    def __post_init__(self) -> None:
        check_numbers(self, tol="not negative", p="positive", q="positive", smoothing="positive")
        for name, exponent in {"p": self.p, "q": self.q}.items():
            if not is_traced(exponent) and exponent > 2:
                raise InputError(f"{name} must be above 0 and at most 2, not {exponent}.")

    def prepare(self, observation: Observation, value: Value) -> _Problem:
        check_map(jnp.asarray(value), "lam", observation.A.input_shape)
        pedestal, _, observation = observation.without_pedestal()
        (gain, scaled), scale = observation.with_unit_gain(), unit(observation.b)
        b, contrast = observation.b / scale, observation.contrast
        contrast = root(abs2(b - b.mean()).mean()) if contrast is None else contrast / scale
        smoothing = self.smoothing * (contrast + 1e-3 * root(abs2(b).mean()) + (norm(b) == 0))
        lam = value / scale ** (self.p - self.q) / gain**self.q
        lam = jnp.broadcast_to(lam, scaled.A.input_shape)
        return _Problem(scaled.A, b, lam, smoothing, scale, pedestal, scale / gain)

    def init(self, observation: Observation, value: Value) -> _State:
        (A, b, *_), x = observation.prepared, self._start(observation)
        return _State(x, A.prepare(b.dtype)(x) - b, jnp.zeros_like(x), jnp.zeros_like(b))

    def _start(self, observation: Observation) -> Array:
        """x0, or else the constant that fits best, in the problem's units."""
        A, b, *_, pedestal, x_unit = observation.prepared
        if observation.x0 is not None:
            return (observation.x0 - pedestal) / x_unit
        ones = jnp.ones_like(b, shape=A.input_shape)
        flat = observation.weighted(A.prepare(b.dtype)(ones))
        return ones * divide(inner(flat, observation.weighted(b)), norm(flat) ** 2)

    def _squares(self, problem: _Problem, state: _State) -> tuple[Array, Array]:
        """r² + ε² and |∇x|² + ε²."""
        A, smoothing, x = problem.A, problem.smoothing, state.x
        space = Space.of_scene(x.shape, A.boundary, A.scene_axes)
        slopes = sum(abs2(space.difference(x, axis)) for axis in space.axes)
        return abs2(state.residual) + smoothing**2, slopes + smoothing**2

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        (A, b, lam, *_), w, x = observation.prepared, observation.weights, state.x
        misfits, slopes = self._squares(observation.prepared, state)
        weights = _power(misfits, self.p / 2 - 1) * (1 if w is None else w)
        equations = NormalEquations(
            (Penalty(lam * _power(slopes, self.q / 2 - 1), 1),),
            b.dtype,
            weights,
            limit=_CG_STEPS,
            route="krylov",
            inner="unrolled" if observation.unrolled else "implicit",
        )
        move = as_solution(A.normal_solver(equations)(b, None, x)).x - x
        blur, last = A.prepare(b.dtype), state.move
        blurred, pulls = blur(move), [equations.penalise(A, each) for each in (move, last)]

        def product(v: Array, image: Array, which: int) -> Array:
            """Under the bound's matrix, with the move or the last one."""
            other = (blurred, state.blurred_move)[which]
            return (inner(image, weights * other) + inner(v, pulls[which])).real

        # CG has made the bound least along its move. Go on along the last, less its part in that.
        overlap = divide(product(last, state.blurred_move, 0), product(move, blurred, 0))
        whole = product(last, state.blurred_move, 1)
        bend = 1.001 * whole - overlap * product(last, state.blurred_move, 0)
        share = -divide(product(x + move, state.residual + blurred, 1), bend)
        more = share * (last - overlap * move), share * (state.blurred_move - overlap * blurred)
        # It hastens the way to the limit, and has no derivative there.
        more = more if observation.unrolled else lax.stop_gradient(more)
        x += move + more[0]
        return _State(x, blur(x) - b, move + more[0], blurred + more[1])

    def result(self, observation: Observation, state: _State) -> Array:
        return state.x * observation.prepared.unit + observation.prepared.pedestal

    def predicted(self, observation: Observation, state: _State) -> Array:
        return observation.b + state.residual * observation.prepared.data_unit

    def objective(self, observation: Observation, state: _State, value: Value) -> Array:
        (misfits, slopes), w = self._squares(observation.prepared, state), observation.weights
        fit = (_power(misfits, self.p / 2) * (1 if w is None else w)).sum() / self.p
        penalty = (observation.prepared.lam * _power(slopes, self.q / 2)).sum() / self.q
        return (fit + penalty) * observation.prepared.data_unit**self.p

    def first_guess(self, observation: Observation) -> Array:
        return 5e-3 * observation.spread() ** (self.p - self.q) * observation.A.gain() ** self.q


def _power(positive: Array, exponent: float) -> Array:
    """On a CPU XLA has vector code for these two, and none for a power."""
    return jnp.exp(exponent * jnp.log(positive))
