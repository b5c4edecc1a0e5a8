"""`TGV`: total generalised variation of the second order.

Its field of slopes v is no part of x, so the term carries it. ADMM's variables are the gradient p,
a = p − v and c = Ev. One half of a step projects them on those that some v explains, which takes a
few filterings, and the other half shrinks a and c.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import abs2, as_float, as_parameter, inner, keep, root
from jaxconv.core.implicit import repeat
from jaxconv.core.loops import unit
from jaxconv.kernels.symbol import laplacian_symbol
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.shrinkage import Shrinkage, shrinking_rho, shrunk
from jaxconv.objectives.terms import Space, Term, Units
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.filtering import prepare_filter

# How much more stiffly the slopes are coupled than total variation's, and Ev than the slopes. They
# set the speed, not the limit.
_COUPLING, _STIFFNESS = 1.4, 10.0
# Of the search for v in `value`. They bring it within about 1e-4 of the least.
_VALUE_STEPS, _RELAXATION = 4000, 1.8
Parts = list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class TGV(Prior):
    """The least over fields v of lam · Σ (|∇x − v| + ratio · |Ev|), for the symmetrised gradient E.

    It keeps edges as total variation does, and leaves ramps alone. ∇ takes forward differences and
    E backward ones. They wrap around along a periodic axis, and otherwise stay inside x. K is the
    identity, and `value` and `prox` each take a solve, so a history's objective leaves this prior
    out. Source: `TGV_denoising` of R's package aws (Polzehl and Papafitsoros).

    Args:
        lam: The weight: one number, or one for each sample of x.
        ratio: The weight of the second order over the first. Far above 1, it is total variation
            less the mean slope.

    >>> print(jc.minimize(jc.Convolution([1], 3), [1, 5, 3], jc.priors.TGV(9)).x.round(1))
    [2. 3. 4.]
    """

    lam: Any
    ratio: Any = 2.0
    ignores_pedestal = True

    def __post_init__(self) -> None:
        vars(self).update(
            lam=as_parameter(self.lam, "lam", "not negative"),
            ratio=as_parameter(self.ratio, "ratio", "positive", single=True),
        )

    def value(self, x: ArrayLike) -> Array:
        return _value(self, as_float(x, "x"))

    def cost(self, x: Array) -> float:
        return 0.0

    def terms(self, space: Space, units: Units) -> list[Term]:
        weight, gradient = self.lam * units.slope, Shrinkage(space, 1)
        field, weights = _Field(space, units.contrast.dtype), space.on_grid(weight, "lam")

        def apply(x: Array) -> tuple[Parts, Parts, Parts]:
            zeros = [jnp.zeros_like(x)]
            return gradient.derivatives(x), zeros * len(space.axes), zeros * len(field.pairs)

        def prox(s: tuple[Parts, Parts, Parts], rho: Array) -> tuple[Parts, Parts, Parts]:
            """The x-step knows nothing of a and c, so their half of it is taken here too."""
            p, a, c = field.projected(*s)
            first, second = weights / rho, weights * self.ratio / (rho * _STIFFNESS**0.5)
            return p, _less(a, s[1], field.has_slope, first), _less(c, s[2], field.has_bend, second)

        rho = _COUPLING * shrinking_rho(weight, units)
        return [Term(rho, prox, 1, apply, lambda target: gradient.adjoint(target[0]))]


@jax.jit
def _value(prior: TGV, x: Array) -> Array:
    """ADMM's steps with x held still find v, and their multiplier is the gradient in x."""
    space, held = prior.space(x.shape), lax.stop_gradient(x)
    slopes = Shrinkage(space, 1).within(held)
    scale = unit(jnp.stack(slopes))
    contrast = unit(jnp.abs(jnp.stack(slopes)).mean() / scale)
    one = jnp.ones_like(scale)
    (term,) = lax.stop_gradient(prior).terms(space, Units(scale, one, one, contrast))
    image = term.apply(held / scale)

    def step(s: Any) -> Any:
        moved = term.prox(s, term.rho)
        return jax.tree.map(lambda s, kx, u: s + _RELAXATION * (kx - u), s, image, moved)

    s, field = repeat(step, image, _VALUE_STEPS), _Field(space, scale.dtype)
    p, a, c = field.projected(*s)
    rests = [kx - slope + rest for kx, slope, rest in zip(image[0], p, a, strict=True)]
    first, second = (
        root(sum(abs2(keep(mask, part)) for mask, part in zip(*pair, strict=True)))  # type: ignore[arg-type]
        for pair in ((field.has_slope, rests), (field.has_bend, c))
    )
    sizes = first + prior.ratio / _STIFFNESS**0.5 * second
    gradient = term.rho * term.adjoint([list(map(jnp.subtract, s[0], p))])
    return scale * (space.on_grid(prior.lam, "lam") * sizes).sum() + inner(gradient, x - held).real


