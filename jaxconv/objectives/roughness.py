"""Edge-preserving priors: total variation, and its second-order partner."""

import itertools
from typing import ClassVar

from jax import Array

from jaxconv.objectives.priors import Shrinking, shrink
from jaxconv.objectives.terms import Space, Term, Units


class Roughness(Shrinking):
    """lam · Σ |derivatives of x|. They wrap along a periodic axis, and else stay inside x."""

    order: ClassVar[int]

    def directions(self, space: Space) -> list[tuple[int, ...]]:
        """The axes of each distinct derivative."""
        return list(itertools.combinations_with_replacement(space.axes, self.order))

    def derivatives(self, space: Space, x: Array) -> list[Array]:
        raise NotImplementedError

    def adjoint(self, space: Space, parts: list[Array]) -> Array:
        raise NotImplementedError

    def terms(self, space: Space, units: Units) -> list[Term]:
        masks = [space.inside(reach(space, axes)) for axes in self.directions(space)]
        return [
            Term(
                self.coupling(units),
                lambda parts, rho: shrink(parts, masks, self.weight(units) / rho),
                self.order,
                lambda x: self.derivatives(space, x),
                lambda parts: self.adjoint(space, parts),
            )
        ]


def reach(space: Space, direction: tuple[int, ...]) -> list[tuple[int, int]]:
    """How far a derivative reads back and ahead on each axis. A second difference is centred."""
    return [(direction.count(i) // 2, int(i in direction)) for i in range(len(space.shape))]


def _divergence(space: Space, slopes: list[Array]) -> Array:
    terms = [space.difference_adjoint(*pair) for pair in zip(slopes, space.axes, strict=True)]
    return sum(terms[1:], terms[0])


class TV(Roughness):
    """Total variation: lam · Σ |∇x|, the 2-norm of the forward differences at each sample.

    Differences wrap around along a periodic axis, and otherwise stay inside x.

    Args:
        lam: The weight.

    >>> print(jc.minimize(jc.Convolution([1], 4), [0, 0, 4, 4], [jc.priors.TV(1)]).x.round(2))
    [0.5 0.5 3.5 3.5]
    """

    order = 1

    def derivatives(self, space: Space, x: Array) -> list[Array]:
        return [space.difference(x, axis) for axis in space.axes]

    def adjoint(self, space: Space, parts: list[Array]) -> Array:
        return _divergence(space, parts)


class Hessian(Roughness):
    """lam · Σ |∇²x|, the Frobenius norm of the second differences. It leaves ramps alone.

    Beside total variation it removes staircases.

    Args:
        lam: The weight.

    >>> print(jc.minimize(jc.Convolution([1], 3), [1, 5, 3], [jc.priors.Hessian(9)]).x.round(2))
    [2. 3. 4.]
    """

    order = 2

    def derivatives(self, space: Space, x: Array) -> list[Array]:
        slopes = {axis: space.difference(x, axis) for axis in space.axes}
        # A mixed derivative stands twice in the Hessian, and once here, √2 times as large.
        return [
            space.difference_adjoint(slopes[i], i)
            if i == j
            else 2**0.5 * space.difference(slopes[i], j)
            for i, j in self.directions(space)
        ]

    def adjoint(self, space: Space, parts: list[Array]) -> Array:
        slopes: dict[int, list[Array]] = {axis: [] for axis in space.axes}
        for (i, j), part in zip(self.directions(space), parts, strict=True):
            slopes[i].append(
                space.difference(part, i) if i == j else 2**0.5 * space.difference_adjoint(part, j)
            )
        return _divergence(space, [sum(group[1:], group[0]) for group in slopes.values()])
