"""Filtering in an eigenbasis: transform, product and inverse, as one prepared operation."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import lift

if TYPE_CHECKING:
    from jaxconv.transforms.spectrum import Spectrum

Gain = Array | None  # None stands for 1.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Mix:
    """(x₁, x₂, …) ↦ [synthesize(g · Σᵢ into[i] · analyze(xᵢ)) for g in out]."""

    spectrum: "Spectrum"
    into: tuple[Gain, ...]
    out: tuple[Gain, ...]

    def __call__(self, *inputs: Array) -> list[Array]:
        pairs = zip(self.into, inputs, strict=True)
        terms = [_scaled(gain, self.spectrum.analyze(x)) for gain, x in pairs]
        total = sum(terms[1:], terms[0])
        return [self.spectrum.synthesize(_scaled(gain, total)) for gain in self.out]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Filter:
    """x ↦ synthesize(gain · analyze(x))."""

    mix: Mix

    def __call__(self, x: Array) -> Array:
        return self.mix(x)[0]


def _scaled(gain: Gain, c: Array) -> Array:
    return c if gain is None else lift(jnp.asarray(gain), c) * c


def prepare_mix(S: "Spectrum", into: Sequence[Gain], out: Sequence[Gain]) -> Mix:
    """Sum several filtered arrays, and filter the sum in several ways. Call it outside loops."""
    return Mix(S, tuple(into), tuple(out))


def prepare_filter(S: "Spectrum", gain: Array) -> Filter:
    """The filter with this gain, which broadcasts to `S.values`. Call it outside loops."""
    return Filter(prepare_mix(S, [gain], [None]))
