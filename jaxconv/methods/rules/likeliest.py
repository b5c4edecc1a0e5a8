"""The rule of greatest marginal likelihood."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import real_dtype
from jaxconv.core.loops import unit
from jaxconv.methods.evidence import evidence
from jaxconv.methods.loop import Report
from jaxconv.methods.method import Method
from jaxconv.methods.observation import Observation
from jaxconv.methods.rules.base import Choice, Rule
from jaxconv.methods.rules.descent import descend
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.solves.strategies import PENALTIES

_STRIDES = 0.5, 0.125  # Decades of λ, in a rough search and then a fine one.


class Evidence(Rule):
    """Tikhonov's likeliest λ: the one of greatest `log_evidence`, which is empirical Bayes.

    It needs no noise level, and uses one if it is given. Photographs are not Gaussian, and GCV
    restores them a little better.

    >>> A, b = jc.Convolution([1], 4), [2, 2, -2, 2]
    >>> print(f"{jc.iterate('tikhonov', A, b, jc.rules.Evidence(), noise_std=1).value:.2f}")
    0.33
    """

    name = "evidence"

    def suits(self, method: Method) -> bool:
        return type(method) is Tikhonov and not isinstance(method.penalty, LinearOperator)

    def choice_for(
        self, method: Method, observation: Observation, report: Report = lambda share: None
    ) -> Choice:
        self.check(method, observation)
        assert isinstance(method, Tikhonov)
        (A, b, weights), power = observation[:3], PENALTIES[str(method.penalty)]
        return Choice(_likeliest(A, b, weights, observation.noise_std, power))


@jax.jit(static_argnames="power")
def _likeliest(
    A: LinearOperator, b: Array, weights: Array | None, sigma: Array | None, power: int
) -> Array:
    dtype, scale = real_dtype(b), unit(b)
    reference = A.gain().astype(dtype) ** 2 * (1 if weights is None else weights.mean())
    operands = A, b / scale, weights, None if sigma is None else sigma / scale, reference

    def score(operands: tuple, exponent: Array) -> Array:
        A, b, weights, sigma, reference = operands
        lam = reference * 10**exponent
        return -evidence(A, b, weights, lam, sigma, jax.random.key(0), power)[0].sum()

    def search(start: Array, stride: Array) -> tuple[Array, None]:
        return descend(score, operands, start, stride, (-10, 4 + 2 * power)), None

    return reference * 10 ** lax.scan(search, jnp.asarray(-2, dtype), jnp.array(_STRIDES, dtype))[0]
