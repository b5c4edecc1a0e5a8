"""The twin rule: stop when further steps would change mostly the noise.

A method is run twice, the second time with a little more noise. The two runs part by the noise's
effect on x. So each segment of steps shows what share of its change to x is noise, with no truth
needed. When that share nears one half, the steps do more harm than good.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, divide, is_traced, norm
from jaxconv.core.loops import fetched, loop_anywhere, unit
from jaxconv.core.solution import Checkpoint
from jaxconv.methods.loop import Report, blank, is_resumable
from jaxconv.methods.method import Method, Value
from jaxconv.methods.observation import Observation
from jaxconv.methods.rules.base import Choice, Rule, take_steps
from jaxconv.methods.schedule import Stop

NUDGE = 0.2  # The extra noise, in standard deviations: small, so that it acts linearly.
FIRST_STEPS = 4  # These are always taken.
LEAST_STEPS = 16  # From a flat start, the first changes are small.
_BEST_SHARE = 0.35  # The share of noise in a segment's change at which the error is about least.
_STILL = 1e-3  # A segment that changes x by less than this, relatively, is the last.
_NOISE_PERIOD = {1: 65521, 2: 509, 3: 61}  # The draw repeats, so that every tile can make its part.


def next_stop(taken: Any) -> Any:
    """Each segment takes the count of steps up by about √2."""
    return taken * 17 // 12 + 1


def standard_noise(shape: Shape, origin: Any, dtype: np.dtype) -> Array:
    """A window of one endless draw of white noise. `origin` is its start on the last axes."""
    period = _NOISE_PERIOD.get(len(shape), 17)
    block = np.random.default_rng(0).standard_normal((period,) * len(shape), np.float32)
    if origin is None:
        block, origin = block[tuple(map(slice, shape))], ()
    draw, starts = jnp.asarray(block), [0] * (len(shape) - len(origin)) + list(origin)
    for axis, (start, n) in enumerate(zip(starts, shape, strict=True)):
        draw = jnp.take(draw, (start + np.arange(n, dtype=np.int32)) % period, axis)
    return draw.astype(dtype)


class _Segment(NamedTuple):
    scenes: list[Array]  # Of both runs.
    checkpoints: list[Checkpoint]
    taken: Array
    share: Array  # Of noise in the last segment's change.
    stop: Array  # The best count of steps, once it is known, and before that 0.


class Twin(Rule):
    """Stop once a second run, with a little more noise, shows that the steps add mostly noise.

    It suits any method whose parameter is its count of steps, also where the residual says little,
    as with photon counts. It costs two runs.

    >>> A, peaks = jc.Convolution([0.25, 0.5, 0.25], 64), np.tile([10.0, 10, 400, 10], 16)
    >>> b = np.random.default_rng(0).poisson(A(peaks))
    >>> print(jc.iterate("richardson_lucy", A, b, jc.rules.Twin(), noise_std=10).value > 4)
    True
    """

    name = "twin"
    needs_noise_std = True

    def suits(self, method: Method) -> bool:
        counted = method.parameter == "iterations" and is_resumable(method)
        return counted and super().suits(method)

    def choose(
        self, method: Method, observations: Sequence[Observation], start: Value, report: Report
    ) -> Choice:
        stops = [_best_count(method, each, report) for each in observations]
        if is_traced(stops[0]):
            return Choice(jnp.median(jnp.stack(stops)).round().astype(np.int32))
        return Choice(round(float(np.median(stops))))


def _best_count(method: Method, observation: Observation, report: Report) -> Array:
    most, plain = method.traits.default_steps, observation._replace(noise_std=None)
    pair = plain, plain._replace(b=_nudged(observation))

    def segment(last: _Segment) -> _Segment:
        taken = fetched(last.taken)
        end = next_stop(taken).clip(FIRST_STEPS, most)
        found = [
            take_steps(method, each, end - taken, checkpoint)
            for each, checkpoint in zip(pair, last.checkpoints, strict=True)
        ]
        if not is_traced(end):
            report(math.log(end) / math.log(most))
        scenes: list[Any] = [outcome.seen for outcome in found]
        share, stop = _judge(last._replace(checkpoints=[]), scenes, end, most)
        return _Segment(scenes, [outcome.to_resume() for outcome in found], end, share, stop)

    begun = [blank(method, each, np.int32(most), Stop(most)) for each in pair]
    scene = jax.ShapeDtypeStruct(tuple(observation.A.input_shape), observation.b.dtype)
    scenes = [
        np.zeros(jax.eval_shape(lambda x: observation.A.crop(x), scene).shape, scene.dtype)
    ] * 2
    zero = np.zeros((), observation.b.real.dtype)
    first: Any = _Segment(scenes, begun, np.int32(0), zero, zero)  # type: ignore[arg-type]
    if is_traced(pair[1].b):
        first = jax.tree.map(jnp.asarray, first)
    return loop_anywhere(lambda last: fetched(last.stop) == 0, segment, first).stop


@jax.jit
def _nudged(observation: Observation) -> Array:
    b = observation.b
    return b + NUDGE * observation.noise_std * standard_noise(b.shape, None, b.dtype)


@jax.jit
def _judge(last: _Segment, scenes: list[Array], end: Any, most: int) -> tuple[Array, Array]:
    scale = unit(scenes[0])
    change, other = ((x - y) / scale for x, y in zip(scenes, last.scenes, strict=True))
    share = divide(norm(other - change) / NUDGE, norm(change)) ** 2
    still = (norm(change) < _STILL * norm(scenes[0] / scale)) & (end >= LEAST_STEPS)
    part = divide(_BEST_SHARE - last.share, jnp.maximum(share, _BEST_SHARE) - last.share)
    earlier = jnp.maximum(last.taken, 1)
    stop = jnp.where((share > _BEST_SHARE) | still, earlier + part * (end - earlier), 0)
    return share, jnp.where((stop == 0) & (end >= most), most, stop).astype(share.dtype)
