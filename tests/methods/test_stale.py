"""A method, a penalty and a function of `record` follow what they close over."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close

import jaxconv as jc
from jaxconv.core import snapshots
from jaxconv.methods import loop

A, B = jc.Convolution([1.0], 8), np.arange(8, dtype="f4")
HELD = types.SimpleNamespace(share=None)


class Halfway(jc.Method):
    """Its limit is share · b."""

    converges = True

    def step(self, observation, x, value):
        return (x + HELD.share * observation.b) / 2


def recorded():
    return jc.iterate("cgls", A, B, 1, record={"x": lambda x: HELD.share * x}).history["x"][0]


def penalised():
    L = jc.linear_operator(lambda x: jnp.sqrt(1 / HELD.share - 1) * x, 8)
    return jc.tikhonov(A, B, 1, L).x


def in_chunks():
    method, observation = Halfway(), jc.Observation(A, jnp.asarray(B))
    stop = loop.Stop.of(method, 1.0, 50)
    return loop.run(method, observation, 1.0, stop, loop.Watch(checkpoint=True)).x


SOLVES = {
    "steps": lambda: jc.iterate(Halfway(), A, B, 1, 30).x,
    "limit": lambda: jc.iterate(Halfway(), A, B, 1).x,
    "chunks": in_chunks,
    "record": recorded,
    "penalty": penalised,
    "denoiser": lambda: jc.minimize(A, B, jc.priors.Denoiser(lambda x: HELD.share * x, rho=1)).x,
}


@pytest.mark.parametrize("kind", SOLVES)
def test_new_arrays_are_read_and_do_not_compile(kind, rng):
    programs = set()
    for _ in range(2):
        HELD.share = np.float32(rng.uniform(0.4, 0.9, 8))
        close(SOLVES[kind](), HELD.share * B, 2e-3)
        programs.add(loop._solve._cache_size() + snapshots.replay._cache_size())
    assert len(programs) == 1


def test_what_a_method_closes_over_gets_its_gradient():
    def total(share):
        HELD.share = share
        return SOLVES["limit"]().sum()

    for _ in range(2):
        close(jax.grad(total)(jnp.full(8, 0.5)), B, 2e-3)
