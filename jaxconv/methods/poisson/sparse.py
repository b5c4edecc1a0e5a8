"""Richardson-Lucy that stops around each sample once it amplifies mostly noise.

It is the twin rule, judged locally. That lets stars go on sharpening after a nebula beside them
has stopped.

It runs twice, once with a little more noise. The difference shows how much of each change is noise,
and around each sample the changes are dropped once that is most of them.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, divide, is_traced, keep, norm, root
from jaxconv.core.errors import InputError
from jaxconv.core.loops import safe_norm
from jaxconv.core.solution import Solution
from jaxconv.core.waits import renewed
from jaxconv.methods.method import Value, check_numbers
from jaxconv.methods.observation import Estimate, Observation
from jaxconv.methods.poisson.update import (
    LEAST_FACTOR,
    Counting,
    Update,
    extrapolated,
    nesterov_momentum,
)
from jaxconv.methods.rules.twin import FIRST_STEPS, LEAST_STEPS, NUDGE, next_stop, standard_noise
from jaxconv.objectives.noise import Poisson
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.convolution import Convolution

_SETTLED = 0.05  # The progress in one segment of steps below which x counts as converged.
_USUAL_NEIGHBOURHOOD = 6
# A change is taken whole below the first share of noise, and not at all above the second. On the
# simulated stacks that beats the best single stop by a tenth.
_GATE = (0.2, 0.7)


def neighbourhood(psf: np.ndarray) -> Shape:
    """How far to average along each axis: about twice the width of the PSF's core."""
    peak: tuple = np.unravel_index(psf.argmax(), psf.shape)
    lines = (psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim))
    return tuple(
        round(2 * line.clip(0).sum() / psf.max()) if len(line) > 1 else 0 for line in lines
    )


def _local_mean(values: Array, reach: Shape) -> Array:
    """With triangular weights. An FFT's rounding would drown the faint parts."""
    for axis, r in enumerate(reach, -len(reach)):
        taps = np.bartlett(2 * r + 3)[1:-1].astype(values.dtype) / (r + 1)
        line = taps.reshape(-1, *[1] * (-axis - 1))
        values = Convolution(line, values.shape, backend="stencil", structure="general")(values)
    return values


