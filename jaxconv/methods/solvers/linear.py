"""The solvers whose result is linear in the data, and the choice of Tikhonov's λ."""

import dataclasses
from typing import Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import keep, non_negative
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.methods.inputs import observe
from jaxconv.methods.iterate import Shared, ValueOrRule, iterate, passed_on
from jaxconv.methods.loop import run
from jaxconv.methods.rules.base import Rule
from jaxconv.methods.rules.table import as_rule
from jaxconv.methods.schedule import Stop
from jaxconv.methods.tikhonov import NEEDS_KRYLOV, Tikhonov
from jaxconv.methods.tsvd import Truncation
from jaxconv.operators.base import LinearOperator


def tikhonov(
    A: LinearOperator,
    b: ArrayLike,
    lam: ValueOrRule,
    penalty: str | LinearOperator = "identity",
    strategy: str | None = None,
    *,
    basis: str = "auto",
    iterations: int | None = None,
    tol: ArrayLike | None = None,
    preconditioner: str | None = None,
    **shared: Unpack[Shared],
) -> Solution:
    """Solve (AᴴWA + lam · P) x = AᴴWb, directly where a transform allows it.

    Args:
        A: Any operator. One that is not a `Convolution` gets preconditioned CG.
        b: The data. Leading axes are a batch.
        lam: λ itself, not its root. Or a map of it over x, or over Lx. Or a rule, as in `iterate`.
        penalty: P is I ("identity"), L ("gradient") or L² ("laplacian"), where L sums
            [−1, 2, −1] over the axes. Or an operator L, for the penalty λ‖Lx‖².
        strategy: "transpose" as written; "reblur" puts the flipped operator in the place of the
            transpose; "homogeneous" reblurs, and leaves multilinear ramps unfiltered. None is
            reblur for a symmetric PSF under the antireflective or mirror boundary, else transpose.
        basis: "eigen" or "svd" insists on that direct route. "auto" falls back on Krylov.
        iterations: The most steps that a Krylov solve may take: 10,000 by default.
        tol: Its relative residual: 1e-6 in float32 and 1e-13 in float64, by default.
            It also goes on until the estimated error of x is within 10·√tol.
        preconditioner: "periodic", "symmetrised", "kronecker", "none" or "auto". "margin" and
            "edges" insist on the solves that "auto" takes on all but tiny data.
        **shared: Those of `iterate`: `noise_std`, `mask`, `weights`, `x0`, `record`, `callback`.

    Returns:
        A `Solution`, whose `route` is "eigen", "svd" or "krylov".

    >>> A = jc.Convolution([0.25, 0.5, 0.25], (4,), "antireflective")
    >>> print(jc.tikhonov(A, [1, 2, 3, 4], 10, strategy="homogeneous").x.round(4))
    [1. 2. 3. 4.]
    """
    method = Tikhonov(penalty, strategy, basis, tol, preconditioner)  # type: ignore[arg-type]
    is_weighted = any(shared.get(name) is not None for name in ("mask", "weights"))
    if (is_weighted or getattr(lam, "ndim", False)) and basis != "auto":
        raise InputError(NEEDS_KRYLOV)
    return iterate(method, A, b, lam, iterations, **passed_on(shared))


def prox(
    A: LinearOperator,
    b: ArrayLike,
    z: ArrayLike,
    rho: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    iterations: int | None = None,
    tol: ArrayLike | None = None,
) -> Solution:
    """The x that minimises ½‖√W (Ax − b)‖² + ½ rho ‖x − z‖²: the data step of a splitting method.

    It is direct where a transform or an SVD diagonalises AᴴA, and else takes preconditioned CG.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch.
        z: The scene to stay near, of shape `A.input_shape` after the batch axes of b.
        rho: How near.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The diagonal of W, such as inverse variances.
        iterations: The most steps that CG may take: 10,000 by default.
        tol: Its relative residual: 1e-6 in float32 and 1e-13 in float64, by default.
            It also goes on until the estimated error of x is within 10·√tol.

    Returns:
        A `Solution`.

    >>> print(jc.prox(jc.Convolution([1], 2), [0, 4], [4, 0], 3).x.round(4))
    [3. 1.]
    """
    data = observe(A, b, mask, weights)
    near = data.like_x(z, "z")
    if near is None:
        raise InputError("z must be an array. For z = 0, use tikhonov.")
    residual = data.b - data.operator(near)
    residual = residual if data.weights is None else keep(data.weights > 0, residual)
    rho = non_negative(rho, "rho", data.b)
    method = Tikhonov(strategy="transpose", tol=tol).resolve(data.operator)  # type: ignore[arg-type]
    observation = data._replace(b=residual).observation()
    change = run(method, observation, rho, Stop.of(method, rho, iterations))
    return data.finish(dataclasses.replace(change, x=near + change.x, method="prox"))


