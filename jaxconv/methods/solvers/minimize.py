"""`minimize`, for any operator, noise model and priors, and two special cases of it."""

from collections.abc import Callable, Sequence
from typing import Unpack

from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.solution import Solution
from jaxconv.methods.admm.variational import TotalVariation
from jaxconv.methods.iterate import Shared, ValueOrRule, iterate, passed_on
from jaxconv.methods.table import for_priors
from jaxconv.objectives.denoiser import Denoiser
from jaxconv.objectives.noise import Noise
from jaxconv.objectives.priors import Prior
from jaxconv.operators.base import LinearOperator


def minimize(
    A: LinearOperator,
    b: ArrayLike,
    priors: Prior | Sequence[Prior] = (),
    noise: Noise | None = None,
    *,
    lam: ValueOrRule = None,
    iterations: int | None = None,
    tol: ArrayLike = 1e-4,
    **shared: Unpack[Shared],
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
        lam: A factor on all the priors, or a rule that chooses it, as in `iterate`.
        iterations: The most steps to take: 1000 by default, and 30 with a denoiser.
        tol: Stop when a step moves the state by less than this, relative to the data's spread.
        **shared: Those of `iterate`: `noise_std`, `mask`, `weights`, `x0`, `record`, `callback`.

    Returns:
        A `Solution`, whose `converged` says whether the state settled to `tol`.

    >>> A = jc.Convolution([1], 4)
    >>> priors = [jc.priors.TV(1), jc.priors.NonNegative()]
    >>> print(jc.minimize(A, [-3, -3, 4, 4], priors).x.round(2))
    [0.  0.  3.5 3.5]
    """
    return iterate(for_priors(priors, tol), A, b, lam, iterations, noise=noise, **passed_on(shared))


def total_variation(
    A: LinearOperator,
    b: ArrayLike,
    lam: ValueOrRule,
    *,
    hessian: ArrayLike | None = None,
    nonnegative: bool = False,
    iterations: int | None = None,
    tol: ArrayLike = 1e-4,
    **shared: Unpack[Shared],
) -> Solution:
    """Minimise ½‖√W (Ax − b)‖² + lam · Σ|∇x| + hessian · Σ|∇²x|, by ADMM.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch.
        lam: The weight of total variation, or a rule, as in `iterate`.
        hessian: The weight of the second differences, which remove staircases.
        nonnegative: Whether to add x ≥ 0.
        iterations: The most steps to take: 1000 by default.
        tol: Stop when a step moves the state by less than this, relative to the data's spread.
            Gradients are as exact as the solve. With 0, every step is taken and differentiated.
        **shared: Those of `iterate`: `noise_std`, `mask`, `weights`, `x0`, `record`, `callback`.

    Returns:
        A `Solution`.

    >>> A = jc.Convolution([1], (4,))
    >>> print(jc.total_variation(A, [0, 0, 4, 4], 1.0).x.round(2))
    [0.5 0.5 3.5 3.5]
    """
    method = TotalVariation(nonnegative, hessian, tol=tol)  # type: ignore[arg-type]
    return iterate(method, A, b, lam, iterations, **passed_on(shared))


def plug_and_play(
    A: LinearOperator,
    b: ArrayLike,
    denoiser: Callable[[Array], Array],
    rho: ArrayLike = 0.05,
    iterations: int = 30,
    *,
    tol: ArrayLike = 1e-4,
    **shared: Unpack[Shared],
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
        tol: How little the last step must move the state, for `converged` to be true.
        **shared: Those of `iterate`: `noise_std`, `mask`, `weights`, `x0`, `record`, `callback`.

    Returns:
        A `Solution`.

    >>> A = jc.Convolution([1], (2,))
    >>> print(jc.plug_and_play(A, [2, 4], lambda x: x / 2, rho=1.0).x.round(3))
    [1. 2.]
    """
    prior = Denoiser(lambda x: denoiser(x), rho=rho)  # A new function, for a new trace.
    return minimize(A, b, prior, iterations=iterations, tol=tol, **shared)
