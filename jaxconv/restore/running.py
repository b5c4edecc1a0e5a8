"""How `deblur` runs each method on one array, once the settings are fixed."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.objectives.noise import Gaussian
from jaxconv.objectives.priors import NonNegative
from jaxconv.objectives.roughness import TV, Hessian
from jaxconv.operators.convolution import Convolution, margins, without_factors
from jaxconv.restore.diagnosis import filled
from jaxconv.solvers.admm import Objective
from jaxconv.solvers.filters import tsvd
from jaxconv.solvers.krylov import cgls, gmres
from jaxconv.solvers.resumable import advance, begin
from jaxconv.solvers.richardson_lucy import richardson_lucy
from jaxconv.solvers.tikhonov import tikhonov
from jaxconv.transforms.spectrum import why_no_eigenbasis

Report = Callable[[float], None]  # Takes the share of the work that is done.
# The weight of Σ|∇²x| over that of Σ|∇x|.
HESSIAN_SHARE = {"tv": None, "tv-hessian": 0.5}
_CHUNK = 20  # Steps between two looks at the progress.
_SETTLED = 3e-3  # The change per chunk, over the standard deviation of x, at which to stop.
_MAX_STEPS = 600


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that determines a restoration. The numbers refer to data over `scale`."""

    method: str
    boundary: tuple[str, ...]
    lam: float | None
    scale: float
    noise: float
    contrast: float
    penalty: str = "gradient"
    strategy: str | None = None
    nonnegative: bool = False
    iterations: int | None = None
    settled: bool = False  # Whether `iterations` is what a sample of the data needed to converge.
    reasons: tuple[str, ...] = ()


class Outcome(NamedTuple):
    x: np.ndarray
    iterations: int
    converged: bool


def _outcome(found: Solution) -> Outcome:
    return Outcome(np.asarray(found.x), int(found.iterations), bool(found.converged))


def frame(A: Convolution) -> tuple[slice, ...]:
    return tuple(slice(low, low + n) for (low, _), n in zip(margins(A), A.shape, strict=True))


def _early_steps(lam: float) -> int:
    """Only the prior holds the scene beyond the frame in place, so a weak one needs longer."""
    return 60 if lam > 3e-5 else 160


class EdgePreserving:
    """A total-variation solve that can go on at another λ from where it stopped."""

    def __init__(self, A: Convolution, b: np.ndarray, w: np.ndarray, how: Settings) -> None:
        self._A, self._how, self._taken = A, how, 0
        self._state: Any = None
        self._early = True
        self._b, self._w = jax.device_put((b, w))

    def run(self, lam: float, report: Report, tolerance: float = _SETTLED) -> Outcome:
        A, how, number = self._A, self._how, self._b.dtype.type
        priors: list[Any] = [TV(lam)]
        if share := HESSIAN_SHARE[how.method]:
            priors.append(Hessian(share * lam))
        priors.append(NonNegative(0 if how.nonnegative else -np.inf))
        problem = Objective(A, self._b, self._w, tuple(priors), Gaussian(), number(how.contrast))
        limit = how.iterations or _MAX_STEPS
        taken, before, first, change = 0, np.zeros(()), 0.0, np.inf
        while taken < limit and (change > tolerance or how.iterations or self._early):
            steps = min(_CHUNK, limit - taken)
            self._early = self._taken < _early_steps(lam)
            x, _, self._state = advance(problem, self._state or begin(problem), steps, self._early)
            self._taken += steps
            x, taken = np.asarray(x), taken + steps
            seen = x[frame(A)]
            if before.ndim:
                change = float(np.sqrt(np.mean((seen - before) ** 2)) / (seen.std() + 1e-4))
                first = first or change
            before = seen
            falling = (
                np.log(first / change) / np.log(first / tolerance)
                if tolerance < change < first
                else 0
            )
            report(max(taken / limit, 0 if how.iterations else falling))
        return Outcome(x, taken, change <= tolerance)


def _given(w: np.ndarray) -> np.ndarray | None:
    return None if (w == 1).all() else w


def _total_variation(A: Convolution, b: Any, w: Any, how: Settings, report: Report) -> Outcome:
    return EdgePreserving(A, b, w, how).run(how.lam or 0.0, report)


def _tikhonov(A: Convolution, b: Any, w: Any, how: Settings, report: Report) -> Outcome:
    start = np.pad(b, margins(A), "edge") if "unknown" in A.boundary else None
    A = A if why_no_eigenbasis(A) else without_factors(A)
    options: dict[str, Any] = {"weights": _given(w), "iterations": how.iterations or 2000}
    return _outcome(tikhonov(A, b, how.lam or 0.0, how.penalty, how.strategy, x0=start, **options))


def _tsvd(A: Convolution, b: Any, w: Any, how: Settings, report: Report) -> Outcome:
    return _outcome(tsvd(A, b, how.lam or 0.0, strategy=how.strategy))


def _krylov(A: Convolution, b: Any, w: Any, how: Settings, report: Report) -> Outcome:
    solver, strategy, limit = (
        (cgls, "transpose", 300) if how.method == "cgls" else (gmres, "reblur", 50)
    )
    found = solver(
        A,
        b,
        how.iterations or limit,
        noise_std=None if how.iterations else how.noise,
        strategy=how.strategy or strategy,
        weights=_given(w),
        x0=np.full(A.input_shape, np.average(b, weights=w), b.dtype),
    )
    return _outcome(found)


def _richardson_lucy(A: Convolution, b: Any, w: Any, how: Settings, report: Report) -> Outcome:
    limit, goal = how.iterations or _MAX_STEPS, how.noise * np.sqrt(np.count_nonzero(w))
    if b.min() < -1e-6:
        warnings.warn(
            "Richardson-Lucy models counts, so negative values were set to 0.", stacklevel=2
        )
    b, x, taken, met = np.maximum(b, 0), None, 0, False
    while taken < limit and not met:
        steps = min(_CHUNK // 4, limit - taken)
        found = richardson_lucy(A, b, steps, weights=_given(w), x0=x)
        x, taken = found.x, taken + steps
        met = not how.iterations and bool(found.converged or found.residuals[-1] <= goal)  # type: ignore[index]
        report(taken / limit)
    return Outcome(np.asarray(x), taken, met)


METHODS = {
    "tv-hessian": _total_variation,
    "tv": _total_variation,
    "tikhonov": _tikhonov,
    "tsvd": _tsvd,
    "richardson_lucy": _richardson_lucy,
    "cgls": _krylov,
    "gmres": _krylov,
}


def restore(
    b: np.ndarray, w: np.ndarray, psf: np.ndarray, how: Settings, report: Report = lambda _: None
) -> Outcome:
    """Restore one array of the PSF's rank, in its own units. `w` is zero at unusable samples."""
    usable = b[w > 0] if _given(w) is not None else b
    if usable.size == 0 or (usable.min() == usable.max() and "zero" not in how.boundary):
        return Outcome(np.full_like(b, usable.flat[0] if usable.size else 0), 0, True)
    if psf.size == 1 and how.lam == 0:
        return Outcome(filled(b, w), 0, True)
    A = Convolution(psf.astype(b.dtype), b.shape, how.boundary)
    data = (filled(b, w) if how.method in ("tikhonov", "tsvd") else b) / b.dtype.type(how.scale)
    found = METHODS[how.method](A, data, w, how, report)
    x = found.x[frame(A)] * b.dtype.type(how.scale)
    if not np.isfinite(x).all():
        raise InputError("The result is not finite. Raise lam, or use float64.")
    return Outcome(x, found.iterations, found.converged or how.settled)
