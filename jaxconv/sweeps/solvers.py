"""What a name in `sweep.method` stands for: a built-in method, `deblur`, or the user's code."""

import dataclasses
import functools
import inspect
import typing
from typing import Any, Self

import numpy as np
import pydantic
from jax import Array

from jaxconv.core.errors import InputError, check_name
from jaxconv.core.solution import Solution
from jaxconv.methods.base import Method
from jaxconv.methods.function import FunctionMethod
from jaxconv.methods.table import METHODS, as_method
from jaxconv.restore.automatic import deblur
from jaxconv.sweeps.filters import Filter
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.schema import DEFAULT, SHARED_OPTIONS

FIXED = "fixed"  # The rule of a point whose parameter the config gives.
AUTO = "auto"
_STEP_LIMIT = "iterations"  # An option of every `Method` that does not sweep it.


@dataclasses.dataclass(frozen=True)
class Automatic(Method):
    """`deblur`, which has no parameter to sweep and picks its own boundary. It cannot be traced."""

    name = AUTO
    parameter = ""

    boundary: str = AUTO
    method: str = AUTO
    nonnegative: bool | None = None

    def solve_by_rule(
        self, A: Any, b: Array, rule: str, noise_std: Any, steps: int | None = None
    ) -> tuple[Solution, Any]:
        found = deblur(b, A.psf, iterations=steps, **self.options())
        # `deblur` keeps the data's units, and the truth is in the scene's.
        x: Any = found.image / found.psf_sum
        solution = Solution(x, np.asarray(found.converged), np.asarray(found.iterations))  # type: ignore[arg-type]
        return solution, found.lam or 0.0

    def arrays(self, ndim: int, steps: int | None = None) -> int:
        return max(method.arrays(ndim) for method in METHODS.values())


@dataclasses.dataclass(frozen=True)
class Solver:
    """A method with its options, and the rule that finds its parameter."""

    method: Method
    built_in: bool
    rule: str = FIXED
    steps: int | None = None
    filter: Filter | None = None  # Once resolved, if the method is a spectral filter.

    @property
    def parameter(self) -> str:
        return self.method.parameter

    @property
    def rules(self) -> tuple[str, ...]:
        return self.method.rules

    @property
    def counts_steps(self) -> bool:
        """Whether it takes a given number of steps, and so has no stopping rule to miss."""
        return self.parameter == "iterations" and self.rule == FIXED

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

    def changed(self, options: dict[str, Any]) -> dict[str, Any]:
        defaults = self._defaults() if options else {}
        return {key: value for key, value in options.items() if value != defaults[key]}

    def check_options(self, options: dict[str, list]) -> None:
        known = [key for key in (self.parameter, *self._defaults()) if key]
        types = typing.get_type_hints(type(self.method)) if self.built_in else {}
        for key, values in options.items():
            check_name("option", key, dict.fromkeys(known))
            strict = pydantic.ConfigDict(strict=True, arbitrary_types_allowed=True)
            adapter = pydantic.TypeAdapter(types.get(key, Any), config=strict)
            for value in (value for value in values if value != DEFAULT):
                try:
                    adapter.validate_python(value)
                except pydantic.ValidationError as error:
                    reason = error.errors()[0]["msg"].replace("Input", key)
                    raise InputError(f"{reason}, not {value!r}.") from None

    def with_options(self, options: dict[str, Any], rule: str) -> Self:
        if isinstance(self.method, FunctionMethod):
            function = functools.partial(self.method.function, **options)
            method = dataclasses.replace(self.method, function=function) if options else self.method
            return dataclasses.replace(self, method=method, rule=rule)
        own = {k: v for k, v in options.items() if not (k in SHARED_OPTIONS and v == AUTO)}
        steps = None if _STEP_LIMIT in self.method.options() else own.pop(_STEP_LIMIT, None)
        return dataclasses.replace(
            self, method=self.method.configured(**own), rule=rule, steps=steps
        )

    def resolved(self, A: Any, most_steps: int) -> Self:
        """Fill in the options that depend on the operator, or refuse it."""
        method, found = self.method.resolve(A), None
        if self.built_in and self.rule == FIXED and (plan := method.direct_plan()):
            found = Filter(
                self.parameter == "threshold", plan.power, plan.strategy == "homogeneous"
            )
        return dataclasses.replace(
            self, method=method, steps=most_steps or self.steps, filter=found
        )

    def solve(self, A: Any, b: Array, value: Any, noise_std: Any) -> tuple[Solution, Any]:
        """The solution, and the value of the parameter that gave it."""
        if self.rule == FIXED:
            return self.method.solve(A, b, value, steps=self.steps), value
        return self.method.solve_by_rule(A, b, self.rule, noise_std, self.steps)


def find_solver(name: str, plugins: Plugins) -> Solver:
    if ":" in name:
        return Solver(as_method(plugins.find(name)), built_in=False)
    table = METHODS | {AUTO: Automatic()}
    return Solver(table[check_name("method", name, table)], built_in=True)
