"""Extend by a `Boundary` of the user's: check its rule, take snapshots of it, and apply them."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, is_traced
from jaxconv.core.errors import InputError
from jaxconv.core.linearity import by_parts, check_linear
from jaxconv.core.snapshots import Fingerprint, Snapshot, fingerprint, snapshot
from jaxconv.kernels.custom_boundary import Boundary, Widths
from jaxconv.kernels.own_basis import LONGEST_AXIS, OwnBasis, own_basis

Snapshots = Mapping[tuple, Snapshot]
_PROBED = 2**14  # The samples of the arrays with which a joint rule's signs are probed.


class _Pass(NamedTuple):
    """One call of a rule: along one axis, or along all of them."""

    rule: Boundary
    axis: int  # Counted from the end. It is the last one for a joint rule.
    shape: Shape  # Of one array that it extends.
    widths: tuple[tuple[int, int], ...]

    def extend(self, x: Array) -> Array:
        rule = self.rule
        return rule.extend(x, self.widths) if rule.joint else rule.extend(x, *self.widths[0])

    def example(self, dtype: Any = float) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((1, *self.shape), jax.dtypes.canonicalize_dtype(dtype))

    def key(self) -> tuple:
        return getattr(self.rule.extend, "place", -1), self.shape, self.widths


def _passes(boundary: Sequence[str], shape: Shape, widths: Widths) -> list[_Pass]:
    axes = enumerate(zip(boundary, shape, widths, strict=True), -len(shape))
    found = [_Pass(r, i, (n,), (w,)) for i, (r, n, w) in axes if isinstance(r, Boundary)]
    if any(each.rule.joint for each in found):
        return [_Pass(found[0].rule, -1, tuple(shape), tuple(widths))]
    return [each for each in found if any(each.widths[0])]


def check_rules(boundary: Sequence[str], shape: Shape, widths: Widths) -> Fingerprint:
    """Refuse a function that does not extend linearly. Return what tracing finds in them."""
    for rule in boundary:
        if isinstance(rule, Boundary) and rule.joint and any(rule != other for other in boundary):
            raise InputError(f"The {rule} boundary is joint, and serves all axes. Give it alone.")
    found = []
    for each in _passes(boundary, shape, widths):
        x = each.example()
        wanted = (1, *(n + sum(w) for n, w in zip(each.shape, each.widths, strict=True)))
        try:
            wide = jax.eval_shape(lambda x, each=each: each.extend(x), x)
        except jax.errors.JAXTypeError as error:
            raise InputError("JAX cannot trace extend. Write it with jax.numpy.") from error
        if getattr(wide, "shape", None) != wanted:
            raise InputError(
                f"With the widths {each.widths}, extend must turn the shape {x.shape} into "
                f"{wanted}, not {getattr(wide, 'shape', wide)}. Leading axes are a batch."
            )
        check_linear(each.extend, x, "extend")
        found.append(fingerprint(each.extend, x))
    return Fingerprint(tuple(found))


def with_bases(boundary: Sequence[str], shape: Shape, widths: Widths) -> tuple[str, ...]:
    """Each `Boundary` that has a basis, with that basis for its own axis."""

    def bound(rule: str, n: int, reach: int) -> str:
        if not isinstance(rule, Boundary) or rule.basis is None:
            return rule
        line, rule = _Pass(rule, -1, (n,), ((reach, reach),)), copy.copy(rule)
        is_short = n <= LONGEST_AXIS
        rule.own_basis = (
            _basis(line, fingerprint(line.extend, line.example())) if is_short else None
        )
        return rule

    return tuple(map(bound, boundary, shape, (max(*w, 1) for w in widths)))


@functools.lru_cache(maxsize=8)
def _basis(line: _Pass, _: Fingerprint) -> OwnBasis:
    with jax.enable_x64():
        weights = _weights(line)
    if weights is None:
        raise InputError("A Boundary with a basis cannot close over traced values. Leave it out.")
    assert line.rule.basis is not None
    return own_basis(line.rule.basis, weights)


def _weights(line: _Pass) -> np.ndarray | None:
    """A row for each sample that is added to a line. None if they are traced."""
    [n], [(before, after)] = line.shape, line.widths
    outside = np.r_[:before, n + before : n + before + after]
    with jax.ensure_compile_time_eval():
        lines = jnp.zeros((len(outside), n))
        units = jax.nn.one_hot(outside, n + before + after, dtype=lines.dtype)
        [weights] = jax.linear_transpose(line.extend, lines)(units)
    return None if is_traced(weights) else np.asarray(weights)


def with_negative_weights(boundary: Sequence[str], shape: Shape, widths: Widths) -> str | None:
    """A rule that is known to have one. A joint rule is tried on samples of very unequal size."""
    for each in _passes(boundary, shape, widths):
        if each.rule.joint:
            size = (max(_PROBED // int(np.prod(shape)), 1), *shape)
            probes = np.exp(np.random.default_rng(0).uniform(-20, 0, size), dtype=np.float32)
            with jax.ensure_compile_time_eval():
                found: Any = each.extend(jnp.asarray(probes))
        else:
            found = _weights(each)
        if found is not None and not is_traced(found) and (np.asarray(found) < 0).any():
            return each.rule
    return None


@dataclasses.dataclass(frozen=True)
class _Taken:
    """Stands for a function once it has snapshots, so that its identity is in no cache's key."""

    place: int
    basis: str | None
    function: Callable[..., Array] = dataclasses.field(compare=False)

    def __call__(self, *arguments: Any) -> Array:
        return self.function(*arguments)


def take_snapshots(
    boundary: Sequence[str], shape: Shape, widths: Widths, dtype: np.dtype
) -> tuple[tuple[str, ...], Snapshots]:
    """The boundaries' stand-ins, and their rules as they now are, for the PSF and its flip."""
    rules = list(with_bases(boundary, shape, widths))
    for axis, rule in enumerate(rules):
        if isinstance(rule, Boundary):
            taken = _Taken(boundary.index(rule), rule.own_basis, rule.extend)
            rules[axis] = stand_in = Boundary(taken, str(rule), joint=rule.joint)
            stand_in.own_basis = rule.own_basis
    flipped = [(after, before) for before, after in widths]
    passes = {each.key(): each for w in (widths, flipped) for each in _passes(rules, shape, w)}
    real = np.finfo(dtype).dtype
    return tuple(rules), {key: snapshot(p.extend, p.example(real)) for key, p in passes.items()}


def extend_by_rules(
    boundary: Sequence[str], widths: Widths, snapshots: Snapshots, x: Array
) -> Array:
    """Extend those of the trailing axes whose boundary is a `Boundary`."""
    for each in _passes(boundary, x.shape[-len(boundary) :], widths):
        function: Callable[[Array], Array] = snapshots.get(each.key(), each.extend)
        lines = jnp.moveaxis(x, each.axis, -1)
        wide = jax.vmap(functools.partial(by_parts, function))(lines.reshape(-1, 1, *each.shape))
        wide = wide.reshape(*lines.shape[: -len(each.shape)], *wide.shape[2:])
        x = jnp.moveaxis(wide.astype(x.dtype), -1, each.axis)
    return x
