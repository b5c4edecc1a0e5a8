"""A user's function as a method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution, direct
from jaxconv.methods.base import Method, refuse_weights
from jaxconv.operators.base import LinearOperator


@dataclasses.dataclass(frozen=True)
class FunctionMethod(Method):
    """`function(A, b, lam)`, which returns x or a `Solution`."""

    takes_weights = False

    function: Callable[..., Any]
    label: str = ""

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.label or getattr(self.function, "__name__", "function")

    def options(self) -> dict[str, Any]:
        return {}

    def solve(
        self,
        A: LinearOperator,
        b: Array,
        value: Any,
        *,
        weights: Array | None = None,
        x0: Array | None = None,
        steps: int | None = None,
    ) -> Solution:
        refuse_weights(self, weights)
        found = self.function(A, b, value)
        x = found.x if isinstance(found, Solution) else found
        wanted = (*b.shape[: b.ndim - len(A.shape)], *A.input_shape)
        if getattr(x, "shape", None) != wanted:
            raise InputError(
                f"The method {self.name} must return a Solution or an array of shape {wanted}, "
                f"not {getattr(x, 'shape', type(x).__name__)}."
            )
        return found if isinstance(found, Solution) else direct(jnp.asarray(x), self.name)
