"""`minimize`, for any operator, noise model and priors, and two special cases of it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_count, as_parameter
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.methods.admm.variational import Variational
from jaxconv.methods.inputs import Inputs, observe
from jaxconv.methods.learned.method import minimize_learned
from jaxconv.methods.solving import run_method
from jaxconv.objectives.learned import Learned
from jaxconv.objectives.noise import Noise
from jaxconv.objectives.priors import Denoiser, NonNegative, Prior
from jaxconv.objectives.roughness import TV, Hessian
from jaxconv.operators.base import LinearOperator

_DENOISER_STEPS = 30  # The default count, where there is no stopping rule.


def minimize(
    A: LinearOperator,
    b: ArrayLike,
    priors: Prior | Sequence[Prior] = (),
    noise: Noise | None = None,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    iterations: int | None = None,
    tol: ArrayLike = 1e-4,
) -> Solution:
    """Minimise Σ w · noise.loss(Ax, b) + Σ priors(x), by ADMM.

    A step is one diagonal solve for a `Convolution`, and a few steps of preconditioned CG for any
    other operator. It compiles once for each structure: new values in the operator, the priors or
    the noise model do not recompile, and all of them get gradients. Those are implicit, so their
    memory does not grow with the steps, and they are as exact as the solve. With `tol=0` or a
    denoiser, every step is taken and gradients go through the steps. `priors.Learned` takes its
    own fixed stages instead.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch, whose items are solved apart.
        priors: Those of `jaxconv.priors`, or your own.
        noise: One of `jaxconv.noise`, or your own. By default least squares.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The w of each sample, such as inverse variances.
        x0: Where to start.
        iterations: The most steps to take: 1000 by default, and 30 with a denoiser.
        tol: Stop when a step moves the state by less than this, relative to the data's spread.

    Returns:
        A `Solution`, whose `converged` says whether the state settled to `tol`.

    >>> A = jc.Convolution([1], 4)
    >>> priors = [jc.priors.TV(1), jc.priors.NonNegative()]
    >>> print(jc.minimize(A, [-3, -3, 4, 4], priors).x.round(2))
    [0.  0.  3.5 3.5]
    """
    data = observe(A, b, mask, weights)
    priors, observation = _checked(data, priors), data.observation(noise, x0=x0)
    if any(isinstance(prior, Learned) for prior in priors):
        return data.finish(minimize_learned(observation, priors, iterations))
    method = _GivenPriors(tol=tol)  # type: ignore[arg-type]
    if iterations is None and not all(prior.convex for prior in priors):
        iterations = _DENOISER_STEPS
    steps = as_count(method.default_steps if iterations is None else iterations, "iterations")
    # Where every step is taken, one more finds the x that the last variables stand for.
    extra = not method.has_limit(priors)
    found = run_method(method, observation, priors, steps + extra)
    counted = jnp.asarray(np.int32(steps)) if extra else found.iterations
    return data.finish(dataclasses.replace(found, iterations=counted))


@dataclasses.dataclass(frozen=True)
class _GivenPriors(Variational):
    """Its value is the priors themselves."""

    name = "admm"

    def priors(self, lam: Sequence[Prior]) -> Sequence[Prior]:
        return lam

    def has_limit(self, value: Sequence[Prior]) -> bool:
        return super().has_limit(value) and all(prior.convex for prior in value)


def _checked(data: Inputs, priors: Any) -> tuple[Prior, ...]:
    priors = tuple(priors) if isinstance(priors, list | tuple) else (priors,)
    for prior in priors:
        if not isinstance(prior, Prior):
            raise InputError(
                f"priors takes objects such as priors.TV(0.01), not {prior!r}. "
                "Wrap a function in priors.Denoiser, or subclass priors.Prior."
            )
        prior.check(data.b)
    scene = jax.ShapeDtypeStruct(tuple(data.operator.input_shape), data.b.dtype)
    return tuple(prior.as_of_now(scene) for prior in priors)


def total_variation(
    A: LinearOperator,
    b: ArrayLike,
    lam: ArrayLike,
    *,
    hessian: ArrayLike | None = None,
    nonnegative: bool = False,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    iterations: int = 1000,
    tol: ArrayLike = 1e-4,
) -> Solution:
    """Minimise ½‖√W (Ax − b)‖² + lam · Σ|∇x| + hessian · Σ|∇²x|: `minimize` with these priors.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch.
        lam: The weight of total variation.
        hessian: The weight of the second differences, which remove staircases.
        nonnegative: Whether to add x ≥ 0.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The diagonal of W, such as inverse variances.
        x0: Where to start.
        iterations: The most steps to take.
        tol: Stop when a step moves the state by less than this, relative to the data's spread.
            Gradients are as exact as the solve. With 0, every step is taken and differentiated.

    Returns:
        A `Solution`.

    >>> A = jc.Convolution([1], (4,))
    >>> print(jc.total_variation(A, [0, 0, 4, 4], 1.0).x.round(2))
    [0.5 0.5 3.5 3.5]
    """
    priors: list[Prior] = [TV(lam)]
    if hessian is not None:
        priors.append(Hessian(as_parameter(hessian, "hessian", "not negative", single=True)))
    if nonnegative:
        priors.append(NonNegative())
    return minimize(A, b, priors, mask=mask, weights=weights, x0=x0, iterations=iterations, tol=tol)


def plug_and_play(
    A: LinearOperator,
    b: ArrayLike,
    denoiser: Callable[[Array], Array],
    rho: ArrayLike = 0.05,
    iterations: int = 30,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike = 1e-4,
) -> Solution:
    """ADMM with a denoiser in the place of a prior's proximal map.

    If `denoiser` is the proximal map of f, the limit minimises ½‖√W (Ax − b)‖² + rho · f(x).
    Gradients go through the steps, also to parameters that the denoiser closes over. It is traced
    anew on each call. `minimize` with `priors.Denoiser` compiles once.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch.
        denoiser: A JAX function from one array of shape `A.input_shape` to another.
        rho: How strongly x is pulled towards the denoiser's result.
        iterations: The steps to take.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The diagonal of W, such as inverse variances.
        x0: Where to start.
        tol: How little the last step must move the state, for `converged` to be true.

    Returns:
        A `Solution`.

    >>> A = jc.Convolution([1], (2,))
    >>> print(jc.plug_and_play(A, [2, 4], lambda x: x / 2, rho=1.0).x.round(3))
    [1. 2.]
    """
    prior = Denoiser(lambda x: denoiser(x), rho=rho)  # A new function, for a new trace.
    return minimize(A, b, prior, mask=mask, weights=weights, x0=x0, iterations=iterations, tol=tol)
