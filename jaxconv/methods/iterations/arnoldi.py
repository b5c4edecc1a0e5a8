"""What the three kinds of GMRES share: a Krylov space of A, or with reblurring of AA′, for x = A′z.

It keeps one image for each step.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import divide, root
from jaxconv.core.errors import InputError
from jaxconv.krylov.arnoldi import Arnoldi, arnoldi_step
from jaxconv.krylov.conjugate import Linear
from jaxconv.methods.iterations.least_squares import System, WithStrategy, system_of, with_strategy
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.convolution import Convolution, local_sum


def for_square(method: WithStrategy, A: LinearOperator) -> WithStrategy:
    """With its strategy filled in, unless x and b differ in shape."""
    if tuple(A.shape) != tuple(A.input_shape):
        raise InputError(
            f"{method.name} needs x and b of one shape, not {A.input_shape} and {A.shape}. Choose "
            "another boundary than unknown, or use tikhonov, cgls or total_variation."
        )
    return with_strategy(method, A, "plain")


def arnoldi_system(observation: Observation, strategy: str | None) -> System:
    """Its `back` takes a flat Krylov vector to the scene."""
    system = system_of(observation, observation.start(), strategy)
    back = system.back if strategy == "reblur" else _filling(system.scaled)
    return system._replace(back=lambda v: back(v.reshape(observation.b.shape)))


def capacity(observation: Observation) -> int:
    """The most vectors that a Krylov space will hold."""
    return max(1, min(observation.most_steps or 0, observation.b.size))


def extended(observation: Observation, space: Arnoldi) -> Arnoldi:
    """With one more vector."""
    system: System = observation.prepared
    return arnoldi_step(lambda v: system.forward(system.back(v)).ravel(), space)


def is_full(observation: Observation, space: Arnoldi) -> Array:
    return space.exhausted | (space.size == observation.b.size)


def _filling(observation: Observation) -> Linear:
    """Krylov vectors are weighted, and zero at masked samples. Fill those from their neighbours."""
    w = observation.weights
    if w is None:
        return lambda z: z
    A, taps = observation.A, (1,) * (w.ndim - len(observation.A.scene_axes))
    box = Convolution(np.ones(taps + (3,) * (w.ndim - len(taps))), w.shape)
    spread = local_sum(A) if tuple(A.input_shape) == w.shape else box

    def fill(z: Array) -> Array:
        z = divide(z, root(w))
        return jnp.where(w > 0, z, divide(spread(z), spread((w > 0).astype(w.dtype))))

    return fill
