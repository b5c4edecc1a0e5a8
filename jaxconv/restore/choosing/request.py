"""What the user asks of the method, and the refusal of what cannot be done."""

import dataclasses
from typing import Any

import numpy as np

from jaxconv.core.arrays import MAX_RECORDED, as_count
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.boundaries import parse_boundary
from jaxconv.methods.admm.variational import TVHessian
from jaxconv.methods.method import Method, configured
from jaxconv.methods.rules.base import Rule
from jaxconv.methods.rules.table import RULES, as_rule
from jaxconv.methods.table import METHODS, AnyMethod, as_method
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.operators.solves.strategies import PENALTIES
from jaxconv.restore.policy import policy_of

_USUAL_PENALTY = "gradient"  # It keeps the mean.
_LARGEST_LAM = 1e15  # Solvers square it.


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


@dataclasses.dataclass(frozen=True)
class Asked:
    """A checked request. None leaves a choice to `deblur`."""

    boundary: tuple[str, ...] | None
    method: Method | None
    lam: float | None
    nonnegative: bool | None
    iterations: int | None
    rule: Rule | None = None
    as_given: bool = False  # Whether the user gave both the method and its parameter.
    critic: bool = True

    @property
    def wants_gain(self) -> bool:
        """With its λ given, a method that weights all samples alike has no use for the gain."""
        method = self.method
        if method is None or self.lam is None:
            return True
        return method.traits.likelihood != "gaussian" or policy_of(method).variance_power > 0

    @property
    def wants_sky(self) -> bool:
        able = self.method is None or self.method.traits.takes_floor
        return able and self.nonnegative is not False


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `deblur` that concern the method, as they were given."""

    boundary: Any = "auto"
    method: AnyMethod = "auto"
    lam: float | str | Rule = "auto"
    penalty: str = _USUAL_PENALTY
    strategy: str | None = None
    nonnegative: bool | None = None
    iterations: int | None = None
    critic: bool = True

    def checked(self, ndim: int) -> Asked:
        (lam, rule), method = self._lam_or_rule(), self._method()
        if self.iterations is not None and not as_count(
            self.iterations, "iterations", MAX_RECORDED
        ):
            raise InputError("iterations must be at least 1.")
        if method is not None:
            self._refuse_for(method, lam, rule)
        boundary = self.boundary
        if _is_auto(boundary) and self.strategy == "homogeneous":
            boundary = "antireflective"
        boundary = None if _is_auto(boundary) else parse_boundary(boundary, ndim)
        nonnegative = self.nonnegative
        if method and method.options().get("nonnegative"):
            if nonnegative is False:
                raise InputError("nonnegative is both the method's option and false. Give one.")
            nonnegative = True
        value = self.iterations if method and method.parameter == "iterations" else lam
        as_given = not _is_auto(self.method) and value is not None
        return Asked(
            boundary, method, lam, nonnegative, self.iterations, rule, as_given, self.critic
        )

    def _lam_or_rule(self) -> tuple[float | None, Rule | None]:
        lam: Any = self.lam
        if _is_auto(lam):
            return None, None
        if isinstance(lam, Rule | type) or (isinstance(lam, str) and lam in RULES):
            return None, as_rule(lam)
        if np.ndim(lam) or np.asarray(lam).dtype.kind not in "fiu" or not 0 <= lam < np.inf:
            raise InputError(
                f"lam must be 'auto', a number that is not negative, or one of the rules "
                f"{', '.join(RULES)}, not {lam!r}."
            )
        if lam > _LARGEST_LAM:
            raise InputError(f"lam={lam:g} would overflow float32. Useful values are below 1.")
        return float(lam), None

    def _method(self) -> Method | None:
        check_name("penalty", self.penalty, PENALTIES)
        penalty = None if self.penalty == _USUAL_PENALTY else self.penalty
        method = self.method
        if _is_auto(method):
            if not (self._lam_or_rule()[0] == 0 or self.strategy or penalty):
                return None if _is_auto(self.lam) else TVHessian()
            method = Tikhonov.name
        if isinstance(method, str):
            check_name("method", method, ["auto", *METHODS])
        method = as_method(method)
        if isinstance(method, Tikhonov) and method.penalty is None:
            penalty = self.penalty
        return configured(method, penalty=penalty, strategy=self.strategy)

    def _refuse_for(self, method: Method, lam: float | None, rule: Rule | None) -> None:
        traits, counted = method.traits, method.parameter == "iterations"
        if not traits.needs_value:
            raise InputError("deblur takes no list of priors. Give it to minimize.")
        if counted and (lam is not None or (rule and self.iterations)):
            raise InputError(f"{method.name} has no λ. Give iterations, or leave both out.")
        if rule and not rule.suits(method):
            raise InputError(f"The {rule.name} rule does not apply to {method.name}.")
        if method.parameter == "threshold" and self.iterations:
            raise InputError(f"{method.name} is direct, and takes no steps. Leave iterations out.")
        if traits.has_fixed_steps and self.iterations:
            raise InputError(
                f"{method.name} takes fixed stages, and no steps. Leave iterations out."
            )
        if self.nonnegative and not traits.takes_floor:
            raise InputError(f"{method.name} cannot keep the result non-negative. Use tv-hessian.")
        if self.nonnegative is False and traits.always_positive:
            raise InputError(
                f"{method.name} always keeps the result above the background. For a signed result "
                "use tv-hessian."
            )
