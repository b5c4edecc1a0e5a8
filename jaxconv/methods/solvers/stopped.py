"""The solvers that regularise by stopping early."""

from typing import Literal, Unpack

import numpy as np
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_float, below_zero, check_finite, check_real, unmasked
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.methods.inputs import observe
from jaxconv.methods.iterate import Shared, ValueOrRule, iterate, passed_on
from jaxconv.methods.iterations.cgls import CGLS
from jaxconv.methods.iterations.gmres import GMRES
from jaxconv.methods.poisson.richardson_lucy import RichardsonLucy
from jaxconv.objectives.noise import Poisson
from jaxconv.operators.base import LinearOperator


def cgls(
    A: LinearOperator,
    b: ArrayLike,
    iterations: ValueOrRule = None,
    *,
    strategy: str = "transpose",
    preconditioner: ArrayLike | LinearOperator | None = None,
    **shared: Unpack[Shared],
) -> Solution:
    """Conjugate gradients on AᴴWA x = AᴴWb, stopped early.

    With `noise_std` it stops once ‖√W (Ax − b)‖ ≤ 1.01 · noise_std · √N, over the N samples of
    non-zero weight. With no count either, it estimates the noise and stops by that, as `iterate`
    does. Gradients go through the steps.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch.
        iterations: The most steps to take, or a rule, as in `iterate`.
        strategy: "reblur" puts a convolution's flipped operator in the place of the transpose.
        preconditioner: A number α takes the filter conj(d) / (|d|² + α), under A's own boundary,
            in the place of the transpose. It brings the best step several times nearer: try 0.01
            for a PSF that sums to 1. An operator P, such as a rough inverse of A, solves APy = b
            and returns x = Py.
        **shared: Those of `iterate`: `noise_std`, `mask`, `weights`, `x0`, `record`, `callback`.

    Returns:
        A `Solution`.

    >>> s = jc.cgls(jc.Convolution([2], (2,)), [6, 8], iterations=2)
    >>> print(s.x, s.history["residual"])
    [3. 4.] [0. 0.]
    """
    method = CGLS(strategy, preconditioner)  # type: ignore[arg-type]
    return iterate(method, A, b, iterations, **passed_on(shared))


def gmres(
    A: LinearOperator,
    b: ArrayLike,
    iterations: ValueOrRule = None,
    *,
    strategy: str = "plain",
    preconditioner: ArrayLike | LinearOperator | None = None,
    **shared: Unpack[Shared],
) -> Solution:
    """Minimise ‖√W (Ax − b)‖ over a Krylov space of A, stopped early.

    It stops as `cgls` does, and keeps one image per step in memory. Gradients go through the steps.

    Args:
        A: An operator whose x and b have one shape.
        b: The data. Leading axes are a batch.
        iterations: The most steps to take, or a rule, as in `iterate`.
        strategy: "plain" uses the span of b, Ab, A²b, …. For a convolution, "reblur" solves
            AA′z = b and returns x = A′z, which regularises far better when the PSF is lopsided.
        preconditioner: An operator P, such as a rough inverse of A: it solves APy = b and returns
            x = Py. A number α takes for P the filter conj(d) / (|d|² + α), under A's own boundary.
            With either, x and b may differ in shape.
        **shared: Those of `iterate`: `noise_std`, `mask`, `weights`, `x0`, `record`, `callback`.

    Returns:
        A `Solution`.

    >>> print(jc.gmres(jc.Convolution([1, 2], (2,), "zero", 0), [1, 4], iterations=2).x.round(4))
    [1. 2.]
    """
    method = GMRES(strategy, preconditioner)  # type: ignore[arg-type]
    return iterate(method, A, b, iterations, **passed_on(shared))


def richardson_lucy(
    A: LinearOperator,
    b: ArrayLike,
    iterations: ValueOrRule = None,
    *,
    background: ArrayLike = 0.0,
    accelerate: bool | Literal["nesterov"] = False,
    tol: ArrayLike | None = None,
    **shared: Unpack[Shared],
) -> Solution:
    """Repeat x ← x · Aᵀ(w b / (Ax + background)) / Aᵀw, from a flat start.

    Dividing by Aᵀw keeps the edges and the flux right. It stops as `cgls` does. Gradients
    go through the steps.

    Args:
        A: Any operator with no negative entry.
        b: The counts. Leading axes are a batch.
        iterations: The steps to take, or a rule, as in `iterate`.
        background: The mean count without the scene: one number, or one for each sample.
        accelerate: Extrapolate between steps (Biggs and Andrews, 1997), which needs several times
            fewer of them. "nesterov" takes Nesterov's schedule, which is the same for any data.
        tol: `converged` says whether one more step would move x by less than this of its spread.
        **shared: Those of `iterate`: `noise_std`, `mask`, `weights`, `x0`, `record`, `callback`.

    Returns:
        A `Solution`.

    >>> A = jc.Convolution([0.25, 0.5, 0.25], (5,), "zero")
    >>> print(jc.richardson_lucy(A, [0, 2, 4, 2, 0], 200, accelerate=True).x.round(1))
    [0. 0. 8. 0. 0.]
    """
    check_finite(as_float(background), "background", "Give the mean count without the scene.")
    counts = as_float(unmasked(b)[0], "b")
    check_real(counts, "Richardson-Lucy")
    if below_zero(counts) is not None:  # Only the samples that are used matter.
        counts = observe(A, b, shared.get("mask"), shared.get("weights")).b
    for name, values in {"b": counts, "background": as_float(background)}.items():
        if (low := below_zero(values)) is not None:
            raise InputError(
                f"{name} has negative values, down to {low:.3g}, but Richardson-Lucy models "
                "counts. Clip them, add back any subtracted background, or use total_variation."
            )
    is_map = np.ndim(background) > 0
    method = RichardsonLucy(accelerate, 0.0 if is_map else background, tol)  # type: ignore[arg-type]
    return iterate(
        method, A, b, iterations, noise=Poisson(background) if is_map else None, **passed_on(shared)
    )
