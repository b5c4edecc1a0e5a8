"""The learned prior's solve: a few stages, each a data step and then a pass of the network.

The network was trained through exactly these stages, so they are the prior's definition. There is
no objective whose minimum they approach, and no use in taking more of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import divide, keep
from jaxconv.core.sharding import varying_alike
from jaxconv.methods.learned.data_steps import DataStep
from jaxconv.objectives import learned_network as network


class StageData(NamedTuple):
    """The data as the stages take it. Arrays have the shape of the data step's `forward`."""

    b: Array
    trust: Array  # In 0..1, and 0 where nothing was recorded.
    clipped: Array  # True where the light was at least b.
    noise_shape: Array  # The noise of each sample, over `noise`.
    noise: Array  # Its typical standard deviation.
    contrast: Array  # The standard deviation of the whole picture.
    correlated: bool


def local_mean(step: DataStep, trust: Array, flat: Array) -> Callable[[Array], Array]:
    """A map from data to a smooth scene that explains it, with the mean far from any data.

    `flat` is the data of a scene of ones.
    """
    seen = step.adjoint(trust * flat)
    cover = jnp.abs(step.smooth(seen)) + 1e-3

    def apply(y: Array) -> Array:
        back = step.adjoint(trust * y)
        mean = divide(back.sum((1, 2), keepdims=True), seen.sum((1, 2), keepdims=True))
        return mean + step.smooth(back - mean * seen) / cover

    return apply


def _summary(step: DataStep, scene: Array) -> tuple[Array, Array]:
    """The peak of a point's image under AᵀA, and how rough that image is."""
    rows, columns = step.shape
    echo = step.adjoint(step.forward(jnp.zeros_like(scene).at[0, rows // 2, columns // 2].set(1)))
    slopes = sum(((jnp.roll(echo, 1, axis) - echo) ** 2).sum() for axis in (1, 2))
    return echo.max() + 1e-12, divide(slopes, (echo**2).sum()) + 1e-12


class State(NamedTuple):
    scene: Array  # On the data step's grid.
    removed: Array  # What the network last took away.
    memory: Array
    stage: Array


class Stages:
    """What all stages share.

    Args:
        weights: The network's.
        step: The operator's data step.
        evidence: The data.
        channels: 1 or 3.
        fill_steps: The steps of CG that fill the gaps in each stage. None if there are no gaps:
            every sample of the grid is trusted, and none is clipped.
        belief: For a robust loss, the factor on each sample's trust, given Ax.
        constrain: What makes each stage's result obey the constraints.
    """

    def __init__(
        self,
        weights: network.Weights,
        step: DataStep,
        evidence: StageData,
        channels: int,
        fill_steps: Array | tuple[int, ...] | None,
        belief: Callable[[Array], Array] | None = None,
        constrain: Callable[[Array], Array] = lambda x: x,
    ) -> None:
        self._weights, self._step, self._evidence = weights, step, evidence
        self._belief, self._constrain = belief, constrain
        b, trust, clipped = evidence[:3]
        ones = jnp.ones_like(b, shape=(channels, *step.shape))
        flat, self._measured = step.forward(ones), keep(~clipped, trust)
        self._smoothed = local_mean(step, trust, flat)
        shape = jnp.exp(self._smoothed(flat * jnp.log(evidence.noise_shape)))
        unseen = 1 - step.adjoint(self._measured * flat).mean(0)
        self._context = network.describe(evidence.noise, shape, unseen.clip(0, 1))
        noise_level = evidence.noise / evidence.contrast
        tunings = network.tune(
            weights, noise_level, _summary(step, ones), evidence.correlated, channels
        )
        steps = None if fill_steps is None else jnp.asarray(fill_steps, np.int32)
        self._by_stage = {name: weights[name] for name in network.LAYERS}, tunings, steps

    def start(self) -> State:
        scene, memory = self._smoothed(self._evidence.b), self._context.blank_memory()
        state = State(scene, jnp.zeros_like(scene), memory, jnp.zeros((), np.int32))
        return varying_alike(state, self._by_stage)

    def advance(self, state: State) -> State:
        """One stage."""
        (b, trust), step = self._evidence[:2], self._step
        layers, tuning, steps = jax.tree.map(lambda a: jnp.asarray(a)[state.stage], self._by_stage)
        # As ADMM's multiplier does, what the network removed pushes the two steps together.
        centre = state.scene - tuning.momentum[0] * state.removed
        blurred = step.forward(centre)
        # A clipped sample counts only once the scene has proved too dark for it.
        w = jnp.where((state.stage == 0) | (blurred > b), self._measured, trust)
        w = w if self._belief is None else w * self._belief(blurred)
        x = centre + step.change(b - blurred, w, tuning.coupling, steps)
        x += tuning.momentum[1] * state.removed
        weights = self._weights | layers
        tuning = network.adapted(weights, tuning, step.covariances(tuning.coupling))
        removed, memory = network.excess(weights, tuning, self._context, x, state.memory)
        return State(self._constrain(x - removed), removed, memory, state.stage + 1)