def _psf_of(A: Any) -> Any:
    """The PSF of a convolution, of the first of several, or of the middle of a grid."""
    if hasattr(A, "psfs"):
        return A.psfs[tuple(n // 2 for n in A.psfs.shape[: A.psfs.ndim // 2])]
    found = (_psf_of(part) for part in getattr(A, "parts", ()))
    return A.psf if hasattr(A, "psf") else next((psf for psf in found if psf is not None), None)


class _Kept(NamedTuple):
    """What the segments so far have left."""

    runs: Array  # Where both runs stood at the end of the last one.
    x: Array  # The changes, each as far as it passed the gate.
    gate: Array
    progress: Array  # The last change that passed the gate, relative to x.
    end: Array  # The count of steps at which the last segment ended.


class _State(NamedTuple):
    runs: Array  # The x of the data and that of its twin, along the first axis.
    before: Array
    taken: Array
    kept: _Kept


class _Twins(Update):
    stops_itself: bool


@dataclasses.dataclass(frozen=True)
class Sparse(Counting):
    """Accelerated Richardson-Lucy that stops around each sample once it amplifies mostly noise.

    It suits bright things on a dark ground: stars, fluorescence, emission lines.

    Attributes:
        gain: With `read_noise`, it gives the noise the variance gain · b + read_noise². A `Poisson`
            model or a `noise_std` says the same in their place. With none, the noise is measured.
        read_noise: The standard deviation of the noise where there is no light.
        neighbourhood: How far it looks along each axis. By default twice the PSF's width.
    """

    name = "sparse"
    stops_at_noise = False
    stops_itself = True
    default_steps = 420
    refused_rules = ("discrepancy", "twin")  # It is its own twin rule.

    gain: float | None = None
    read_noise: float | None = None
    neighbourhood: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        check_numbers(self, gain="positive", read_noise="not negative")
        vars(self).update(neighbourhood=self.neighbourhood and tuple(self.neighbourhood))

    @property
    def knows_noise(self) -> bool:
        """Whether its options describe the noise."""
        return self.gain is not None or self.read_noise is not None

    @property
    def takes_pilot(self) -> bool:
        return not self.knows_noise

    def resolve(self, A: LinearOperator) -> Self:
        super().resolve(A)
        if self.neighbourhood:
            return self
        psf, usual = _psf_of(A), (_USUAL_NEIGHBOURHOOD,) * len(A.scene_axes)
        reach = usual if psf is None or is_traced(psf) else neighbourhood(np.asarray(psf))
        return dataclasses.replace(self, neighbourhood=reach)

    def prepare(self, observation: Observation, value: Value) -> _Twins:
        b, noise, spread = observation.b, observation.noise, observation.noise_std
        if self.knows_noise and (noise is not None or spread is not None):
            raise InputError(
                "sparse was given gain or read_noise, and also noise or noise_std. Give only one."
            )
        if not isinstance(noise, Poisson):
            gain: Value = 1.0 if self.gain is None else self.gain
            noise = Poisson(0.0, gain, 0.0 if self.read_noise is None else self.read_noise)
        if spread is None:
            level = _local_mean(b, (1,) * len(self.neighbourhood or ()))
            level = jnp.maximum(level + noise.shift, 0)
            spread = root(jnp.asarray(noise.gain, b.dtype)) * root(level)
            if observation.pilot is not None:
                spread = _measured_noise(observation, observation.pilot, level)
        twin = b + NUDGE * spread * standard_noise(b.shape, observation.origin, b.dtype)
        twins = _Twins(observation, noise.background, noise.shift, LEAST_FACTOR, twin)
        twins.stops_itself = value is None
        return twins

    def init(self, observation: Observation, value: Value) -> _State:
        twins, level = observation.prepared, observation.contrast
        x = twins.start((jnp.abs(observation.b).mean() if level is None else level) / twins.scale)
        runs, zero = jnp.stack([x, x]), jnp.zeros((), np.int32)
        kept = _Kept(runs, x, jnp.ones_like(x), jnp.ones_like(twins.scale), zero)
        return _State(runs, runs, zero, kept)

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        momentum = nesterov_momentum(state.taken, state.runs.dtype)
        runs = observation.prepared(extrapolated(state.runs, state.before, momentum))
        new = _State(runs, state.runs, state.taken + 1, state.kept)
        ends = new.taken >= jnp.maximum(next_stop(state.kept.end), FIRST_STEPS)
        kept = renewed(ends, lambda: self._judged(observation, new), state.kept)
        return new._replace(kept=kept)

    def _judged(self, observation: Observation, state: _State) -> _Kept:
        """End a segment here: take its change where that is not mostly noise."""
        kept, crop = state.kept, observation.A.crop
        change = state.runs - kept.runs
        powers = jnp.stack([((change[1] - change[0]) / NUDGE) ** 2, change[0] ** 2])
        share = divide(*_local_mean(powers, self.neighbourhood or ()))
        opening = jnp.clip((_GATE[1] - share) / (_GATE[1] - _GATE[0]), 0, 1)
        gate = jnp.where(kept.end < FIRST_STEPS, kept.gate, jnp.minimum(kept.gate, opening))
        x = kept.x + gate * change[0]
        progress = divide(norm(crop(gate * change[0])), norm(crop(x)))
        return _Kept(state.runs, x, gate, progress, state.taken)

    def result(self, observation: Observation, state: _State) -> Array:
        return self._judged(observation, state).x * observation.prepared.unit

    def is_finished(self, observation: Observation, state: _State) -> Array | None:
        return _has_settled(state) if observation.prepared.stops_itself else None

    def postprocess(self, observation: Observation, state: _State, found: Solution) -> Solution:
        return dataclasses.replace(found, converged=_has_settled(state))


def _measured_noise(observation: Observation, pilot: Estimate, level: Array) -> Array:
    """Even noise or that of photons, whichever is more. A known boundary's error counts too."""
    (A, b, w), (scene, _, noise) = observation[:3], pilot
    usable = jnp.ones(b.shape, bool) if w is None else w > 0
    if scene.shape == tuple(A.input_shape):
        misfit = safe_norm(keep(usable, A.prepare(b.dtype)(scene) - b))
        noise = jnp.maximum(noise, misfit / jnp.sqrt(observation.samples()))
    return noise * root(jnp.maximum(divide(level, level.mean(where=usable)), 1))


def _has_settled(state: _State) -> Array:
    return (state.kept.progress < _SETTLED) & (state.kept.end >= LEAST_STEPS)
