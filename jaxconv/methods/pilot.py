"""The pilot estimate, by which a parameter is chosen when the user gives no value and no rule.

Rules that fit the residual take a wrong boundary's error for signal. The pilot assumes no boundary:
it is Tikhonov's solution with the gradient penalty, with the scene beyond the frame solved for. Its
λ comes from generalised cross-validation on the tapered spectrum, which does not see the edges.

Under a Gaussian model the pilot is the posterior mean. The expected squared error of any other
result is then its squared distance from the pilot, plus a constant. So the best λ, or the best
step, of any method is the one whose result lies nearest to it.
"""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import abs2, divide, epsilon, pad, real_dtype
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import default_tolerance
from jaxconv.core.loops import unit
from jaxconv.core.sharding import compiled_over_batch
from jaxconv.kernels.symbol import fourier_grids, laplacian_symbol
from jaxconv.methods.observation import Estimate, Observation
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import Blur, kernel, kernel_center
from jaxconv.operators.convolution import Convolution
from jaxconv.operators.solves.equations import NormalEquations, Penalty, as_solution

# Decades of the trial λ, for an operator with a gain of 1. Below the first, rounding in float32
# outweighs the penalty, which alone holds the margins in place.
_LEAST_SINGLE, _LEAST_DOUBLE, _LARGEST, _SPACING = -5, -8, 3, 0.25
# Where the PSF stops no frequency, the score levels off towards λ = 0. This slope in each decade
# picks the end of that level stretch, and hardly moves a true minimum.
_TILT = 0.003
_MOST_STEPS = 300  # The pilot has only to be well within the error of the results that it judges.


def has_pilot(A: LinearOperator) -> bool:
    """Whether it is a blur, in that the frame shows x sample by sample."""
    scene = jax.ShapeDtypeStruct(tuple(A.input_shape), np.float32)
    return A.keeps_grid and jax.eval_shape(lambda x: A.crop(x), scene).shape == tuple(A.shape)


def vertex(scores: Array, places: Array) -> Array:
    """Where a parabola through the least score and its neighbours is least. Places are even."""
    best = jnp.clip(jnp.argmin(scores), 1, len(scores) - 2)
    before, here, after = (scores[best + offset] for offset in (-1, 0, 1))
    bend = before - 2 * here + after
    shift = jnp.where(bend > 0, divide(before - after, 2 * bend), jnp.sign(before - after))
    return places[best] + jnp.clip(shift, -1, 1) * (places[1] - places[0])


def _from_spectrum(observation: Observation) -> tuple[Array, Array]:
    """λ and the noise, for data and an operator of about 1."""
    (A, b, w), dtype = observation[:3], real_dtype(observation.b)
    if w is not None:
        b = jnp.where(w > 0, b, A.prepare(b.dtype)(observation.spread_data()))
    lines = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in b.shape]
    lines = [line / np.sqrt(np.mean(line**2)) for line in lines]
    taper = _outer(lines, dtype)
    tapered = taper * (b - (taper * b).mean() / taper.mean())
    power = abs2(jnp.fft.fftn(tapered)) / b.size
    # The taper smears the spectrum, and so fills the valleys of |ĥ|² a little.
    grids = fourier_grids(b.shape, half=False)
    transfer = jnp.broadcast_to(A.power_spectrum(grids), b.shape)
    overlap = _outer([np.fft.ifft(np.abs(np.fft.fft(x)) ** 2).real / len(x) for x in lines], dtype)
    transfer = jnp.fft.fftn(jnp.fft.ifftn(transfer.astype(dtype)) * overlap).real
    transfer, rough = jnp.maximum(transfer, epsilon(b) ** 2), laplacian_symbol(grids, dtype)

    def misfit(exponent: Array) -> tuple[Array, Array]:
        """For each sample: the squared residual, and the degrees of freedom that are left."""
        damping = 10**exponent * rough
        lost = damping / (transfer + damping)
        return (lost**2 * power).mean(), lost.mean()

    least = _LEAST_SINGLE if dtype == np.float32 else _LEAST_DOUBLE
    exponents = jnp.asarray(np.arange(least, _LARGEST, _SPACING).astype(dtype))
    residuals, left = lax.map(misfit, exponents)
    scores = jnp.log(residuals + np.finfo(dtype).tiny) - 2 * jnp.log(left + epsilon(b) ** 2)
    exponent = vertex(scores - _TILT * exponents, exponents)
    return 10**exponent, jnp.sqrt(divide(*misfit(exponent)) + epsilon(b) ** 2)


def _outer(lines: list[np.ndarray], dtype: np.dtype) -> Array:
    axes = np.ix_(*(line.astype(dtype) for line in lines))
    return functools.reduce(jnp.multiply, map(jnp.asarray, axes))


def with_pilot(observation: Observation) -> Observation:
    """With each item's estimate. All methods and all boundaries share the program that makes it."""
    b = observation.likelihood().signal(observation.b)
    found = _estimates(_without_boundary(observation.A), (b, observation.weights), None)
    return observation._replace(pilot=found)


@compiled_over_batch()
def _estimates(A: LinearOperator, data: tuple[Array, Array | None], _: None) -> Estimate:
    def estimate(b: Array, w: Array | None) -> Estimate:
        cut = [(0, m - n) for m, n in zip(A.shape, b.shape, strict=True)]
        if w is not None:
            w = pad(w / unit(w), cut)
            w = divide(w, divide(w.sum(), (w > 0).sum(dtype=w.dtype)))
        gain, observation = Observation(A, pad(b / unit(b), cut), w).with_unit_gain()
        lam, noise_std = _from_spectrum(observation)
        equations = NormalEquations(
            (Penalty(lam, 1),), b.dtype, w, default_tolerance(b), _MOST_STEPS
        )
        x = as_solution(observation.A.normal_solver(equations)(observation.b, None, None)).x
        scene = jnp.pad(A.crop(x), [(0, -lost) for _, lost in cut], "edge")
        return Estimate(scene * (unit(b) / gain), lam, noise_std * unit(b))

    each: Callable[..., Estimate] = estimate
    for _axis in range(data[0].ndim - len(A.shape)):
        each = jax.vmap(each)
    return each(*data)


def _without_boundary(A: LinearOperator) -> LinearOperator:
    """The same blur under the unknown boundary. Its data may lack the last sample of each axis."""
    if isinstance(A, Blur):
        return Convolution(kernel(A), A.shape, "unknown", kernel_center(A), structure="general")
    with contextlib.suppress(InputError):  # An axis that is cut gets the unknown boundary.
        return A.window(tuple(slice(0, max(n - 1, 1)) for n in A.shape))
    return A
