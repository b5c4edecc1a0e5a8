"""The pointwise half of an ADMM step: everything between one x-step and the next.

For each term, with a = the relaxation: s = rest + a · Kx, u = prox(s), the new rest is s − a · u,
and the term pulls on the next x with rho · Kᴴ(2u − s). On a CPU, XLA makes a pass over memory for
each of some thirty arrays in that, and the native kernel one pass in all.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import keep
from jaxconv.kernels.native import library
from jaxconv.kernels.native.routines import MAX_RANK
from jaxconv.kernels.primitive import Arrays, Linear, Operation, Optionals, for_each_group, in_place
from jaxconv.objectives.shrinkage import Shrinkage
from jaxconv.objectives.terms import Space, Term

_COLOURS = 3  # The kernel couples this many planes.


def variable(rest: Any, image: Any, relaxation: float) -> Any:
    """The Douglas-Rachford variable s: Kx plus its scaled multiplier."""
    return jax.tree.map(lambda rest, image: rest + relaxation * image, rest, image)


def relax(s: Any, prox: Callable[[Any], Any], relaxation: float) -> tuple[Any, Any]:
    """The new rest of one variable, and the target that it sets for Kx."""
    u = prox(s)
    rest = jax.tree.map(lambda s, u: s - relaxation * u, s, u)
    return rest, jax.tree.map(lambda s, u: 2 * u - s, s, u)


def _relax_term(term: Term, rest: Any, x: Array, relaxation: float) -> tuple[Any, Array]:
    s = variable(rest, term.apply(x), relaxation)
    rest, target = relax(s, lambda s: term.prox(s, term.rho), relaxation)
    return rest, term.rho * term.adjoint(target)


def relax_priors(
    terms: Sequence[Term], rests: Sequence[Any], x: Array, relaxation: float
) -> tuple[list[Any], Array]:
    """Each term's new rest, and the sum of their pulls."""
    fused = [i for i, term in enumerate(terms) if _can_fuse(term.prox, x)]
    found, pulls = dict(enumerate(rests)), []
    if fused:
        operands = x, [(terms[i].prox, terms[i].rho, rests[i]) for i in fused]
        arrays, tree = jax.tree.flatten(operands)
        pull, *parts = _fused(_Static(tree, relaxation), *map(jnp.asarray, arrays))
        new = jax.tree.unflatten(jax.tree.structure([rests[i] for i in fused]), parts)
        found.update(zip(fused, new, strict=True))
        pulls.append(pull)
    for i, term in enumerate(terms):
        if i not in fused:
            found[i], pull = _relax_term(term, rests[i], x, relaxation)
            pulls.append(pull)
    return list(found.values()), sum(pulls[1:], pulls[0])


def _can_fuse(prox: Any, x: Array) -> bool:
    if not isinstance(prox, Shrinkage) or jnp.iscomplexobj(x):
        return False
    axes, planes = prox.space.axes, x.shape[: x.ndim - len(prox.space.axes)]
    is_last = axes == tuple(range(len(planes), x.ndim)) and len(axes) <= MAX_RANK
    return is_last and prox.suits_kernel and (prox.chroma is None or planes == (_COLOURS,))


class _Static(NamedTuple):
    tree: Any  # Of (x, [(shrinkage, rho, rest), …]).
    relaxation: float
    apart: bool = False  # Whether K and Kᵀ are operations of their own, for a derivative.


class _Fused(Operation):
    """Returns the pull, then the parts of each new rest."""

    def define(self, static: _Static, *arrays: Array) -> Arrays:
        x, terms = jax.tree.unflatten(static.tree, arrays)
        found = [
            _relax_term(
                _term_apart(s, rho) if static.apart else s.term(rho), rest, x, static.relaxation
            )
            for s, rho, rest in terms
        ]
        rests, pulls = zip(*found, strict=True)
        return [sum(pulls[1:], pulls[0]), *jax.tree.leaves(rests)]

    def results(self, static: _Static, *arrays: Any) -> Sequence[Any]:
        x, terms = jax.tree.unflatten(static.tree, arrays)
        return [x] * (1 + sum(len(rest) for *_, rest in terms))

    def tangents(self, static: _Static, arrays: Arrays, changes: Optionals) -> Optionals:
        return super().tangents(static._replace(apart=True), arrays, changes)

    def native(self, static: _Static, *arrays: Array) -> Arrays:
        x, terms = jax.tree.unflatten(static.tree, for_each_group(arrays))
        numbers = [jnp.full(len(x), static.relaxation, x.dtype)]
        for shrinkage, rho, _ in terms:
            first = shrinkage.weight / rho if shrinkage.floor is None else shrinkage.floor
            second = first if shrinkage.chroma is None else shrinkage.chroma * first
            numbers += [n for _, share in shrinkage.groups() for n in (rho, share * first, second)]
        parts = [part for *_, rest in terms for part in rest]
        return _kernel([shrinkage for shrinkage, *_ in terms], jnp.stack(numbers, 1), x, parts)


