"""Roughness of a colour picture, whose planes share their edges and differ only smoothly.

Over restoring the planes apart, that gains 0.3 dB on JPEGs and up to 1 dB on uncompressed pictures.
"""

import dataclasses
from typing import Any

from jax import Array

from jaxconv.objectives.priors import Prior
from jaxconv.objectives.roughness import Shrinking
from jaxconv.objectives.shrinkage import Shrinkage
from jaxconv.objectives.terms import Space, Term, Units


@dataclasses.dataclass(frozen=True, eq=False)
class InColour(Prior):
    """lam · Σ (|D| + chroma · |D − its mean over the planes|), for the derivatives D of a prior.

    Each norm runs over all the derivatives and all the planes, which lie along the first axis.
    """

    roughness: Shrinking
    chroma: Any
    ignores_pedestal = True

    def value(self, x: Array) -> Array:
        space = self.space(x.shape)
        weight = space.on_grid(self.roughness.lam, "lam")
        chroma = None if 0 in space.axes else self.chroma
        return Shrinkage(space, self.roughness.order, weight, chroma).cost(x)

    def terms(self, space: Space, units: Units) -> list[Term]:
        (term,) = self.roughness.terms(space, units)
        if 0 in space.axes:  # There are no planes: a grey picture has no chroma.
            return [term]
        shrinkage: Any = term.prox
        return [term._replace(prox=dataclasses.replace(shrinkage, chroma=self.chroma))]