def _less(projected: Parts, given: Parts, masks: Parts, threshold: Array) -> Parts:
    """The projection, less the shrunk target. Parts that reach outside the scene are free."""
    targets = [2 * u - s for u, s in zip(projected, given, strict=True)]
    moved = map(jnp.where, masks, shrunk(list(map(keep, masks, targets)), threshold), targets)
    return list(map(jnp.subtract, projected, moved))


class _Field:
    """The differences of v, which is periodic on the grid. c stands for √stiffness · Ev."""

    def __init__(self, space: Space, dtype: np.dtype) -> None:
        self.axes, rank = space.axes, len(space.shape)
        self.pairs = list(itertools.combinations_with_replacement(range(len(self.axes)), 2))

        def inside(back: tuple[int, ...], ahead: tuple[int, ...]) -> Array:
            return space.inside([(int(i in back), int(i in ahead)) for i in range(rank)])

        self.has_slope = [inside((), (axis,)) for axis in self.axes]
        both = [(self.axes[i], self.axes[j]) for i, j in self.pairs]
        self.has_bend = [inside(pair, pair) for pair in both]
        self._shape, self._dtype = space.shape[min(self.axes) :], dtype

    def _filter(self, gain: Callable[[Array], Array], real: bool) -> Callable[[Array], Array]:
        basis = Eigenbasis(("fft",) * len(self._shape), self._shape, real)
        axes = [axis - min(self.axes) for axis in self.axes]
        return prepare_filter(basis, gain(laplacian_symbol(basis.grids(), self._dtype, axes)))

    def _back(self, v: Array, i: int) -> Array:
        return v - jnp.roll(v, 1, self.axes[i])

    def _back_adjoint(self, v: Array, i: int) -> Array:
        return v - jnp.roll(v, -1, self.axes[i])

    def projected(self, p: Parts, a: Parts, c: Parts) -> tuple[Parts, Parts, Parts]:
        """The nearest (p, p − v, Ev). Its v solves (I + 2EᵀE) v = p − a + 2Eᵀc."""
        gain, real = _STIFFNESS**0.5, not jnp.iscomplexobj(p[0])
        right = [slope - rest for slope, rest in zip(p, a, strict=True)]
        for (i, j), bend in zip(self.pairs, c, strict=True):
            for k, other in {(i, j), (j, i)}:
                right[k] += 2 * gain * (1 if i == j else 0.5**0.5) * self._back_adjoint(bend, other)
        # With D the backward differences, 2EᵀE = stiffness · (L + D Dᵀ) as a matrix of components.
        whole = self._filter(lambda L: 1 / (1 + _STIFFNESS * L), real)
        along = self._filter(lambda L: _STIFFNESS / (1 + 2 * _STIFFNESS * L), real)
        source = along(sum(self._back_adjoint(part, i) for i, part in enumerate(right)))  # type: ignore[arg-type]
        v = [whole(part - self._back(source, i)) for i, part in enumerate(right)]
        p = [(slope + rest + own) / 2 for slope, rest, own in zip(p, a, v, strict=True)]
        bends = [
            gain * (self._back(v[i], j) + self._back(v[j], i)) * (0.5 if i == j else 0.5**0.5)
            for i, j in self.pairs
        ]
        return p, list(map(jnp.subtract, p, v)), bends
