"""What `deblur` knows of each method: its rule, its weighting, its memory and its reach.

A user's method gets the policy of the built-in one that it derives from, or else `Policy()`.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxconv.core.arrays import shared_size
from jaxconv.kernels.native import library
from jaxconv.methods.learned import data_steps
from jaxconv.methods.method import Method, configured
from jaxconv.methods.table import METHODS
from jaxconv.operators.solves.strategies import PENALTIES


class Reach(NamedTuple):
    """The Tikhonov filter, with the penalty lam · L^power, that reaches as far as a method does."""

    lam: float
    power: int
    margin: int = 0  # Samples to add to the overlap that this filter needs.


class Policy(NamedTuple):
    # How the parameter is set: see choosing/parameters.py.
    rule: Literal["gcv", "spectral", "held_out", "noise_level", "twin", "discrepancy", "own"] = (
        "gcv"
    )
    variance_power: float = 0.0  # A sample weighs its modelled variance to minus this power.
    expects_points: bool = False  # Whether its results are meant to be spiky.
    joins_colour: bool = False  # Whether it wants the planes of a picture as one item.
    reblurs: bool = False  # Whether to reblur unasked: its first steps keep noise out far better.
    block: int = 1  # A tile matches the whole only if it starts at a multiple of this.
    # Of the method, the rank and the steps: at most so many arrays of x's size make a solve's peak.
    arrays: Callable[[Any, int, int], int] = lambda method, ndim, steps: 24
    # Of the method and its value. A method with no reach is not local, and cannot be tiled.
    reach: Callable[[Any, float], Reach | None] = lambda method, value: None
    # The longest axis of x that costs no more than this one, under the unknown boundary. The data
    # is padded to that, so that near sizes share their compiled code.
    longest_scene: Callable[[int], int] = lambda length: length


def _longest_for_network(length: int) -> int:
    grid = shared_size(data_steps.longest_scene(length) + data_steps.GAP)
    return data_steps.longest_scene(grid - data_steps.GAP)


def _richardson_lucy_reach(steps: float, accelerated: bool, margin: int = 0) -> Reach:
    """n steps reach about as far as a gradient penalty of 0.1 / n, or with momentum 0.8 / n²."""
    steps = max(steps, 1)
    return Reach(0.8 / steps**2 if accelerated else 0.1 / steps, 1, margin)


# One λ serves dark and bright parts, while a scene's contrast grows with its noise. These weights
# make λ act as it would on values whose noise is even, such as a picture's stored ones.
_PRIOR = Policy("held_out", variance_power=0.5)
# Total variation at λ smooths about as far as a gradient penalty 20 times as heavy, and an edge can
# carry a cut's influence a few samples further. Tiles then match the whole to 1e-6.
_ADMM = _PRIOR._replace(reach=lambda _, lam: Reach(20 * lam, 1, 4), longest_scene=shared_size)
_SECOND_ORDER = _ADMM._replace(arrays=lambda _, ndim, __: 26 + 10 * ndim)
_STOPPED = Policy("discrepancy")
_KRYLOV = _STOPPED._replace(arrays=lambda _, __, steps: 30 + 2 * steps)  # The basis, and a copy.
_POLICIES = {
    "tv": _ADMM._replace(arrays=lambda *_: 36),
    "tv-hessian": _SECOND_ORDER,
    "colour": _SECOND_ORDER._replace(joins_colour=True),
    "tgv": _ADMM._replace(arrays=lambda _, ndim, __: 30 + 20 * ndim),
    "framelet": _ADMM._replace(arrays=lambda m, ndim, _: 24 + 4 * m.levels * 3**ndim),
    "fista": _PRIOR,
    "lplq": _PRIOR._replace(
        reach=lambda m, lam: Reach(50 * lam, 1, 4) if (m.p, m.q) == (2, 1) else None
    ),
    "learned": Policy(
        "noise_level",
        variance_power=1.0,
        joins_colour=True,
        block=2,  # The network works on blocks of 2×2.
        # For one plane. The native network, in float32, keeps its features in the cache.
        arrays=lambda *_: 50 if library.is_in_use() and not jax.enable_x64.value else 150,
        reach=lambda _, level: Reach(100 * level**2, 1, 24),  # The network itself sees 24 samples.
        longest_scene=_longest_for_network,
    ),
    "hqs": Policy("noise_level", arrays=lambda _, ndim, __: 30 + 4 * 3**ndim),
    "tikhonov": Policy(
        "spectral",
        reach=lambda m, lam: Reach(lam, PENALTIES[m.penalty]) if m.plan() else None,
    ),
    "tsvd": Policy("spectral"),
    "richardson_lucy": Policy(
        "twin", expects_points=True, reach=lambda m, n: _richardson_lucy_reach(n, m.accelerate)
    ),
    "sparse": Policy(
        "own",
        expects_points=True,
        arrays=lambda *_: 44,
        reach=lambda m, n: _richardson_lucy_reach(n, True, max(m.neighbourhood or (0,))),
    ),
    "mrnsd": _STOPPED._replace(expects_points=True),
    **dict.fromkeys(["cgls", "landweber", "iterated_tikhonov"], _STOPPED),
    "hybrid_lsqr": _KRYLOV,
    **dict.fromkeys(["gmres", "rrgmres", "hybrid_gmres"], _KRYLOV._replace(reblurs=True)),
}
_IN_DATA_UNITS = {
    "richardson_lucy": ["background"],
    "sparse": ["gain", "read_noise"],
    "hqs": ["levels"],
    "tv": ["hessian"],
}


def policy_of(method: Method) -> Policy:
    """A method may have a `reach(value)` of its own, which returns the fields of a `Reach`."""
    inherited = (p for name, p in _POLICIES.items() if isinstance(method, type(METHODS[name])))
    policy = Policy() if method.traits.solve else next(inherited, Policy())
    if own := getattr(method, "reach", None):
        return policy._replace(reach=lambda _, value: (found := own(value)) and Reach(*found))
    return policy


def arrays_needed(method: Method, ndim: int, steps: int | None = None) -> int:
    return policy_of(method).arrays(method, ndim, steps or method.traits.default_steps)


def in_units(method: Method, scale: float) -> Method:
    """A copy for data that has been divided by `scale`. The user's options are in the data's."""
    options = method.options()
    built_in = [name for name in _IN_DATA_UNITS if isinstance(method, type(METHODS[name]))]
    given = [key for name in built_in for key in _IN_DATA_UNITS[name] if options[key] is not None]
    return configured(method, **{key: np.divide(options[key], scale) for key in given})
