"""What a name in `sweep.method` stands for: a built-in method, `deblur`, or the user's code."""

import dataclasses
import functools
import inspect
import math
import typing
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pydantic
from jax import Array

from jaxconv import noise as noise_models
from jaxconv.core.arrays import abs2
from jaxconv.core.errors import InputError, check_name
from jaxconv.core.solution import History, Solution
from jaxconv.methods.function import FunctionMethod
from jaxconv.methods.iterate import iterate
from jaxconv.methods.method import Method, check_observation, configured
from jaxconv.methods.observation import Observation
from jaxconv.methods.rules.table import RULES, rules_for
from jaxconv.methods.schedule import Stop
from jaxconv.methods.table import METHODS, as_method
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.methods.tsvd import Truncation
from jaxconv.objectives.noise import Noise
from jaxconv.operators.base import LinearOperator
from jaxconv.psf.units import read_quantity
from jaxconv.restore.automatic import deblur
from jaxconv.restore.policy import arrays_needed, policy_of
from jaxconv.sweeps.axes import AUTO, LIKELIHOOD, SHARED_OPTIONS
from jaxconv.sweeps.filters import Filter
from jaxconv.sweeps.plugins import METHOD_STREAM, Plugins, random_key
from jaxconv.sweeps.schema import DEFAULT, FORMER_NAMES

FIXED = "fixed"  # The rule of a point whose parameter the config gives.
_STEP_LIMIT = "iterations"  # An option of every `Method` that does not sweep it.
_REQUIRED = inspect.Parameter.empty
# A search for λ has met the discrepancy principle if the residual is this near the noise. It leaves
# room for a threshold, which changes the residual in jumps.
_DISCREPANCY_SLACK = 0.1
_HUBER_DELTA = 0.02  # Scenes run from 0 to 1, where the class's own 1 would be least squares.


class Data(NamedTuple):
    """What a solve may be told of one draw."""

    b: Array
    noise_rms: Array  # Of the noise that was drawn, for the rules.
    noise_std: Array  # As the config states it, for plugins.
    seed: Array
    truth: Array  # Only to record a history with.


@dataclasses.dataclass(frozen=True)
class Automatic(Method):
    """`deblur`, which has no parameter to sweep. It cannot be traced."""

    name = AUTO
    parameter = ""

    boundary: str = AUTO
    method: str = AUTO
    nonnegative: bool | None = None
    _picks_boundary: bool = True  # Else it is given the operator, and not just its PSF.

    def restore(self, A: Any, b: Array, steps: int | None) -> Solution:
        blur: Any = A.psf if self._picks_boundary else A
        channel_axis = 0 if b.ndim == len(A.shape) + 1 else None
        options = dict(self.options())
        options["method"] = FORMER_NAMES.get(self.method, self.method)
        found = deblur(b, blur, channel_axis=channel_axis, iterations=steps, **options)
        # `deblur` keeps the data's units, and the truth is in the scene's.
        x: Any = found.image / found.psf_sum
        misfit: Any = np.array([np.linalg.norm(found.residual)])  # For an x that lacks its margins.
        status: Any = np.asarray(found.converged), np.asarray(found.iterations)
        value: Any = found.lam or 0.0
        return Solution(x, *status, history=History({"residual": misfit}), value=value)