def _kernel(terms: Sequence[Shrinkage], numbers: Array, x: Array, parts: Arrays) -> Arrays:
    parts = list(map(in_place, parts))
    aliases = {2 + i: 1 + i for i in range(len(parts))}
    operands = x, numbers.astype(x.dtype), *parts
    found = library.call("shrinkage", [x, *parts], *operands, plan=_plan(terms), aliases=aliases)
    return [array.reshape(x.shape) for array in found]


class _Stencil(NamedTuple):
    kind: Callable[..., Shrinkage]
    space: Space
    order: int
    scales: tuple[float, ...] | None
    transposed: bool

    def shrinkage(self) -> Shrinkage:
        """One that moves nothing."""
        return self.kind(self.space, self.order, floor=-math.inf, scales=self.scales)


class _Derivatives(Linear):
    """K or Kᵀ alone. XLA would transpose each difference into several passes over memory."""

    def define(self, static: _Stencil, *arrays: Array) -> Arrays:
        each = static.shrinkage()
        return [each.adjoint(list(arrays))] if static.transposed else each.derivatives(*arrays)

    def native(self, static: _Stencil, *arrays: Array) -> Arrays:
        """Where u is s, a relaxation of 0 pulls with Kᵀ rest, and one of 2 leaves −2Kx."""
        each, arrays = static.shrinkage(), tuple(for_each_group(arrays))
        zeros = jnp.zeros_like(arrays[0])
        row = [0 if static.transposed else 2, *[1, each.floor, 0] * len(each.groups())]
        numbers = jnp.tile(jnp.array(row, zeros.dtype), (len(zeros), 1))
        if static.transposed:
            return _kernel([each], numbers, zeros, arrays)[:1]
        _, *parts = _kernel([each], numbers, arrays[0], [zeros] * len(each.directions))
        return [part / -2 for part in parts]


def _term_apart(shrinkage: Shrinkage, rho: Array) -> Term:
    term, there = (
        shrinkage.term(rho),
        _Stencil(type(shrinkage), shrinkage.space, shrinkage.order, shrinkage.scales, False),
    )
    if not shrinkage.order:
        return term
    return term._replace(
        apply=lambda x: list(_derivatives(there, x)),
        adjoint=lambda parts: _derivatives(there._replace(transposed=True), *parts)[0],
    )


class _LeastSquares(Operation):
    """`relax` for a data term that moves s by the share |trust| of its way to the data.

    A negative trust marks a clipped sample, which only ever moves s up.
    """

    def define(self, static: float, *arrays: Array) -> Arrays:
        rest, blurred, b, trust = arrays

        def prox(s: Array) -> Array:
            return s + keep((trust >= 0) | (s.real < b.real), jnp.abs(trust) * (b - s))

        return list(relax(variable(rest, blurred, static), prox, static))

    def native(self, static: float, *arrays: Array) -> Arrays | None:
        rest, *others = for_each_group(arrays)
        if jnp.iscomplexobj(rest):
            return None
        operands = in_place(rest), *map(in_place, others), jnp.full(1, static, rest.dtype)
        found = library.call("fit", [operands[0]] * 2, *operands, plan=[], aliases={0: 0})
        return [array.reshape(rest.shape) for array in found]


def _plan(terms: Sequence[Shrinkage]) -> list[int]:
    """What shrinkage.cc reads. It takes three axes, and shares out the first."""
    space = terms[0].space
    *outer, last = space.axes
    axes: list[int | None] = [*outer, *[None] * (MAX_RANK - len(space.axes)), last]
    plan = [math.prod(space.shape[: space.axes[0]])]
    for axis in axes:
        plan += [1, 1] if axis is None else [space.shape[axis], space.circular[axis]]
    groups = [(term, directions) for term in terms for directions, _ in term.groups()]
    plan.append(len(groups))
    for term, directions in groups:
        plan += [term.floor is not None, term.chroma is not None, len(directions)]
        for direction in directions:
            spans = space.spans(term.reach(direction))
            for axis in axes:
                plan += [0, 0, 1] if axis is None else [term.filter(direction, axis), *spans[axis]]
    return plan


_fused, _derivatives = _Fused("shrinkage"), _Derivatives("derivatives")
relax_least_squares = _LeastSquares("fit")
