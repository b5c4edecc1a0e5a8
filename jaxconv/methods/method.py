"""`Method`: an algorithm as pure steps, and `Traits`: what the loop and the rules ask of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    as_parameter,
    below_zero,
    check_real,
    divide,
    epsilon,
    is_traced,
    norm,
)
from jaxconv.core.errors import InputError
from jaxconv.core.loops import unit
from jaxconv.core.pytrees import Pytree
from jaxconv.core.solution import Solution
from jaxconv.methods.observation import Observation
from jaxconv.objectives.noise import Poisson
from jaxconv.operators.base import LinearOperator

State = Any  # Any pytree of arrays. Each step returns it with the same shapes.
Value = Any  # Of the parameter: a number or a map, which may be traced. None if there is none.
SomeMethod = TypeVar("SomeMethod", bound="Method")


class Traits(NamedTuple):
    """The facts about a method. Its class, or one of its options, sets each by this name."""

    default_steps: int = 100  # The most steps to take, unless the loop is told.
    has_fixed_steps: bool = False  # Whether it can take no more than those.
    is_direct: bool = False  # Whether it has one step, which takes a whole batch.
    # Whether its steps approach a limit. The loop then stops there, and differentiates there.
    converges: bool = False
    tol: ArrayLike | None = None  # The `distance` of a step at the limit. By default 1e-4.
    stops_at_noise: bool = True  # For a count of steps: whether the discrepancy principle applies.
    stops_itself: bool = False  # Whether, given no count, it finds its best step on its own.
    knows_residual: bool = False  # Whether `residual_norm` costs nothing.
    stores_steps: bool = False  # Whether its state grows with `Observation.most_steps`.
    resumes: bool = False  # Whether its state is kept, and `init` takes up `Observation.earlier`.
    takes_weights: bool = True
    takes_weight_map: bool = False  # Whether λ may differ from sample to sample.
    takes_pilot: bool = False  # Whether it reads `Observation.pilot` if not told the noise.
    takes_floor: bool = False  # Whether it keeps x above `Observation.floor`.
    always_positive: bool = False  # Whether x cannot go below zero.
    joins_colour: bool = False  # Whether a last batch axis of 3 holds the colours of one picture.
    likelihood: Literal["gaussian", "poisson", "any"] = "gaussian"
    refused_rules: tuple[str, ...] = ()
    needs_value: bool = True  # Else its value may be None.
    first_guess: Callable[[Observation], Value] | None = None  # Where a rule starts its search.
    # Of the value and the data's contrast: how many steps a solve that ends early should take with
    # `Observation.warming_up` set.
    warm_up_steps: Callable[[Value, Array], Array] | None = None
    # `solve(A, b, value, *, weights, x0, steps)` replaces the loop, and need not be traceable.
    solve: Callable[..., Solution] | None = None

    @property
    def has_limit(self) -> bool:
        """Whether the loop may stop at a limit. A `tol` of 0 asks for every step."""
        return self.converges and (is_traced(self.tol) or bool(self.tol != 0))


@dataclasses.dataclass(frozen=True)
class Method(Pytree):
    """An algorithm with its options, which are the fields of a frozen dataclass.

    To make your own, subclass it and write `step`, and `init` and `result` unless the state is x
    itself. `iterate`, `deblur` and sweeps then run those steps, under every rule that suits them.
    Set `parameter = "iterations"` if the count of steps is what regularises. The `value` of that
    parameter may be traced, as may the options that hold floats.

    >>> class Descent(jc.Method):
    ...     name, parameter = "descent", "iterations"
    ...     def step(self, observation, x, value):
    ...         A, b = observation.A, observation.b
    ...         return x + 0.5 * A.T(b - A(x))
    >>> print(jc.iterate(Descent(), jc.Convolution([1], 1), [8], 3).history["residual"])
    [4. 2. 1.]
    """

    name: ClassVar[str] = "method"
    parameter: ClassVar[str] = "lam"  # Or "threshold", or "iterations".

    @property
    def traits(self) -> Traits:
        """What the method says of itself, such as `takes_weights = False`, over the defaults."""
        cls: type = type(self)
        return Traits(**{name: getattr(self, name) for name in _declared(cls)})

    def options(self) -> dict[str, Any]:
        """The options by name."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def resolve(self, A: LinearOperator) -> Self:
        """Fill in the options that depend on the operator, or refuse it. It runs on the host."""
        return self

    def prepare(self, observation: Observation, value: Value) -> Any:
        """Do the work that all steps share. They find it as `observation.prepared`."""
        return None

    def init(self, observation: Observation, value: Value) -> State:
        """The first state. By default it is x itself: `observation.start()`, or else zero."""
        x0, b = observation.start(), observation.b
        return jnp.zeros_like(b, shape=observation.A.input_shape) if x0 is None else x0

    def resume(self, observation: Observation, state: State) -> State:
        """Adapt a state that an earlier solve has left, perhaps at another value."""
        return state

    def step(self, observation: Observation, state: State, value: Value) -> State:
        """Perform one step, and return the next state."""
        raise NotImplementedError(f"{type(self).__name__} must define step, or solve.")

    def result(self, observation: Observation, state: State) -> Array:
        """The x that a state stands for."""
        return state

    def is_finished(self, observation: Observation, state: State) -> Array | None:
        """Whether to take no further step. None if the method cannot tell."""
        return None

    def distance(self, observation: Observation, after: State, before: State) -> Array:
        """How far one step has moved the state. By default x's move, over the spread of x."""
        x = self.result(observation, after)
        scale = unit(x)
        x, last = x / scale, self.result(observation, before) / scale
        spread, size = norm(x - x.mean()), norm(x)
        # A constant is judged by its size. A pedestal under a picture must not count so.
        spread = jnp.where(spread > 100 * epsilon(x) * size, spread, size)
        return divide(norm(x - last), spread)

    def predicted(self, observation: Observation, state: State) -> Array:
        """The data that x explains: Ax, plus any background among the method's options."""
        return observation.A.prepare(observation.b.dtype)(self.result(observation, state))

    def residual_norm(self, observation: Observation, state: State) -> Array:
        """‖√W (Ax − b)‖."""
        return observation.residual_norm(self.predicted(observation, state))

    def objective(self, observation: Observation, state: State, value: Value) -> Array:
        """What the steps lower. By default the data term, ½‖√W (Ax − b)‖²."""
        return self.residual_norm(observation, state) ** 2 / 2

    def postprocess(self, observation: Observation, state: State, found: Solution) -> Solution:
        """Any final change to the solution, such as telling a breakdown from convergence."""
        return found


