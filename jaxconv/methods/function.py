"""A user's function as a method."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution, direct
from jaxconv.methods.method import Method, Value
from jaxconv.objectives.noise import Gaussian, Noise
from jaxconv.operators.base import LinearOperator


def asked_for(function: Callable[..., Any], given: int, offered: Iterable[str]) -> list[str]:
    """The offered names that are arguments of a function, past the first so many, and not bound."""
    try:
        names = list(inspect.signature(function).parameters)[given:]
    except ValueError:  # Some built-in functions have no signature.
        return []
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return [name for name in offered if name in names and name not in bound]


@dataclasses.dataclass(frozen=True)
class FunctionMethod(Method):
    """`function(A, b, lam)`, which returns x or a `Solution`.

    It also gets `noise_std`, `observed`, `key` and `likelihood`, if it has such arguments.
    """

    takes_weights = False

    function: Callable[..., Any]
    label: str = ""
    _told: dict[str, Any] | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.label or getattr(self.function, "__name__", "function")

    def options(self) -> dict[str, Any]:
        return {}

    @property
    def asks(self) -> list[str]:
        return asked_for(self.function, 3, ("noise_std", "observed", "key", "likelihood"))

    @property
    def likelihood(self) -> str:
        return "any" if "likelihood" in self.asks else "gaussian"

    def told(self, **known: Any) -> Self:
        """A copy that passes on those of these that it asks for, and was not told before."""
        asked = {name: known[name] for name in self.asks if known.get(name) is not None}
        return dataclasses.replace(self, _told=asked | (self._told or {})) if asked else self

    def solve(
        self,
        A: LinearOperator,
        b: Array,
        value: Value,
        noise_std: Array | None = None,
        noise: Noise | None = None,
        **_: Any,
    ) -> Solution:
        key = jax.random.key(0) if "key" in self.asks else None
        likelihood = Gaussian() if noise is None else noise
        told = (
            self.told(noise_std=noise_std, observed=b, key=key, likelihood=likelihood)._told or {}
        )
        found = self.function(A, b, value, **told)
        x = found.x if isinstance(found, Solution) else found
        wanted = (*b.shape[: b.ndim - len(A.shape)], *A.input_shape)
        if getattr(x, "shape", None) != wanted:
            raise InputError(
                f"The method {self.name} must return a Solution or an array of shape {wanted}, "
                f"not {getattr(x, 'shape', type(x).__name__)}."
            )
        return found if isinstance(found, Solution) else direct(jnp.asarray(x), "")
