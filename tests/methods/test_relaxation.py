"""The native half-step of ADMM against its definition in JAX, which test_iterative.py checks."""

import jax
import numpy as np
import pytest
from reference import close

from jaxconv.methods.admm.relaxation import relax_least_squares, relax_priors
from jaxconv.noise import Gaussian
from jaxconv.objectives.framelets import FrameletBands
from jaxconv.objectives.shrinkage import Shrinkage
from jaxconv.objectives.terms import Space


@pytest.mark.parametrize(
    "planes, sizes, dtype",
    [
        ((), (1,), "f8"),
        ((2,), (37,), "f4"),
        ((), (2, 16), "f8"),
        ((3,), (141, 67), "f4"),
        ((3,), (9, 1, 5), "f8"),
        ((), (19, 23, 41), "f4"),
    ],
)
def test_the_fused_step_agrees_with_its_definition(x64, planes, sizes, dtype):
    rng, shape = np.random.default_rng(sizes), planes + sizes
    circular = (True,) * len(planes) + tuple(bool(c) for c in rng.integers(2, size=len(sizes)))
    margins = [(0, 0)] * len(planes) + [(n // 9, n // 5) for n in sizes]
    wraps = tuple(c and not any(m) for c, m in zip(circular, margins, strict=True))
    space = Space(shape, tuple(margins), tuple(range(len(planes), len(shape))), wraps, circular)
    number = np.dtype(dtype).type
    chroma = number(0.7) if planes == (3,) else None
    maps = [Shrinkage(space, order, number(0.9), chroma if order else None) for order in (2, 1, 0)]
    maps.append(Shrinkage(space, 0, floor=np.array(0.1, dtype)))
    maps.append(FrameletBands(space, 1, number(0.9)))
    x = rng.normal(size=(2, *shape)).astype(dtype) / 4
    rests = [[rng.normal(size=shape).astype(dtype) for _ in m.directions] for m in maps]

    def half_step(x, fuse):
        terms = [m.term(number(0.3 + i)) for i, m in enumerate(maps)]
        if not fuse:  # A plain function is opaque to the kernel.
            terms = [term._replace(prox=term.prox.__call__) for term in terms]
        return relax_priors(terms, rests, x, 1.8)

    both = jax.jit(jax.vmap(lambda x: [half_step(x, fuse) for fuse in (True, False)]))(x)
    for fused, defined in zip(*map(jax.tree.leaves, both), strict=True):
        close(fused, defined, 100 * np.finfo(dtype).eps)


def test_the_least_squares_step_agrees_with_the_noise_model(x64, rng):
    rest, blurred, b = rng.normal(size=(3, 7, 19))
    step, noise = rng.random(b.shape) * (rng.random(b.shape) > 0.2), Gaussian(clip=0.5)
    trust = np.where(b >= 0.5, -1, 1) * step / (1 + step)
    found = jax.jit(lambda *a: relax_least_squares(1.8, *a))(rest, blurred, b.clip(max=0.5), trust)
    s = rest + 1.8 * blurred
    u = noise.prox(s, b, step)
    close(found, [s - 1.8 * u, 2 * u - s])
