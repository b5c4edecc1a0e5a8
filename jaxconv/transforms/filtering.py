"""Filtering in an eigenbasis: transform, product and inverse, as one prepared operation."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import lift, like
from jaxconv.kernels.native import routines
from jaxconv.kernels.primitive import Arrays, Operation, Optionals
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.coefficients import analyze, native_axes, synthesis_transposed

Gain = Array | None  # None stands for 1.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Mix:
    """(x₁, x₂, …) ↦ [synthesize(g · Σᵢ into[i] · analyze(xᵢ)) for g in out]."""

    into: tuple[Gain, ...]
    out: tuple[Gain, ...]
    basis: Eigenbasis = dataclasses.field(metadata={"static": True})

    @jax.jit
    def __call__(self, *inputs: Array) -> list[Array]:
        gains, ndim = jax.tree.leaves(self), len(self.basis.shape)
        stays_real = self.basis.half if "fft" in self.basis.names else not _any_complex(gains)
        is_plain = stays_real and self.basis.is_built_in and not _any_complex(inputs)
        if not is_plain or any(gain.ndim > ndim for gain in gains):
            return _in_jax(self.basis, self.into, self.out, *inputs)
        dtype = jnp.result_type(*inputs, *(jnp.finfo(gain.dtype).dtype for gain in gains))
        arrays = jnp.broadcast_arrays(*(x.astype(dtype) for x in inputs))
        into, out = jax.tree.map(lambda gain: like(gain, arrays[0]), (self.into, self.out))
        return list(_bind(self.basis, False, arrays, into, out))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Filter:
    """x ↦ synthesize(gain · analyze(x))."""

    mix: Mix

    def __call__(self, x: Array) -> Array:
        return self.mix(x)[0]


class HasEigenbasis(Protocol):
    """A `Spectrum`, or an `Eigenbasis` itself."""

    @property
    def eigenbasis(self) -> Eigenbasis: ...


def prepare_mix(S: HasEigenbasis, into: Sequence[Gain], out: Sequence[Gain]) -> Mix:
    """Sum several filtered arrays, and filter the sum in several ways. Call it outside loops.

    Each gain broadcasts to the shape of the basis's frequencies.
    """
    shape = tuple(len(grid.indices) for grid in S.eigenbasis.grids())

    def whole(gain: Any) -> Array:
        gain = jnp.asarray(gain, jnp.result_type(gain, float))
        return jnp.broadcast_to(gain, jnp.broadcast_shapes(gain.shape, shape))

    return Mix(jax.tree.map(whole, tuple(into)), jax.tree.map(whole, tuple(out)), S.eigenbasis)


def prepare_filter(S: HasEigenbasis, gain: Array) -> Filter:
    """The filter with this gain, as `prepare_mix` takes it. Call it outside loops."""
    return Filter(prepare_mix(S, [gain], [None]))


def _any_complex(arrays: Arrays) -> bool:
    return any(jnp.iscomplexobj(array) for array in arrays)


def _weighted_sum(gains: Optionals, coefficients: Arrays) -> Array:
    pairs = zip(gains, coefficients, strict=True)
    terms = [c if gain is None else lift(gain, c) * lift(c, gain) for gain, c in pairs]
    return functools.reduce(jnp.add, terms)


def _in_jax(basis: Eigenbasis, into: Optionals, out: Optionals, *inputs: Array) -> list[Array]:
    total = _weighted_sum(into, _as_batch(basis.analyze, inputs))
    return _as_batch(basis.synthesize, [_weighted_sum([gain], [total]) for gain in out])


def _as_batch(transform: Callable[[Array], Array], arrays: Arrays) -> list[Array]:
    """Arrays of one type are transformed together, which a GPU does in the launches of one."""
    if len(arrays) == 1 or len({(x.shape, x.dtype) for x in arrays}) > 1:
        return [transform(x) for x in arrays]
    return list(jnp.unstack(transform(jnp.stack(arrays))))


class _Wiring(NamedTuple):
    """The operands are the inputs, then the gains that are not 1, of the inputs and the outputs."""

    basis: Eigenbasis
    transposed: bool  # Whether each filter is replaced by its transpose.
    into: tuple[bool, ...]
    out: tuple[bool, ...]

    def split(self, operands: Sequence[Any]) -> tuple[list, list, list]:
        rest = iter(operands[len(self.into) :])
        into, out = ([next(rest) if given else None for given in s] for s in (self.into, self.out))
        return list(operands[: len(self.into)]), into, out


def _bind(
    basis: Eigenbasis, transposed: bool, inputs: Arrays, into: Optionals, out: Optionals
) -> Arrays:
    given = [tuple(gain is not None for gain in side) for side in (into, out)]
    return _filtering(_Wiring(basis, transposed, *given), *inputs, *jax.tree.leaves((into, out)))


def _given(changes: Optionals) -> list[int]:
    return [i for i, change in enumerate(changes) if change is not None]


class _Filtering(Operation):
    """A `Mix` of real arrays. It is linear in the inputs, in their gains and in the others."""

    def define(self, static: _Wiring, *arrays: Array) -> Arrays:
        inputs, into, out = static.split(arrays)
        if not static.transposed:
            return _in_jax(static.basis, into, out, *inputs)
        backwards = functools.partial(_in_jax, static.basis, out, into)
        return jax.linear_transpose(backwards, *[inputs[0]] * len(out))(inputs)

    def native(self, static: _Wiring, *arrays: Array) -> Arrays | None:
        if not routines.can_transform(arrays[0].shape[1:], len(static.basis.shape)):
            return None
        axes, last = native_axes(static.basis)
        inputs, into, out = static.split([jnp.moveaxis(array, last, -1) for array in arrays])
        outputs = routines.mix(inputs, [*into, *out], axes, static.transposed)
        return [jnp.moveaxis(y, -1, last) for y in outputs]

    def results(self, static: _Wiring, *arrays: Any) -> Sequence[Any]:
        return [arrays[0]] * len(static.out)

    def tangents(self, static: _Wiring, arrays: Arrays, changes: Optionals) -> Optionals:
        bind = functools.partial(_bind, static.basis, static.transposed)
        (inputs, into, out), (d_inputs, d_into, d_out) = map(static.split, (arrays, changes))
        terms: list[list[Array]] = [[] for _ in out]

        def add(xs: list, gains: list, used: list[int], out: list, targets: Sequence[int]) -> None:
            if used and targets:
                chosen = [xs[i] for i in used], [gains[i] for i in used], [out[i] for i in targets]
                for target, result in zip(targets, bind(*chosen), strict=True):
                    terms[target].append(result)

        every_input, every_output = list(range(len(inputs))), range(len(out))
        add(d_inputs, into, _given(d_inputs), out, every_output)
        add(inputs, d_into, _given(d_into), out, every_output)
        add(inputs, into, every_input, d_out, _given(d_out))
        return [functools.reduce(jnp.add, term) if term else None for term in terms]

    def cotangents(self, static: _Wiring, arrays: Sequence[Any], pulls: Arrays) -> Optionals:
        inputs, into, out = static.split(arrays)
        linear = [isinstance(array, jax.ShapeDtypeStruct) for array in arrays]
        if not any(linear[len(inputs) :]):
            found = _bind(static.basis, not static.transposed, pulls, out, into)
            return [*found, *[None] * (len(arrays) - len(inputs))]

        # Σ pull · output is the sum of the product of one factor from each side.
        first, second = [analyze, synthesis_transposed][:: -1 if static.transposed else 1]
        sides = [
            (into, [first(static.basis, x) for x in inputs]),
            (out, [second(static.basis, y) for y in pulls]),
        ]
        gradients: list[Gain] = [None] * len(inputs)
        for (gains, coefficients), other in zip(sides, reversed(sides), strict=True):
            for gain, c in zip(gains, coefficients, strict=True):
                if isinstance(gain, jax.ShapeDtypeStruct):
                    product = (c * _weighted_sum(*other)).sum(range(c.ndim - gain.ndim))
                    gradients.append(product if gain.dtype.kind == "c" else product.real)
                elif gain is not None:
                    gradients.append(None)
        return gradients


_filtering = _Filtering("filtering")
