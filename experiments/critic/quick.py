"""Rough solves, whose parameter is often wrong. They cost a tenth of what `deblur` does.

The critic needs many more examples than `deblur` has time to make, and it should not learn to
trust one solver's habits.
"""

import functools

import jax
import numpy as np

import jaxconv as jc
from experiments.corpus.chance import Random, log_uniform, pick
from experiments.corpus.recordings import Recording
from experiments.corpus.tone import to_light
from jaxconv.restore.recording.tone import Tone

_ON_A_SKY = ("stars", "stack", "emission", "pulses", "object")


@functools.partial(jax.jit, static_argnames=("name", "steps"))
def _solve(name: str, steps: int, psf: jax.Array, b: jax.Array, lam: float) -> tuple:
    A = jc.Convolution(psf, b.shape[1:], "unknown", structure="general")
    start = jax.numpy.pad(b, [(0, 0)] + [(n // 2, n // 2) for n in psf.shape], "edge")
    if name == "richardson_lucy":
        x = jc.richardson_lucy(A, b, steps, accelerate=True, x0=start).x
    else:
        x = jc.iterate(name, A, b, lam, steps, x0=start).x
    return A.crop(x), A(x)


def quick_solve(rng: Random, recording: Recording, srgb: bool) -> tuple[np.ndarray, np.ndarray]:
    """The result and that blurred again, in the recording's shape and units."""
    psf, observed = np.float32(recording.psf), np.float64(recording.observed)
    observed = to_light(observed / 255) if srgb else observed
    b = np.moveaxis(observed, -1, 0) if observed.ndim > psf.ndim else observed[None]
    low, span = np.quantile(b, 0.02), np.ptp(b) or 1
    b = np.float32((b - low) / span)
    if recording.subject in _ON_A_SKY and rng.random() < 0.7:
        steps = pick(rng, {12: 1, 30: 1} if psf.ndim > 1 else {30: 1, 120: 1})
        x = _solve("richardson_lucy", steps, psf, np.maximum(b, 1e-5), 0.0)
    else:
        noise = max(np.median(np.abs(np.diff(b, 3))) / 3, 3e-4)
        lam = noise**2 / (6 * np.abs(np.diff(b)).mean() + 1e-3) * log_uniform(rng, 0.25, 10)
        x = _solve("tv-hessian", {1: 150, 2: 40, 3: 20}[psf.ndim], psf, b, lam)
    found = [np.moveaxis(low + span * np.float64(a), 0, -1).reshape(observed.shape) for a in x]
    return tuple(map(Tone("srgb", 255).encode, found) if srgb else found)
