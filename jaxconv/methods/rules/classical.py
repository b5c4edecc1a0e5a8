"""The classical rules for any method: GCV, UPRE, the discrepancy principle and the L-curve."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import divide, inner, root
from jaxconv.core.errors import InputError
from jaxconv.core.loops import unit
from jaxconv.methods.loop import Report
from jaxconv.methods.method import Method, Value
from jaxconv.methods.observation import Observation
from jaxconv.methods.rules.base import MOST_TRIALS, STRIDE, Choice, Rule, search
from jaxconv.methods.rules.spectral import best_lambda
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.operators.base import LinearOperator

# Where the noise is not known, the probe is this share of the data's standard deviation. A smaller
# one drowns in the error of a solve that ends early, and a larger one does not act linearly.
_PROBE = 0.01


class _Classical(Rule):
    """For Tikhonov its curve has a closed form, through which gradients go."""

    def choice_for(
        self, method: Method, observation: Observation, report: Report = lambda share: None
    ) -> Choice:
        plan = method.plan() if type(method) is Tikhonov else None
        if plan is None or observation.weights is not None or type(self).__module__ != __name__:
            return super().choice_for(method, observation, report)
        self.check(method, observation)
        return Choice(best_lambda(observation, self.name, plan))


@dataclasses.dataclass(frozen=True)
class _PredictiveRisk(_Classical):
    """A score of the residual and of the degrees of freedom, the trace of ∂Ax/∂b.

    The trace comes from a second solve, of the data plus a random probe.
    """

    trials: int = MOST_TRIALS

    def choose(
        self, method: Method, observations: Sequence[Observation], start: Value, report: Report
    ) -> Choice:
        rng, twins = np.random.default_rng(0), []
        for each in observations:
            size = _PROBE * each.spread() if each.noise_std is None else each.noise_std
            probe = size * rng.standard_normal(each.b.shape).astype(each.b.real.dtype)
            twins.append(each._replace(b=each.b + probe))
        both = [*observations, *twins]

        def score(blurred: list[Array]) -> tuple[Array, Array]:
            return _risk(self.name, both, blurred)

        return Choice(search(method, both, score, start, report, self.trials)[0])


@jax.jit(static_argnums=0)
def _risk(rule: str, both: Sequence[Observation], blurred: Sequence[Array]) -> tuple[Array, Array]:
    count, scale = len(both) // 2, unit(both[0].b)
    sums = jnp.zeros(4, scale.dtype)
    for i, (each, twin) in enumerate(zip(both[:count], both[count:], strict=True)):
        probe = (twin.b - each.b) / scale
        probe = probe if each.weights is None else probe * (each.weights > 0)
        residual = each.residual_norm(blurred[i])
        response = inner(probe, (blurred[count + i] - blurred[i]) / scale).real
        parts = (residual / scale) ** 2, each.samples(), response, inner(probe, probe).real
        sums += jnp.stack(parts)
    misfit, fitted = sums[0] / sums[1], divide(sums[2], sums[3])
    if rule == "upre":
        variances = [jnp.mean((each.noise_std / scale) ** 2) for each in both]
        risk = misfit + 2 * fitted * jnp.stack(variances).mean()
    else:
        risk = misfit / jnp.maximum(1 - fitted, 1e-3) ** 2
    return jnp.log(risk + np.finfo(scale.dtype).tiny), scale * root(misfit)


class GCV(_PredictiveRisk):
    """Generalised cross-validation: minimise ‖Ax − b‖² / (N − trace ∂Ax/∂b)².

    It needs no noise level. It trusts the model, so at low noise it takes a boundary's error for
    signal. For Tikhonov with no weights it is `choose_lambda`. Otherwise a trial is two solves.

    Args:
        trials: The most values to try.

    >>> A = jc.Convolution([1, 2, 1], 4, "periodic")
    >>> print(jc.iterate("tikhonov", A, [4, 9, 5, 1], jc.rules.GCV()).value > 0)
    True
    """

    name = "gcv"


class UPRE(_PredictiveRisk):
    """The unbiased predictive risk estimate: minimise ‖Ax − b‖² + 2σ² · trace ∂Ax/∂b.

    Args:
        trials: The most values to try.

    >>> A, b = jc.Convolution([1], 4), [2, 2, -2, 2]
    >>> print(f"{jc.iterate('tikhonov', A, b, jc.rules.UPRE(), noise_std=1).value:.2f}")
    0.33
    """

    name = "upre"
    needs_noise_std = True


@dataclasses.dataclass(frozen=True)
class Discrepancy(_Classical):
    """The discrepancy principle: the residual is as large as the noise, ‖Ax − b‖² = Nσ².

    A method whose parameter is its count of steps stops just above that level.

    Args:
        trials: The most values to try.

    >>> A, b = jc.Convolution([1], 4), [2, 2, -2, 2]
    >>> print(f"{jc.iterate('tikhonov', A, b, jc.rules.Discrepancy(), noise_std=1).value:.2f}")
    1.00
    """

    name = "discrepancy"
    needs_noise_std = True

    trials: int = MOST_TRIALS

    def choose(
        self, method: Method, observations: Sequence[Observation], start: Value, report: Report
    ) -> Choice:
        if method.parameter == "iterations":
            return Choice(None)

        def score(blurred: list[Array]) -> tuple[Array, Array]:
            return _excess(observations, blurred)

        # The score is a parabola only near its zero, so a finer search follows the first.
        for stride in (STRIDE, STRIDE / 4):
            start, _ = search(method, observations, score, start, report, self.trials, stride)
        return Choice(start)


@jax.jit
def _excess(observations: Sequence[Observation], blurred: Sequence[Array]) -> tuple[Array, Array]:
    """The squared log of the residual over the noise, and that ratio."""
    squares = samples = jnp.zeros((), observations[0].b.real.dtype)
    for each, model in zip(observations, blurred, strict=True):
        residual = each.residual_norm(model)
        squares, samples = squares + (residual / each.noise_std) ** 2, samples + each.samples()
    return jnp.log(squares / samples) ** 2, root(squares / samples)


class LCurve(_Classical):
    """The corner of the curve of log ‖Ax − b‖² against the log of the penalty, for Tikhonov.

    >>> A = jc.Convolution([1, 2, 1], 4, "periodic")
    >>> print(jc.iterate("tikhonov", A, [4, 9, 5, 1], jc.rules.LCurve()).value > 0)
    True
    """

    name = "lcurve"

    def suits(self, method: Method) -> bool:
        return type(method) is Tikhonov and not isinstance(method.penalty, LinearOperator)

    def choose(
        self, method: Method, observations: Sequence[Observation], start: Value, report: Report
    ) -> Choice:
        raise InputError("The lcurve rule takes no mask, weights or NaN. Use gcv or held_out.")
