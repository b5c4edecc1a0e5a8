"""Roughness of a colour picture, whose planes share their edges and differ only smoothly."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import keep
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.roughness import Roughness, reach
from jaxconv.objectives.terms import Space, Term, Units


@dataclasses.dataclass(frozen=True, eq=False)
class InColour(Prior):
    """lam · Σ (|D| + chroma · |D − its mean over the planes|), for the derivatives D of a prior.

    Each norm runs over all the derivatives and all the planes, which lie along the first axis.
    """

    roughness: Roughness
    chroma: Any

    def terms(self, space: Space, units: Units) -> list[Term]:
        (term,) = self.roughness.terms(space, units)
        masks = [space.inside(reach(space, axes)) for axes in self.roughness.directions(space)]
        weight = self.roughness.weight(units)

        def prox(parts: list[Array], rho: Array) -> list[Array]:
            return _shrink(parts, masks, weight / rho, self.chroma * weight / rho)

        return [term._replace(prox=prox)]


def _kept(squared: Array, threshold: Array) -> Array:
    """The share of a vector that is left when it is shortened by the threshold."""
    long = squared > threshold**2
    return keep(long, 1 - threshold * lax.rsqrt(jnp.where(long, squared, jnp.ones_like(squared))))


def _over_planes(a: Array) -> Array:
    """The sum over the first axis. Unlike a reduction, it fuses with the work around it."""
    return sum((a[i : i + 1] for i in range(1, len(a))), a[:1])


def _shrink(parts: list[Array], masks: list[Array], of_all: Array, of_chroma: Array) -> list[Array]:
    """One group lies within the other, so the proximal map shrinks the inner one first."""
    count = len(parts[0])
    inside = [keep(mask, part) for part, mask in zip(parts, masks, strict=True)]
    greys = [_over_planes(part) / count for part in inside]
    tints = [part - grey for part, grey in zip(inside, greys, strict=True)]
    grey_power = count * sum(grey**2 for grey in greys)
    tint_power = _over_planes(sum((tint**2 for tint in tints[1:]), tints[0] ** 2))
    tint_share = _kept(tint_power, of_chroma)
    share = _kept(grey_power + tint_share**2 * tint_power, of_all)
    return [
        jnp.where(mask, share * (grey + tint_share * tint), part)
        for part, mask, grey, tint in zip(parts, masks, greys, tints, strict=True)
    ]
