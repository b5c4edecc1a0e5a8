"""How `deblur` picks the method, the boundary and λ from the data alone."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxconv.calibration.periodogram import Periodogram
from jaxconv.core.arrays import as_count
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.boundaries import parse_boundary
from jaxconv.operators.convolution import Convolution
from jaxconv.restore.diagnosis import filled, quick_choice
from jaxconv.restore.running import (
    HESSIAN_SHARE,
    METHODS,
    EdgePreserving,
    Report,
    Settings,
    restore,
)
from jaxconv.restore.stack import Sample
from jaxconv.solvers.strategies import PENALTIES

_ALIASES = {"total_variation": "tv", "rl": "richardson_lucy", "richardson-lucy": "richardson_lucy"}
_ITERATIONS = ("richardson_lucy", "cgls", "gmres")  # These are regularised by stopping, not by λ.
_FOLDS = 10  # One sample in this many is held out at a time,
_HELD_OUT = 3000  # in as many folds as it takes to hold out this many.
_STRIDE = 0.35  # Decades between the trial λs.
_MAX_TRIALS = 9
_LEAST_START = 1e-6  # Far below its best λ the score is flat, and would give no direction.
_LEAST_SAMPLES = 8


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for: the arguments of `deblur` that concern the method."""

    boundary: Any = "auto"
    method: str = "auto"
    lam: float | str = "auto"
    penalty: str = "gradient"
    strategy: str | None = None
    nonnegative: bool | None = None
    iterations: int | None = None

    def checked(self, ndim: int) -> "Request":
        method = check_name("method", _ALIASES.get(self.method, self.method), ["auto", *METHODS])
        check_name("penalty", self.penalty, PENALTIES)
        lam: Any = self.lam
        if not (isinstance(lam, str) and lam == "auto"):
            if np.ndim(lam) or np.asarray(lam).dtype.kind not in "fiu" or not 0 <= lam < np.inf:
                raise InputError(
                    f"lam must be 'auto' or a number that is not negative, not {lam!r}."
                )
            if method in _ITERATIONS:
                raise InputError(f"{method} has no λ. Give iterations, or leave both out.")
            lam = float(lam)
        if self.iterations is not None and as_count(self.iterations, "iterations") == 0:
            raise InputError("iterations must be at least 1.")
        if method == "auto" and (lam == 0 or self.strategy or self.penalty != "gradient"):
            method = "tikhonov"
        if self.strategy and method in (*HESSIAN_SHARE, "richardson_lucy"):
            raise InputError(f"{method} has no strategy. Leave it out, or use tikhonov.")
        if self.nonnegative and method not in ("auto", *HESSIAN_SHARE, "richardson_lucy"):
            raise InputError(f"{method} cannot keep the result non-negative. Use tv-hessian.")
        boundary = self.boundary
        if boundary == "auto" and self.strategy == "homogeneous":
            boundary = "antireflective"
        boundary = boundary if boundary == "auto" else parse_boundary(boundary, ndim)
        return dataclasses.replace(self, method=method, lam=lam, boundary=boundary)


def choose(sample: Sample, psf: np.ndarray, request: Request, report: Report) -> Settings:
    method, ndim = "tv-hessian" if request.method == "auto" else request.method, psf.ndim
    lam = None if isinstance(request.lam, str) else request.lam
    reasons = ["method: tv-hessian keeps edges sharp and shading smooth"] * (
        request.method == "auto"
    )
    b = np.stack(list(map(filled, sample.windows, sample.weights))) / np.float64(sample.scale)
    how = Settings(
        method,
        ("reflexive",) * ndim if request.boundary == "auto" else request.boundary,
        lam,
        sample.scale,
        0.0,
        float(b.std()) + 1e-3,
        request.penalty,
        request.strategy,
        bool(request.nonnegative),
        request.iterations,
    )
    flat = b[0].size < _LEAST_SAMPLES or not np.ptp(b.reshape(len(b), -1), axis=1).any()
    if flat or (psf.size == 1 and lam == 0):
        fallback = None if method in _ITERATIONS else 1e-3 if lam is None else lam
        reasons += ["λ: the data is too small or too flat to choose by"] * (lam is None)
        return dataclasses.replace(how, lam=fallback, reasons=tuple(reasons))
    spectra = Periodogram(b, psf, sample.periodic and sample.is_whole)
    noise = spectra.noise_std
    how = dataclasses.replace(how, noise=noise)
    how = _choose_boundary(sample, b, psf, spectra, request, how, reasons)
    if method in HESSIAN_SHARE and request.nonnegative is None:
        low = np.quantile(b, [0.001, 0.1])
        if b.min() >= 0 or (low[0] > -3.5 * noise and low[1] > -1.5 * noise and b.mean() > noise):
            how = dataclasses.replace(how, nonnegative=True)
            reasons.append("x ≥ 0: the data goes below zero by no more than its noise")
    if method in _ITERATIONS and not request.iterations:
        reasons.append("iterations: it stops when the residual has fallen to the noise")
    elif lam is None and method not in _ITERATIONS:
        if spectra.correlated_noise:
            why = "the noise is correlated, so λ follows its level where the PSF passes nothing"
        elif method in HESSIAN_SHARE:
            why = "it predicts held-out samples best"
        else:
            why = "cross-validation on the tapered spectrum, allowing for the boundary's error"
        reasons.append(f"λ: {why}")
        if method in HESSIAN_SHARE:
            lam = spectra.tv_lambda()
            if not spectra.correlated_noise:
                lam, fitted = _validate(sample, psf, how, max(lam, _LEAST_START), report)
                noise = min(noise, fitted)  # Each errs upwards, where the scene passes for noise.
            how = dataclasses.replace(how, lam=lam, noise=noise)
    return dataclasses.replace(how, reasons=tuple(reasons))


