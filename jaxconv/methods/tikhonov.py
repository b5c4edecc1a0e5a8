"""Tikhonov regularisation: direct where a transform allows it, else by preconditioned Krylov."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import check_map, inner, non_negative
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import default_tolerance
from jaxconv.core.solution import Solution
from jaxconv.krylov.solve import MOST_STEPS
from jaxconv.methods.method import Direct, Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.layout import channels_first
from jaxconv.operators.solves.equations import (
    NormalEquations,
    Penalty,
    as_solution,
    operator_penalty,
)
from jaxconv.operators.solves.preconditioners import choose_preconditioner
from jaxconv.operators.solves.strategies import PENALTIES, Plan, plan

NEEDS_KRYLOV = (
    "A mask, weights, NaN or a map of λ need the Krylov route. "
    "Use basis='auto', with the reblur or transpose strategy."
)


@dataclasses.dataclass(frozen=True)
class Tikhonov(Direct):
    """Tikhonov regularisation (Tikhonov, 1963; Phillips, 1962): solve (AᴴWA + λP) x = AᴴWb.

    The options are those of `tikhonov`. With no `penalty` P is the identity, and in `deblur` the
    gradient's.
    """

    name = "tikhonov"
    takes_weight_map = True
    default_steps = MOST_STEPS  # Of a Krylov solve.

    penalty: str | LinearOperator | None = None
    strategy: str | None = None
    basis: str = "auto"  # Once resolved, the route: "eigen", "svd" or "krylov".
    tol: float | None = None
    preconditioner: str | None = None

    def __post_init__(self) -> None:
        check_numbers(self, tol="not negative")

    def resolve(self, A: LinearOperator) -> Self:
        L = "identity" if self.penalty is None else self.penalty
        basis = "auto" if self.basis == "krylov" else self.basis
        if isinstance(L, LinearOperator):
            strategy, _, route = plan(A, "identity", self.strategy or "transpose", basis)
            _check_penalty(L, channels_first(A), strategy, self.basis)
            route = "krylov"
        else:
            strategy, _, route = plan(A, L, self.strategy, basis)
        choose_preconditioner(channels_first(A), self.preconditioner or "auto")
        return dataclasses.replace(self, penalty=L, strategy=strategy, basis=route)

    def plan(self) -> Plan | None:
        """Once resolved: the equations and their route, unless the penalty is an operator."""
        if not isinstance(self.penalty, str):
            return None
        return Plan(str(self.strategy), PENALTIES[self.penalty], self.basis)

    def _equations(self, observation: Observation, lam: Array) -> NormalEquations:
        (A, b, weights), L = observation[:3], self.penalty
        if self.strategy == "homogeneous" and (weights is not None or jnp.ndim(lam)):
            raise InputError(NEEDS_KRYLOV)
        if jnp.ndim(lam):
            check_map(lam, "lam", L.shape if isinstance(L, LinearOperator) else A.input_shape)
        is_operator = isinstance(L, LinearOperator)
        return NormalEquations(
            (operator_penalty(L, lam, b.dtype) if is_operator else Penalty(lam, PENALTIES[L]),),  # type: ignore[arg-type,index]
            b.dtype,
            weights,
            non_negative(default_tolerance(b) if self.tol is None else self.tol, "tol", b),
            observation.most_steps or 0,
            str(self.strategy),
            "krylov" if weights is not None or jnp.ndim(lam) else self.basis,
            self.preconditioner or "auto",
        )

    def step(self, observation: Observation, state: None, value: Value) -> Solution:
        solver = observation.A.normal_solver(self._equations(observation, value))
        return as_solution(solver(observation.b, None, observation.x0))

    def objective(self, observation: Observation, state: Solution, value: Value) -> Array:
        x = self.result(observation, state)
        penalised = self._equations(observation, value).penalise(observation.A, x)
        return super().objective(observation, state, value) + inner(x, penalised).real / 2

    def first_guess(self, observation: Observation) -> Array:
        """It errs upwards: far below the best λ a score is flat, and gives no direction."""
        return 0.05 * observation.A.gain() ** 2


def _check_penalty(L: LinearOperator, A: LinearOperator, strategy: str, basis: str) -> None:
    if tuple(L.input_shape) != tuple(A.input_shape):
        raise InputError(
            f"The penalty takes arrays of shape {L.input_shape}, but x has the shape "
            f"{A.input_shape}. Build it for A.input_shape."
        )
    if strategy == "homogeneous" or basis not in ("auto", "krylov"):
        raise InputError(
            "A penalty of your own needs basis='auto', with the reblur or transpose strategy."
        )
