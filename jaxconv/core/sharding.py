"""Compile a function of a batch so that it is at home on any mesh, and inside `shard_map`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxconv.core.solution import Solution


def varying_alike(tree: Any, *others: Any) -> Any:
    """Inside `shard_map`, mark each leaf as varying wherever any leaf, or any of `others`, does.

    A loop needs that of its first state, since its steps mix the leaves.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    everywhere = frozenset().union(*map(_varying, jax.tree.leaves((tree, others))))

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(everywhere - _varying(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def _varying(x: Any) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying


def _open_mesh(tree: Any) -> Any:
    """The mesh that the arrays live on, unless there is none or `shard_map` has all of it."""
    current = jax.sharding.get_abstract_mesh()
    if current.manual_axes:
        return None
    meshes = [current, *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _batch_spec(x: Array, ndim: int, mesh: Any) -> PartitionSpec | None:
    """How the batch axes are split over the mesh. None leaves the splitting to XLA."""
    batch = x.ndim - ndim
    if AxisType.Explicit in mesh.axis_types:
        return PartitionSpec(*tuple(jax.typeof(x).sharding.spec)[:batch])
    # Under Auto axes a traced array does not tell. Splitting the first axis is right in any case.
    for count in range(len(mesh.axis_names), 0, -1):
        if batch and len(x) % math.prod(mesh.axis_sizes[:count]) == 0:
            return PartitionSpec(mesh.axis_names[:count])
    return None


def _on_shards(function: Callable[..., Any], arguments: tuple, mesh: Any, spec: Any) -> Any:
    """Each device takes its own items. Only a `Solution`'s status passes between them."""
    names = tuple(jax.tree.leaves(tuple(spec)))
    specs = (PartitionSpec(), spec, PartitionSpec())
    if AxisType.Explicit in mesh.axis_types:
        arguments = tuple(
            jax.reshard(part, NamedSharding(mesh, s))
            for part, s in zip(arguments, specs, strict=True)
        )
        if not names:  # `vmap` may have taken the split axis, and would leave `shard_map` none.
            whole = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(function, out_sharding=whole)(*arguments)

    def local(*arguments: Any) -> tuple[Any, Any]:
        found = function(*arguments)
        if not isinstance(found, Solution):
            return found, None

        def everywhere(flag: Array) -> Array:
            return lax.pmin(flag.astype(np.int32), names) > 0

        consistent = None if found.consistent is None else everywhere(found.consistent)
        status = everywhere(found.converged), lax.pmax(found.iterations, names), consistent
        return _with_status(found, None, None, None), status

    found, status = jax.shard_map(
        local, mesh=mesh, in_specs=specs, out_specs=(spec, PartitionSpec()), check_vma=False
    )(*arguments)
    return found if status is None else _with_status(found, *status)


def _with_status(found: Solution, converged: Any, iterations: Any, consistent: Any) -> Solution:
    return dataclasses.replace(
        found, converged=converged, iterations=iterations, consistent=consistent
    )


def _split_like(data: Array, found: Any) -> Any:
    """Split the results that have the data's shape as its type says that it is split."""
    layout = jax.typeof(data).sharding
    return jax.tree.map(lambda a: jax.reshard(a, layout) if a.shape == data.shape else a, found)


def over_batch(
    function: Callable[..., Any],
    operator: Any,
    items: Any,
    shared: Any,
    ndim: int | None = None,
    apart: bool = True,
) -> Any:
    """Call `function(operator, items, shared)` where the items are.

    The arrays of `items` share their batch axes. The first has `ndim` axes after them: by default
    those of `operator.shape`. If `apart`, the result for one item does not depend on the others,
    and a batch that is split over devices stays split. XLA would gather it for each FFT.
    """
    arguments = varying_alike((operator, items, shared))
    mesh = _open_mesh(arguments)
    if mesh is None:
        return function(*arguments)
    data = jax.tree.leaves(items)[0]
    spec = _batch_spec(data, (ndim or len(operator.shape)) if apart else data.ndim, mesh)
    if spec is None:
        return function(*arguments)
    found = _on_shards(function, arguments, mesh, spec)
    return _split_like(data, found) if AxisType.Explicit in mesh.axis_types else found


def compiled_over_batch(*static: str, apart: bool = True) -> Callable[[Callable], Callable]:
    """`jax.jit` of `over_batch`, as a decorator. The static arguments are passed by keyword."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def placed(operator: Any, items: Any, shared: Any, **settings: Any) -> Any:
            call = functools.partial(function, **settings)
            return over_batch(call, operator, items, shared, apart=apart)

        placed.__name__ = function.__name__
        return jax.jit(placed, static_argnames=static)

    return decorate