@dataclasses.dataclass(frozen=True)
class Solver:
    """A method with its options, and the rule that finds its parameter."""

    method: Method
    built_in: bool
    rule: str = FIXED
    steps: int | None = None
    filter: Filter | None = None  # Once resolved, if the method is a spectral filter.
    noise: Noise | None = None  # The likelihood, unless it is the Gaussian.
    history: bool = False
    knows_noise: bool = True

    @property
    def parameter(self) -> str:
        return self.method.parameter

    @property
    def rules(self) -> tuple[str, ...]:
        return rules_for(self.method)

    @property
    def has_steps(self) -> bool:
        """Whether the loop runs it, so that it can have a history."""
        return not (self.method.traits.solve or isinstance(self.method, Automatic))

    @property
    def joins_colour(self) -> bool:
        return policy_of(self.method).joins_colour

    def arrays(self, ndim: int) -> int:
        """An upper estimate of a solve's peak memory, in arrays of the size of x."""
        if isinstance(self.method, Automatic):
            return max(arrays_needed(method, ndim) for method in METHODS.values())
        return arrays_needed(self.method, ndim, self.steps)

    @property
    def counts_steps(self) -> bool:
        """Whether it takes a given number of steps, and so has no stopping rule to miss."""
        return self.parameter == "iterations" and self.rule == FIXED

    @property
    def _asks(self) -> list[str]:
        """What a plugin's function asks to be told, and its config does not set."""
        return self.method.asks if isinstance(self.method, FunctionMethod) else []

    @property
    def needs_noise_level(self) -> str:
        """Who cannot do without it, if anyone."""
        if self.rule in RULES and RULES[self.rule].needs_noise_std:
            return f"The {self.rule} rule"
        required = "noise_std" in self._asks and self._defaults()["noise_std"] is _REQUIRED
        return self.method.name if required else ""

    @property
    def shared_options(self) -> dict[str, str]:
        options = self.method.options()
        return {key: options[key] or "" for key in SHARED_OPTIONS if key in options}

    def _defaults(self) -> dict[str, Any]:
        """A function's options are its parameters after the first three."""
        if isinstance(self.method, FunctionMethod):
            parameters = list(inspect.signature(self.method.function).parameters.values())
            return {parameter.name: parameter.default for parameter in parameters[3:]}
        return {_STEP_LIMIT: None} | self.method.options()

    def options(self) -> dict[str, Any]:
        """All that it runs with, but what it is told of each draw."""
        found = self._defaults()
        if self.steps and not self.counts_steps:
            found[_STEP_LIMIT] = self.steps
        shown = (item for item in found.items() if item[0] not in self._asks)
        return {key: value for key, value in shown if isinstance(value, str | int | float | tuple)}

    def changed(self, options: dict[str, Any]) -> dict[str, Any]:
        defaults = self._defaults() if options else {}
        return {key: value for key, value in options.items() if value != defaults[key]}

    def _names_code(self, value: Any) -> bool:
        """A built-in method's option may be a plugin's object, such as a denoiser."""
        return self.built_in and isinstance(value, str) and ":" in value

    def check_options(self, options: dict[str, list]) -> None:
        known = [key for key in (self.parameter, *self._defaults(), LIKELIHOOD) if key]
        types = typing.get_type_hints(type(self.method)) if self.built_in else {}
        types.pop(LIKELIHOOD, None)  # The config's key is not the class's attribute.
        for key, values in options.items():
            check_name("option", key, dict.fromkeys(known))
            strict = pydantic.ConfigDict(strict=True, arbitrary_types_allowed=True)
            adapter = pydantic.TypeAdapter(types.get(key, Any), config=strict)
            for value in (v for v in values if v != DEFAULT and not self._names_code(v)):
                try:
                    adapter.validate_python(value)
                except pydantic.ValidationError as error:
                    reason = error.errors()[0]["msg"].replace("Input", key)
                    raise InputError(f"{reason}, not {value!r}.") from None

    def with_options(self, options: dict[str, Any], rule: str, plugins: Plugins) -> Self:
        options = {
            key: plugins.find(value, "name", lambda _: True) if self._names_code(value) else value
            for key, value in options.items()
        }
        if isinstance(self.method, FunctionMethod):
            function = functools.partial(self.method.function, **options)
            method = FunctionMethod(function, self.method.name) if options else self.method
            return dataclasses.replace(self, method=method, rule=rule)
        own = {k: v for k, v in options.items() if not (k in SHARED_OPTIONS and v == AUTO)}
        steps = None if _STEP_LIMIT in self.method.options() else own.pop(_STEP_LIMIT, None)
        return dataclasses.replace(
            self, method=configured(self.method, **own), rule=rule, steps=steps
        )

    def given_the_operator(self) -> Self:
        """For a problem that is more than one PSF."""
        if not isinstance(self.method, Automatic):
            return self
        if self.method.boundary != AUTO:
            raise InputError("With an operator, auto takes its boundary from sweep.boundary.")
        return dataclasses.replace(
            self, method=dataclasses.replace(self.method, _picks_boundary=False)
        )

    def resolved(self, A: Any, most_steps: int) -> Self:
        """Fill in the options that depend on the operator, or refuse it."""
        method, found = self.method.resolve(A), None
        if self.noise:
            b: Any = np.broadcast_to(np.ones((), A.dtype), A.shape)
            check_observation(method, Observation(A, b, None, self.noise))
        plan = method.plan() if isinstance(method, Tikhonov | Truncation) else None
        if self.built_in and self.rule == FIXED and plan and plan.route != "krylov":
            found = Filter(self.parameter == "threshold", plan)
        return dataclasses.replace(
            self, method=method, steps=most_steps or self.steps, filter=found
        )

    def _told(self, data: Data) -> Method:
        if not isinstance(self.method, FunctionMethod):
            return self.method
        key = random_key(data.seed, METHOD_STREAM) if "key" in self._asks else None
        return self.method.told(key=key, noise_std=data.noise_std if self.knows_noise else None)

    def _iterated(self, method: Method, A: LinearOperator, data: Data, value: Any) -> Solution:
        if self.steps and method.traits.has_limit:  # So that they are only the most.
            method = configured(method, tol=Stop.of(method, value).tol)
        history = self.history and self.has_steps
        size = abs(data.truth).max()  # Dividing by it keeps the squares from overflowing.
        distances = functools.partial(_squared_distances, A, data.truth, 1 / size)
        found = iterate(
            method,
            A,
            data.b,
            value if self.rule == FIXED else self.rule,
            self.steps,
            noise=self.noise,
            noise_std=data.noise_rms if self.rule != FIXED and self.knows_noise else None,
            record={"error": distances} if history else (),
        )
        if not history or found.history is None:
            return dataclasses.replace(found, history=None)
        # Items of a batch record their distances to every item's truth, and their own count.
        pairs = found.history["error"]
        items = math.prod(pairs.shape[: pairs.ndim // 2])
        squares = jnp.trace(pairs.reshape(items, -1, items), axis1=0, axis2=2)
        errors = jnp.sqrt(squares / abs2(data.truth / size).sum())
        return dataclasses.replace(found, history=History({"error": errors}))

    def solve(self, A: LinearOperator, data: Data, value: Any) -> tuple[Solution, Any]:
        """The solution, and the value of the parameter that gave it."""
        if isinstance(self.method, Automatic):
            found = self.method.restore(A, data.b, self.steps)
        else:
            found = self._iterated(self._told(data), A, data, value)
        if self.rule == "discrepancy" and self.parameter != "iterations":
            residual = jnp.sqrt(abs2(A(found.x) - data.b).mean())
            met = abs(residual - data.noise_rms) <= _DISCREPANCY_SLACK * data.noise_rms
            found = dataclasses.replace(found, converged=found.converged & met)
        return found, value if self.rule == FIXED else found.value


def _squared_distances(A: LinearOperator, truth: Array, scale: Array, x: Array) -> Array:
    """From one item's x to the truth of each item."""
    seen = A.crop(x).real
    gap = (jnp.broadcast_to(seen, truth.shape) - truth) * scale
    return abs2(gap).sum(range(-seen.ndim, 0))


def find_solver(name: str, plugins: Plugins) -> Solver:
    if ":" in name:
        found = plugins.find(name, "method", lambda one: callable(one) or isinstance(one, Method))
        return Solver(as_method(found), built_in=False)
    table = METHODS | {AUTO: Automatic()}
    return Solver(table[check_name("method", name, table)], built_in=True)


def find_likelihood(text: str, plugins: Plugins) -> Noise:
    """A model of `jaxconv.noise`, as "poisson" or "poisson:gain=0.02", or a plugin's `Noise`."""
    models = {name.lower(): getattr(noise_models, name) for name in noise_models.__all__}
    del models["noise"]
    name, colon, rest = text.partition(":")
    if colon and name not in models:
        return plugins.find(text, "Noise object", lambda found: isinstance(found, Noise))
    model = models[check_name("likelihood", name, models)]
    arguments = {"delta": _HUBER_DELTA} if name == "huber" else {}
    for key, _, value in (item.partition("=") for item in rest.split(",") if item):
        check_name(f"{name} parameter", key.strip(), inspect.signature(model).parameters)
        arguments[key.strip()] = read_quantity(key, value).values[0]
    return model(**arguments)
