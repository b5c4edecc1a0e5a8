"""Compiled code, shared by all problems of one shape and run on all devices at once.

Every argument and result has a leading axis with an entry per device. No array passes between
devices.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_KEPT = 512  # Programs that outlive a run, for the next one in the same process.


class Program:
    """`function(static, *arguments)`, traced at once and compiled when it is first needed."""

    def __init__(
        self, function: Callable[..., Any], static: Hashable, split: NamedSharding, shapes: Any
    ) -> None:
        def on_one_device(*arguments: Any) -> Any:
            found = function(static, *jax.tree.map(lambda a: a[0], arguments))
            return jax.tree.map(lambda a: a[None], found)

        on_one_device.__name__ = function.__name__
        mesh, spec, spread = split.mesh, split.spec, on_one_device
        if mesh.size > 1:
            spread = jax.shard_map(
                spread, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        stacked = jax.tree.map(lambda a: a.update(shape=(mesh.size, *a.shape)), shapes)
        self._traced = jax.jit(spread, in_shardings=split, out_shardings=split).trace(*stacked)
        self.length = len(self._traced.jaxpr.eqns)
        self.outputs = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self._traced.out_info
        )
        self.executable: Any = None

    def lower(self) -> Callable[[], None]:
        """Do the part of compiling that needs Python. Returns the rest, which any thread may do."""
        lowered = self._traced.lower()
        return lambda: setattr(self, "executable", lowered.compile())

    def __call__(self, *arguments: Any) -> Any:
        if self.executable is None:
            self.lower()()
        return self.executable(*arguments)


@functools.lru_cache(maxsize=_KEPT)
def _program(
    function: Callable[..., Any], static: Hashable, split: NamedSharding, tree: Any, leaves: tuple
) -> Program:
    return Program(function, static, split, jax.tree.unflatten(tree, leaves))


class Devices:
    """The devices that share a batch of draws, one draw each."""

    def __init__(self, devices: list[Any]) -> None:
        self._devices, self.count = devices, len(devices)
        self._split = NamedSharding(Mesh(np.array(devices), ("draws",)), PartitionSpec("draws"))

    def first(self) -> "Devices":
        return Devices(self._devices[:1])

    def program(self, function: Callable[..., Any], static: Hashable, *examples: Any) -> Program:
        """The examples are one device's arguments, or their shapes."""
        leaves, tree = jax.tree.flatten(examples)
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
        return _program(function, static, self._split, tree, shapes)

    def each(self, arrays: list[Any]) -> jax.Array:
        """An array per device. Devices that are left over repeat the last one."""
        padded = arrays + arrays[-1:] * (self.count - len(arrays))
        return jax.device_put(np.stack(padded), self._split)

    def copies(self, tree: Any) -> Any:
        return jax.tree.map(lambda array: self.each([np.asarray(array)]), tree)