def tsvd(
    A: LinearOperator,
    b: ArrayLike,
    threshold: ValueOrRule,
    basis: str = "auto",
    *,
    strategy: str | None = None,
    **shared: Unpack[Shared],
) -> Solution:
    """Truncation: x = synthesize(φ/d · analyze(b)), with φ = 1 where |d| ≥ threshold, else 0.

    Args:
        A: A `Convolution` that has a diagonal form.
        b: The data, with no sample missing. Leading axes are a batch.
        threshold: The least |d| to keep. It is absolute. Or a rule, as in `iterate`.
        basis: "eigen" truncates eigenvalues, and "svd" singular values. They differ under the
            antireflective and mirror boundaries. "auto" prefers "eigen".
        strategy: "transpose", "reblur" or "homogeneous". By default what the basis implies.
        **shared: Those of `iterate`: `noise_std`, `record`, `callback`.

    Returns:
        A `Solution`.

    >>> A = jc.Convolution([1, 2, 1], (4,), "periodic")
    >>> print(jc.tsvd(A, [4, 8, 4, 8], 0.1).x)
    [1.5 1.5 1.5 1.5]
    """
    return iterate(Truncation(strategy, basis), A, b, threshold, **passed_on(shared))


def choose_lambda(
    A: LinearOperator,
    b: ArrayLike,
    rule: str | Rule = "pilot",
    *,
    noise_std: ArrayLike | None = None,
    penalty: str = "identity",
    strategy: str | None = None,
    basis: str = "auto",
) -> Array:
    """Choose `tikhonov`'s λ from the data. A batch gets one λ.

    The default, "pilot", allows for the boundary's error: see `rules.Pilot`. The others are the
    textbook's. With r = Ax − b over N samples, and filter factors φ:

    - "gcv" minimises ‖r‖² / (N − Σφ)².
    - "discrepancy" solves ‖r‖² = Nσ², where σ is `noise_std`.
    - "upre" minimises ‖r‖² + 2σ² Σφ.
    - "lcurve" takes the point of greatest curvature of (log ‖r‖², log ⟨x, Px⟩).

    The norms are those of images, also where the transform is not orthogonal. Without a direct
    route, each trial λ costs a Krylov solve, and but for the unknown boundary Σφ is a randomised
    estimate from a second one. These four trust the model, so at low noise they take a boundary's
    error for signal.

    Args:
        A: Any operator.
        b: The data.
        rule: One of those names, or any other rule of `iterate`.
        noise_std: σ, or one for each item, which "discrepancy" and "upre" need.
        penalty: "identity", "gradient" or "laplacian": the P of the solve that λ is for.
        strategy: That solve's strategy: "transpose", "reblur" or "homogeneous".
        basis: That solve's route: "eigen", "svd" or "auto".

    Returns:
        λ.

    >>> A = jc.Convolution([1], (4,))
    >>> print(f"{jc.choose_lambda(A, [2, 2, -2, 2], 'discrepancy', noise_std=1):.3f}")
    1.000
    """
    observation = observe(A, b, None, None).observation(noise_std=noise_std)
    method = Tikhonov(penalty, strategy, basis).resolve(observation.A)
    return jnp.asarray(as_rule(rule).choice_for(method, observation).value)