def with_fixed_steps(sample: Sample, psf: np.ndarray, how: Settings) -> Settings:
    """Fix the number of steps at what the sample needs, so that every tile takes the same."""
    if how.iterations or how.method not in (*HESSIAN_SHARE, "richardson_lucy"):
        return how
    trial = how if sample.is_whole else dataclasses.replace(how, boundary=("unknown",) * psf.ndim)
    runs = [restore(b, w, psf, trial) for b, w in zip(sample.windows, sample.weights, strict=True)]
    steps = max(run.iterations for run in runs) or 60
    return dataclasses.replace(how, iterations=steps, settled=all(run.converged for run in runs))


def _choose_boundary(
    sample: Sample,
    b: np.ndarray,
    psf: np.ndarray,
    spectra: Periodogram,
    request: Request,
    how: Settings,
    reasons: list[str],
) -> Settings:
    """Also chooses λ for the spectral methods, where it depends on the boundary."""
    spectral, options = how.method in ("tikhonov", "tsvd"), [how.boundary]
    if request.boundary == "auto":
        symmetric = "symmetric" in Convolution(psf, sample.shape).structure
        square = how.method in ("tsvd", "gmres") or how.strategy == "reblur" or how.lam == 0
        if sample.periodic:
            names, why = ["periodic"], "the data is smooth across its opposite edges"
        elif square or (spectral and symmetric and (sample.weights == 1).all()):
            names, why = ["reflexive", "antireflective"], "it extends this data best"
        else:
            names, why = ["unknown"], "the scene goes on past the frame, so that part is solved for"
        options = [(name,) * psf.ndim for name in names]
        reasons.append(f"boundary: {why}")
    boundary: Sequence[str] = options[0]
    power, lam = PENALTIES[how.penalty] if how.method != "tsvd" else 0, how.lam
    if spectral and lam is None:
        lam = spectra.tikhonov_lambda(power)
    exact = set(boundary) == {"unknown"} or (sample.periodic and set(boundary) == {"periodic"})
    if len(options) > 1 or (lam != how.lam and not exact):
        start = max(lam, 1e-8) if lam is not None else spectra.tikhonov_lambda(power)
        lams = start * 2.0 ** np.arange(16 if how.lam is None else 1)
        boundary, best = quick_choice(b, spectra, psf.shape, sample.shape, options, lams, power)
        lam = best if spectral and how.lam is None else lam
    if how.method == "tsvd" and how.lam is None and lam is not None:
        lam = min(math.sqrt(lam), 0.5)  # Where Tikhonov's filter factor is one half.
    return dataclasses.replace(how, boundary=tuple(boundary), lam=lam)


def _validate(
    sample: Sample, psf: np.ndarray, how: Settings, start: float, report: Report
) -> tuple[float, float]:
    """The λ whose restorations best predict samples that they have not seen, and the noise.

    A fit shrinks the errors of the samples that it saw by the factor by which it inflates those of
    the others, so the noise is their geometric mean.
    """
    shape, dtype = sample.windows.shape[1:], sample.windows.dtype
    A = Convolution(psf.astype(dtype), shape, how.boundary if sample.is_whole else "unknown")
    data = sample.windows / dtype.type(sample.scale)
    fold = np.random.default_rng(0).integers(_FOLDS, size=data.shape)
    count = min(_FOLDS, math.ceil(_HELD_OUT * _FOLDS / data.size))
    how = dataclasses.replace(how, iterations=None)
    trials = [
        (EdgePreserving(A, b, w * (label != k), how), b, w, label == k)
        for b, w, label in zip(data, sample.weights, fold, strict=True)
        for k in range(count)
    ]
    errors: list[np.ndarray] = []  # The mean squares, held out and seen, of each trial λ.

    def error(step: int) -> float:
        sums = np.full((2, 2), 1e-30)
        for solve, b, w, held in trials:
            x = solve.run(start * 10 ** (_STRIDE * step), lambda _: None, tolerance=1e-2).x
            squares = w * (np.asarray(A(x)) - b) ** 2
            sums += [[squares[part].sum(), w[part].sum()] for part in (held, ~held)]
        errors.append(sums[:, 0] / sums[:, 1])
        report(len(errors) / (len(errors) + 2))
        return math.log(errors[-1][0])

    lam = start * 10 ** (_STRIDE * _minimise(error))
    return lam, float(min(errors, key=lambda pair: pair[0]).prod() ** 0.25)


def _minimise(function: Callable[[int], float]) -> float:
    """Walk downhill over the integers from 1, then fit a parabola to the lowest three."""
    values = {step: function(step) for step in (1, 0)}
    while True:
        best = min(values, key=values.__getitem__)
        missing = [step for step in (best - 1, best + 1) if step not in values]
        if not missing:
            before, here, after = (values[best + step] for step in (-1, 0, 1))
            return best + (before - after) / (2 * (before - 2 * here + after) + 1e-12)
        if len(values) == _MAX_TRIALS:
            return best
        values[missing[0]] = function(missing[0])
