"""Cross-validation: leave some samples out, and see which value predicts them best."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import real_dtype
from jaxconv.core.loops import fetched
from jaxconv.methods.loop import Report
from jaxconv.methods.method import Method, Value
from jaxconv.methods.observation import Observation
from jaxconv.methods.rules.base import MOST_TRIALS, Choice, Rule, library_for, search
from jaxconv.objectives.noise import Gaussian, Poisson

_FOLDS = 10  # One sample in this many is held out at a time,
_HELD_OUT = 3000  # in as many folds as it takes to hold out this many.


@dataclasses.dataclass(frozen=True, eq=False)
class HeldOut(Rule):
    """The value whose restorations best predict samples that they have not seen.

    It suits any method that takes weights, and needs no noise level. It measures one: a fit shrinks
    the errors of the samples that it saw by the factor by which it inflates those of the others,
    so the noise is their geometric mean.

    Args:
        trials: The most values to try.
        precisions: For each observation, the noise's relative inverse variances, if they are not
            its weights.

    >>> A, ramp = jc.Convolution([1], 200), np.linspace(0, 1, 200)
    >>> b = ramp + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> smooth = jc.method("tikhonov", penalty="gradient")
    >>> print(abs(jc.iterate(smooth, A, b, jc.rules.HeldOut()).x - ramp).mean() < 0.04)
    True
    """

    name = "held_out"

    trials: int = MOST_TRIALS
    precisions: Sequence[ArrayLike] | None = None

    def suits(self, method: Method) -> bool:
        return method.traits.takes_weights and super().suits(method)

    def choose(
        self, method: Method, observations: Sequence[Observation], start: Value, report: Report
    ) -> Choice:
        size, rng = sum(each.b.size for each in observations), np.random.default_rng(0)
        folds: list[Observation] = []
        scored = []
        for i, observation in enumerate(observations):
            A, b, given = observation[:3]
            weights: Any = np.ones(b.shape, real_dtype(b)) if given is None else fetched(given)
            # The colours of a pixel may share their noise, so they are held out together.
            planes = len(A.input_shape) - len(A.scene_axes)
            label = np.broadcast_to(rng.integers(_FOLDS, size=b.shape[planes:]), b.shape)
            precision = weights if self.precisions is None else self.precisions[i]
            for k in range(min(_FOLDS, math.ceil(_HELD_OUT * _FOLDS / size))):
                folds.append(observation._replace(weights=jax.device_put(weights * (label != k))))
                scored.append((observation._replace(weights=weights), precision, label == k))
        value, noise = search(
            method, folds, lambda blurred: _score(scored, blurred), start, report, self.trials
        )
        return Choice(value, noise)


def _score(folds: Sequence[tuple], predictions: Sequence[Array]) -> tuple[Array, Array]:
    """The log of the error at held-out samples, and the noise's standard deviation."""
    xp = library_for(folds, predictions)
    scale = xp.abs(fetched(folds[0][0].b)).max()
    scale, tiny = xp.where(scale > 0, scale, 1), np.finfo(scale.dtype).tiny
    error, sums = tiny, xp.full((2, 2), tiny)
    for (observation, precision, held), blurred in zip(folds, predictions, strict=True):
        b, weights, noise = fetched(observation.b), observation.weights, observation.likelihood()
        measured = weights > 0
        if observation.clip() is not None:
            measured &= b < fetched(observation.clip())
        sizes = xp.abs((fetched(blurred) - fetched(noise.signal(b))) / scale)
        # Under a robust loss, the outliers' squares would outweigh all the rest.
        losses = sizes**2 if isinstance(noise, Gaussian | Poisson) else sizes
        error += xp.where(measured & held, weights * losses, 0).sum()
        parts = measured & held, measured & ~held
        sums += xp.array(
            [[xp.where(p, precision * sizes**2, 0).sum(), p.sum(dtype=scale.dtype)] for p in parts]
        )
    return xp.log(error), scale * xp.prod((sums[:, 0] / sums[:, 1]) ** 0.25)