@functools.cache
def _declared(cls: type) -> set[str]:
    """The traits that a class sets. Any above a `solve` describe steps that are not taken."""
    classes = cls.__mro__
    last = next((i for i, each in enumerate(classes) if "solve" in vars(each)), len(classes))
    names = {name for each in classes[: last + 1] for name in vars(each)}
    return names & set(Traits._fields)


@dataclasses.dataclass(frozen=True)
class Direct(Method):
    """A method of one step, which returns the `Solution` for a whole batch."""

    is_direct = True

    def init(self, observation: Observation, value: Value) -> None:
        return None

    def result(self, observation: Observation, state: Solution) -> Array:
        return state.x

    def postprocess(self, observation: Observation, state: Solution, found: Solution) -> Solution:
        return dataclasses.replace(state, x=found.x, history=found.history)


def configured(method: SomeMethod, /, **options: Any) -> SomeMethod:
    """A copy with these options. None leaves one as it is. No option is ever ignored."""
    given, known = {k: v for k, v in options.items() if v is not None}, method.options()
    for name in given:
        if name not in known:
            others = f"It has: {', '.join(known)}." if known else ""
            raise InputError(f"{method.name} has no {name}. Leave it out. {others}".strip())
    return dataclasses.replace(method, **given) if given else method


def check_numbers(method: Method, **conditions: str) -> None:
    """Check that each of these options is None or one number, such as `tol="not negative"`."""
    for name, condition in conditions.items():
        if (given := getattr(method, name)) is not None:
            vars(method)[name] = as_parameter(given, name, condition, single=True)


def check_observation(method: Method, observation: Observation) -> None:
    """Refuse what the method cannot use. It runs before compiling, on the whole batch."""
    name, traits, noise = method.name, method.traits, observation.noise
    if observation.weights is not None and not traits.takes_weights:
        raise InputError(
            f"{name} cannot leave out or weigh samples. Fill them in, or use tv-hessian."
        )
    if traits.always_positive:
        check_real(observation.b, name)
        if (low := below_zero(observation.x0)) is not None:
            raise InputError(f"x0 has negative values, down to {low:.3g}. {name} needs x0 ≥ 0.")
    if noise is None or traits.likelihood == "any":
        return
    poisson = traits.likelihood == "poisson"
    if not (isinstance(noise, Poisson) if poisson else noise.is_least_squares):
        raise InputError(
            f"{name} has no noise model but {'Poisson' if poisson else 'least squares'}, "
            f"so it cannot use this {type(noise).__name__}. Leave noise out, or use tv."
        )
