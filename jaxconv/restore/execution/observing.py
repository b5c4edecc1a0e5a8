"""From a piece of the data and the settings to the `Observation` that a method takes."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxconv.core.host import convolved
from jaxconv.methods.method import Method, configured
from jaxconv.methods.observation import Observation
from jaxconv.methods.poisson.sparse import Sparse
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.objectives.noise import Gaussian, Noise, Poisson
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import Blur, without_factors
from jaxconv.operators.solves.strategies import can_reblur
from jaxconv.operators.spectrum import why_no_eigenbasis
from jaxconv.restore.recording.model import Piece
from jaxconv.restore.recording.noise import NoiseCurve
from jaxconv.restore.settings import Settings, Subproblem

# The pedestal, in standard deviations of the noise. Less leaves too many samples below zero, and
# more slows the faint parts down.
_PEDESTAL = (2.0, 30.0)
_DARK_VARIANCE = 0.05  # Of the typical one. Near black, a tone curve promises too little noise.


def observed(problem: Subproblem, settings: Settings) -> tuple[Method, Observation]:
    """The method, resolved for this piece's operator, and what it is to work on."""
    method, traits, piece = settings.method, settings.method.traits, problem.piece
    observation = Observation(
        _operator(problem, settings),
        piece.light,  # type: ignore[arg-type]
        _weights(_with_psf_error(problem, settings), settings),  # type: ignore[arg-type]
        _noise(piece, settings),
        floor=settings.floor if traits.takes_floor and not traits.always_positive else None,
        contrast=None if settings.as_given and not settings.tiled else settings.contrast,
        origin=np.array(problem.origin, np.int32) if settings.tiled else None,
    )
    A, options = observation.A, method.options()
    if isinstance(method, Tikhonov) and "unknown" in A.boundary:  # It saves a few steps.
        observation = observation._replace(x0=nearest_data(observation))
    is_plain = options.get("strategy") is None and options.get("preconditioner") is None
    if settings.policy.reblurs and is_plain and not settings.as_given and can_reblur(A):
        method = configured(method, strategy="reblur")
    if isinstance(method, Sparse) and observation.noise is not None:  # That model now has them.
        method = dataclasses.replace(method, gain=None, read_noise=None)
    arrays = jax.tree.map(lambda a: jax.device_put(a) if np.ndim(a) else a, observation[1:])
    return method.resolve(A), Observation(A, *arrays)


def nearest_data(observation: Observation) -> Any:
    """The data, with its edges repeated over the margins of x. None on another grid."""
    scene, b = observation.A.input_shape, np.asarray(observation.b)
    if not observation.A.keeps_grid or len(scene) != b.ndim:
        return None
    added = np.subtract(scene, b.shape)
    widths = np.stack([added // 2, added - added // 2], 1)
    return np.pad(b, widths, "edge") if added.min() >= 0 else None


def _operator(problem: Subproblem, settings: Settings) -> LinearOperator:
    """A separable PSF is taken apart only where that pays, as it takes longer to compile."""
    method = settings.method
    A = problem.operator(settings.boundary, factors=method.traits.likelihood != "any")
    has_eigenbasis = method.traits.is_direct and isinstance(A, Blur) and not why_no_eigenbasis(A)
    return without_factors(A) if has_eigenbasis else A  # type: ignore[type-var]


def detail(light: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The square of what a second blur takes from the data. A PSF's error grows with it."""
    return (light - convolved(light, psf.astype(light.dtype), "symmetric")) ** 2


def _with_psf_error(problem: Subproblem, settings: Settings) -> Piece:
    """Samples near strong edges and lamps weigh less, as the PSF's error outweighs their noise."""
    from scipy import ndimage

    piece, psf = problem.piece, problem.psf
    if not (settings.psf_error and settings.noise and settings.method.traits.takes_weights):
        return piece
    size = (1,) * (piece.light.ndim - psf.ndim) + tuple(n // 2 | 1 for n in psf.shape)
    local = np.abs(ndimage.uniform_filter(detail(piece.light, psf), size))
    ratio = (settings.psf_error / settings.noise) ** 2 * local * piece.precision
    return piece._replace(weights=(piece.weights / np.maximum(ratio, 1)).astype(piece.light.dtype))


def _weights(piece: Piece, settings: Settings) -> np.ndarray | None:
    """A method that takes no weights gets the data with its gaps filled in."""
    traits, power, weights = settings.method.traits, settings.policy.variance_power, piece.weights
    if piece.variance is not None and traits.likelihood != "poisson":
        if power == 1:
            weights = weights / np.maximum(piece.variance, _DARK_VARIANCE)
        elif piece.is_weighted or power:
            weights = weights / piece.variance ** (piece.is_weighted or power)
    if not traits.takes_weights and not piece.is_weighted:
        return None
    # Trials that hold samples out have weights, so with them the solve shares their program.
    shares_program = power and not settings.as_given
    return weights if shares_program or (weights != 1).any() else None


def _noise(piece: Piece, settings: Settings) -> Noise | None:
    method = settings.method
    if method.traits.likelihood == "gaussian":
        return None
    clip = None if piece.clipped is None else np.where(piece.clipped, piece.light, np.inf)
    if method.traits.likelihood == "any":
        return Gaussian(clip)
    pedestal, light = _pedestal(settings), piece.light
    if not pedestal and light.min() < -1e-6 * light.max():
        warnings.warn(
            f"{method.name} models counts, so negative values were set to 0.", stacklevel=2
        )
    if clip is None and not pedestal:
        return None
    options = method.options()
    gain = options.get("gain") or 1.0
    return Poisson(0.0, gain, options.get("read_noise") or (gain * pedestal) ** 0.5, clip)


def _pedestal(settings: Settings) -> float:
    """What the light must be raised by, for its variance to be in proportion to it."""
    if not settings.has_sky:
        return 0.0
    curve = settings.curve or NoiseCurve(0.0, settings.noise)
    low, high = (times * curve.read_noise for times in _PEDESTAL)
    wanted = curve.read_noise**2 / curve.gain if curve.gain else high
    return max(min(wanted, high) - curve.dark, low)


def noise_map(piece: Piece, settings: Settings) -> Any:
    """The noise's standard deviation at each sample."""
    variance = (1 if piece.variance is None else piece.variance) * settings.noise**2
    spread = np.sqrt(variance / np.where(piece.weights > 0, piece.weights, 1))
    return jax.device_put(spread.astype(piece.light.dtype))
