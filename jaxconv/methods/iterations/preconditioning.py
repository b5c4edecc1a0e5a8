"""Regularising preconditioners, which speed up the large singular values and leave the small."""

from typing import Any

from jaxconv.core.arrays import as_parameter
from jaxconv.core.errors import InputError
from jaxconv.krylov.conjugate import Linear
from jaxconv.methods.iterations.least_squares import System, WithStrategy, with_strategy
from jaxconv.methods.method import configured
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.layout import channels_first
from jaxconv.operators.solves.filtered_inverse import filtered_inverse


def checked_preconditioner(given: Any, A: LinearOperator) -> Any:
    """None, the α of a fast filter, or an operator whose results are scenes."""
    if given is None:
        return None
    if not isinstance(given, LinearOperator):
        if isinstance(given, str) or callable(given):
            raise InputError(
                f"preconditioner takes a number, the α of a fast filter, or an operator, not "
                f"{given!r}. Wrap a function in linear_operator."
            )
        return as_parameter(given, "preconditioner", "positive", single=True)
    if tuple(given.shape) != tuple(A.input_shape):
        raise InputError(
            f"The preconditioner gives arrays of shape {given.shape}, but x has the shape "
            f"{A.input_shape}. Build it to give that."
        )
    return given


def with_options_checked(method: WithStrategy, A: LinearOperator) -> WithStrategy:
    """With its `strategy` filled in, and its `preconditioner` checked."""
    given = checked_preconditioner(method.options()["preconditioner"], channels_first(A))
    return configured(with_strategy(method, A), preconditioner=given)


def preconditioned(system: System, P: float | LinearOperator | None) -> System:
    """With the filter of this α in the place of the adjoint, or with PPᴴ applied after it."""
    if P is None:
        return system
    if not isinstance(P, LinearOperator):
        inverse = fast_filter(system, P)
        return system._replace(back=lambda r: inverse(system.scaled.weighted(r)))
    forward, adjoint = P.prepare(system.residual.dtype), P.prepare_adjoint(system.residual.dtype)
    return system._replace(back=lambda r: forward(adjoint(system.back(r))))


def fast_filter(system: System, alpha: Any) -> Linear:
    """From a residual that is weighted by W to a scene."""
    inverse = filtered_inverse(system.scaled.A, system.residual.dtype)
    return inverse.at(alpha / system.operator_gain / system.operator_gain)
