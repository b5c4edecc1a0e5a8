"""A JAX primitive that is defined in pure JAX, and has a faster lowering for CPUs.

Its author writes every function for one problem. Under `vmap` the primitive stays whole: operands
gain leading group axes, of length 1 where they are shared, and the functions are mapped over them.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxconv.core.arrays import Shape
from jaxconv.core.sharding import varying_alike
from jaxconv.kernels.native import library

Arrays = Sequence[Array]
Optionals = Sequence[Array | None]


class Operation:
    """Subclass it with `define` and `native`, make one instance, and call that.

    Every method takes `static` first: the hashable value that the caller gave. Derivatives are
    those of the definition, unless `tangents` and `cotangents` know better.
    """

    def define(self, static: Any, *arrays: Array) -> Arrays:
        """The results, in pure JAX. Accelerators, exports and the fallback run this."""
        raise NotImplementedError

    def define_for_cpu(self, static: Any, *arrays: Array) -> Arrays:
        """The same in pure JAX, where a CPU is better served by another program."""
        return self.define(static, *arrays)

    def native(self, static: Any, *arrays: Array) -> Arrays | None:
        """The same by `library.call`, or None if the definition is the better way.

        Each array has one more leading axis. The results have an entry on it for each group of a
        `vmap`. An operand has either that, or one entry that all groups share.
        """
        return None

    def results(self, static: Any, *arrays: Any) -> Sequence[Any]:
        """The shapes and dtypes of the results."""
        return jax.eval_shape(functools.partial(self.define, static), *arrays)

    def tangents(self, static: Any, arrays: Arrays, changes: Optionals) -> Optionals:
        """The change of the results. None stands for zero."""
        moving = [i for i, change in enumerate(changes) if change is not None]
        function = self.varying(static, arrays, moving)
        return jax.jvp(function, [arrays[i] for i in moving], [changes[i] for i in moving])[1]

    def cotangents(self, static: Any, arrays: Sequence[Any], pulls: Arrays) -> Optionals:
        """The transpose for the operands that are given only as a `jax.ShapeDtypeStruct`."""
        linear = [i for i, array in enumerate(arrays) if isinstance(array, jax.ShapeDtypeStruct)]
        examples = [jnp.zeros_like(pulls[0], arrays[i].dtype, arrays[i].shape) for i in linear]
        found = jax.linear_transpose(self.varying(static, arrays, linear), *examples)(list(pulls))
        return [dict(zip(linear, found, strict=True)).get(i) for i in range(len(arrays))]

    def varying(self, static: Any, arrays: Sequence[Any], which: list[int]) -> Callable:
        """The definition as a function of some of its operands."""

        def function(*values: Array) -> list[Array]:
            given = dict(zip(which, values, strict=True))
            return list(self.define(static, *[given.get(i, a) for i, a in enumerate(arrays)]))

        return function

    def __init__(self, name: str) -> None:
        self.name = name
        self._primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(self._defined)
        primitive.def_abstract_eval(self._abstract)
        ad.primitive_jvps[primitive] = self._jvp
        ad.primitive_transposes[primitive] = self._transpose
        batching.fancy_primitive_batchers[primitive] = self._batch
        mlir.register_lowering(primitive, mlir.lower_fun(self._defined))
        mlir.register_lowering(primitive, self._lower_for_cpu, "cpu")

    def __call__(self, static: Hashable, *arrays: Array) -> Arrays:
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
        if any(set(mesh.axis_names) - set(mesh.manual_axes) for mesh in meshes):
            return self.define(static, *arrays)  # JAX's own operations can be partitioned.
        return self._primitive.bind(*varying_alike(arrays), static=static, depth=0)

    def _defined(self, *arrays: Array, static: Any, depth: int) -> list[Array]:
        return list(_mapped(functools.partial(self.define, static), depth)(*arrays))

    def _abstract(self, *types: Any, static: Any, depth: int) -> list[Any]:
        groups = _groups(types, depth)
        results = self.results(static, *[_one_group(t, depth) for t in types])
        model = min(types, key=lambda t: t.sharding.mesh.empty)
        common = {"sharding": model.sharding.update(spec=jax.P()), "weak_type": False}
        return [model.update(shape=groups + r.shape, dtype=r.dtype, **common) for r in results]

    def _jvp(self, arrays: Arrays, changes: Sequence[Any], *, static: Any, depth: int) -> tuple:
        results = self._primitive.bind(*arrays, static=static, depth=depth)
        given = [None if type(change) is ad.Zero else change for change in changes]
        found: Optionals = [None] * len(results)
        if any(change is not None for change in given):
            found = _mapped(functools.partial(self.tangents, static), depth)(list(arrays), given)
        pairs = zip(found, results, strict=True)
        return results, [
            ad.Zero(jax.typeof(r).to_tangent_aval()) if t is None else t for t, r in pairs
        ]

    def _transpose(self, pulls: Sequence[Any], *arrays: Any, static: Any, depth: int) -> list:
        known = [None if ad.is_undefined_primal(a) else a for a in arrays]

        def one(known: Optionals, pulls: Arrays) -> Optionals:
            pairs = zip(known, arrays, strict=True)
            given = [_one_group(a.aval, depth) if k is None else k for k, a in pairs]
            return self.cotangents(static, given, pulls)

        found = _mapped(one, depth)(known, [ad.instantiate_zeros(pull) for pull in pulls])
        return [
            c.sum([i for i in range(depth) if a.aval.shape[i] == 1], keepdims=True)
            if c is not None and k is None
            else None
            for c, k, a in zip(found, known, arrays, strict=True)
        ]

    def _batch(self, _: Any, arrays: Arrays, axes: Sequence, *, static: Any, depth: int) -> tuple:
        is_mapped = any(axis is not None for axis in axes)
        if is_mapped:
            pairs = zip(arrays, axes, strict=True)
            arrays = [
                jnp.expand_dims(a, 0) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs
            ]
        results = self._primitive.bind(*arrays, static=static, depth=depth + is_mapped)
        return results, [0 if is_mapped else None] * len(results)

    def _lower_for_cpu(self, context: Any, *operands: Any, static: Any, depth: int) -> Any:
        def lowered(*arrays: Array) -> Arrays:
            found, groups = None, _groups(arrays, depth)
            if _may_call_out(context) and all(array.size for array in arrays):
                found = self.native(static, *[_flat_groups(array, groups) for array in arrays])
            if found is None:
                return _mapped(functools.partial(self.define_for_cpu, static), depth)(*arrays)
            return [result.reshape(groups + result.shape[1:]) for result in found]

        return mlir.lower_fun(lowered)(context, *operands)


class Routine(Operation):
    """An operation whose native routine has its name, and takes the operands as they are."""

    def native(self, static: Any, *arrays: Array) -> Arrays | None:
        groups = max(map(len, arrays))
        each = self.results(static, *(_one_group(array, 1) for array in arrays))
        results = [jax.ShapeDtypeStruct((groups, *one.shape), one.dtype) for one in each]
        return library.call(self.name, results, *arrays, plan=[])


class Linear(Operation):
    """Linear in all its operands together. Its transpose is itself, with `transposed` flipped."""

    def tangents(self, static: Any, arrays: Arrays, changes: Optionals) -> Optionals:
        pairs = zip(arrays, changes, strict=True)
        return self(static, *(jnp.zeros_like(a) if c is None else c for a, c in pairs))

    def cotangents(self, static: Any, arrays: Sequence[Any], pulls: Arrays) -> Optionals:
        return self(static._replace(transposed=not static.transposed), *pulls)


def in_place(array: Array) -> Array:
    """Drop a lone group's axis. XLA updates a loop's array in place only if it is not reshaped."""
    return array.reshape(array.shape[1:]) if len(array) == 1 else array


def for_each_group(arrays: Arrays) -> list[Array]:
    """Give each group its own copy of the operands of `Operation.native` that they share."""
    groups = max(map(len, arrays))
    return [jnp.broadcast_to(array, (groups, *array.shape[1:])) for array in arrays]


def _may_call_out(context: Any) -> bool:
    """An export must run without our library, and XLA cannot partition a call to it."""
    module = context.module_context
    is_partitioned = getattr(module.axis_context, "num_devices", 1) > 1
    is_portable = module.lowering_parameters.for_export
    return not (is_portable or is_partitioned) and library.status().build is not None


def _groups(arrays: Sequence[Any], depth: int) -> Shape:
    return np.broadcast_shapes(*(array.shape[:depth] for array in arrays))


def _one_group(array: Any, depth: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[depth:], array.dtype)


def _flat_groups(array: Array, groups: Shape) -> Array:
    own, rest = array.shape[: len(groups)], array.shape[len(groups) :]
    if math.prod(own) > 1:
        array = jnp.broadcast_to(array, groups + rest)
    return array.reshape(-1, *rest)


def _mapped(function: Callable, depth: int) -> Callable:
    """Map a function over the group axes of all the arrays in its arguments."""
    if not depth:
        return function

    def mapped(*arguments: Any) -> Any:
        arrays, tree = jax.tree.flatten(arguments)

        def inner(*arrays: Array) -> Any:
            return _mapped(function, depth - 1)(*jax.tree.unflatten(tree, arrays))

        axes = [None if len(array) == 1 else 0 for array in arrays]
        arrays = [a[0] if axis is None else a for a, axis in zip(arrays, axes, strict=True)]
        size = next((len(a) for a, axis in zip(arrays, axes, strict=True) if axis == 0), 1)
        return jax.vmap(inner, axes, axis_size=size)(*arrays)

    return mapped
