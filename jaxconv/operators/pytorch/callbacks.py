"""`from_torch`: a PyTorch function that compiled JAX code calls back on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import is_inexact
from jaxconv.core.errors import InputError, require
from jaxconv.operators.pytorch.state import as_bytes, from_bytes, rehearse

Types = tuple[jax.ShapeDtypeStruct, ...]


def from_torch(f: Callable[..., Any]) -> Callable[..., Any]:
    """A PyTorch function as a JAX function, for `jit`, `vmap` and `grad`. A denoiser, say.

    It is called back on the host, with tensors on the CPU, and once with ones to find its result's
    shape. Gradients reach its arguments, and not the weights that a module holds. To train those,
    pass them as an argument, by way of `torch.func.functional_call`.

    A gradient runs `f` again, with the random draws and the modules' buffers of the first call.
    Only that first call moves the generator and the running statistics on.

    Args:
        f: A function or a module, from tensors or pytrees of them to one tensor.

    Returns:
        The function, which takes arrays and numbers, and returns an array.

    >>> import torch
    >>> cube = jc.from_torch(lambda x: torch.pow(x, 3))
    >>> print(jax.jit(jax.grad(cube))(2.0))
    12.0
    """
    require("torch", "torch", "from_torch")
    prepared = functools.cache(functools.partial(_for_types, f))

    def call(*args: Any) -> Array:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, args))
        return prepared(structure, _types_of(leaves))(*leaves)

    return call


def _for_types(f: Callable[..., Any], structure: Any, types: Types) -> Callable[..., Array]:
    """The JAX function of the arguments' leaves, if they have these shapes and dtypes."""
    import torch

    def run(*tensors: Any) -> Any:
        return f(*jax.tree.unflatten(structure, tensors))

    with torch.no_grad():
        ones = [torch.ones(each.shape, dtype=_torch_dtype(each)) for each in types]
        example, state = rehearse(f, lambda: run(*ones))
    result, count = _result_type(example, types), len(types)
    moving = [i for i, each in enumerate(types) if is_inexact(each)]

    def forward(*tensors: Any) -> list[Any]:
        with torch.no_grad():
            return [run(*tensors)]

    def forward_with_state(*tensors: Any) -> list[Any]:
        return [state.read(), *forward(*tensors)]

    def backward(saved: Any, cotangent: Any, *tensors: Any) -> list[Any]:
        leaves = [tensors[i].requires_grad_() for i in moving]
        with torch.enable_grad(), state.replayed(saved):
            y = run(*(tensor.clone() for tensor in tensors))  # f may work in place.
            if not y.requires_grad:
                return [torch.zeros_like(leaf) for leaf in leaves]
            found = torch.autograd.grad(y, leaves, cotangent.conj().to(y), materialize_grads=True)
        return [gradient.conj() for gradient in found]

    @jax.custom_vjp
    def call(*arrays: Array) -> Array:
        return _on_host(forward, (result,), *arrays)[0]

    def call_and_save(*arrays: Array) -> tuple[Array, Any]:
        saved, y = _on_host(forward_with_state, (_bytes(len(state.read())), result), *arrays)
        return y, (saved, arrays)

    def pull_back(kept: Any, cotangent: Array) -> tuple[Array | None, ...]:
        found = _on_host(backward, tuple(types[i] for i in moving), kept[0], cotangent, *kept[1])
        return tuple(map(dict(zip(moving, found, strict=True)).get, range(count)))

    call.defvjp(call_and_save, pull_back)
    return call


def _result_type(example: Any, given: Types) -> jax.ShapeDtypeStruct:
    """Half precision that only autocast has brought is widened again."""
    import torch

    if not torch.is_tensor(example):
        raise InputError(
            f"from_torch needs one tensor as the result, not {type(example).__name__}."
        )
    dtype = jnp.dtype(str(example.dtype).removeprefix("torch."))
    if example.is_floating_point() and all(each.dtype != dtype for each in given):
        dtype = jnp.promote_types(dtype, np.float32)
    return jax.ShapeDtypeStruct(tuple(example.shape), jax.dtypes.canonicalize_dtype(dtype))


def _types_of(arrays: Any) -> Types:
    return tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)


def _torch_dtype(like: jax.ShapeDtypeStruct) -> Any:
    import torch

    return getattr(torch, like.dtype.name)


def _bytes(count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count,), np.uint8)


@dataclasses.dataclass(frozen=True)
class _OnBytes:
    """Arrays cross as bytes: on the callback's thread, JAX may round float64 to float32.

    Equal ones share their compiled code.
    """

    function: Callable[..., list[Any]]
    given: Types
    wanted: Types

    def __call__(self, *raw: Any) -> list[np.ndarray]:
        tensors = [
            from_bytes(np.array(each), _torch_dtype(like), like.shape)
            for each, like in zip(raw, self.given, strict=True)
        ]
        found = zip(self.function(*tensors), self.wanted, strict=True)
        return [as_bytes(tensor.to(_torch_dtype(like))).numpy() for tensor, like in found]


def _on_host(function: Callable[..., list[Any]], wanted: Types, *arrays: Array) -> list[Array]:
    """Call a function of tensors from compiled code."""
    arrays = tuple(map(jnp.asarray, arrays))
    sizes = [_bytes(each.size * each.dtype.itemsize) for each in wanted]
    sent = [jnp.ravel(array).view(np.uint8) for array in arrays]
    callback = _OnBytes(function, _types_of(arrays), wanted)
    received = zip(
        jax.pure_callback(callback, sizes, *sent, vmap_method="sequential"), wanted, strict=True
    )
    return [raw.view(like.dtype).reshape(like.shape) for raw, like in received]
