"""JAX functions for PyTorch's autograd, and PyTorch functions for JAX's."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import is_inexact
from jaxconv.core.errors import require

Flat = Callable[..., Sequence[Array]]  # A function from arrays to a list of arrays.
_ALIGNMENT = 64  # Bytes. XLA on a GPU refuses a buffer that starts elsewhere, as a slice may.


def as_torch(f: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function as a function of tensors, which PyTorch's autograd can differentiate.

    Tensors cross by DLPack and stay on their device. Reverse mode, forward mode, higher derivatives
    and `torch.func` all work. A float64 tensor turns on JAX's 64-bit mode for that call.

    Args:
        f: A function of arrays or pytrees, such as a solver or an operator. Arguments that are not
            tensors reach it as they are. Wrap it in `jax.jit` for a training loop.

    Returns:
        The function. Its result is that of `f`, with a tensor in the place of each array.

    >>> import torch
    >>> b = torch.tensor([2.0, 4.0], requires_grad=True)
    >>> x = jc.as_torch(jc.tikhonov)(jc.Convolution([1], 2), b, 1.0).x
    >>> x.sum().backward()
    >>> print(x.detach().numpy().round(3), b.grad.numpy().round(3))
    [1. 2.] [0.5 0.5]
    """
    torch = require("torch", "torch", "as_torch")

    def on_tensors(*args: Any, **kwargs: Any) -> Any:
        leaves, inputs = jax.tree.flatten((args, kwargs))
        places = [i for i, leaf in enumerate(leaves) if torch.is_tensor(leaf)]
        structures = []

        def flat(*arrays: Array) -> list[Array]:
            args, kwargs = jax.tree.unflatten(inputs, _replaced(leaves, places, arrays))
            results, structure = jax.tree.flatten(f(*args, **kwargs))
            structures.append(structure)
            return [jnp.asarray(result) for result in results]

        results = _apply(flat, *(leaves[i] for i in places))
        return jax.tree.unflatten(structures[0], results)

    return on_tensors


def from_torch(f: Callable[..., Any]) -> Callable[..., Any]:
    """A PyTorch function as a JAX function, for `jit`, `vmap` and `grad`. A denoiser, say.

    It is called back on the host, with tensors on the CPU, and once with ones to find its result's
    shape. Gradients reach its arguments, and not the weights that a module holds. To train those,
    pass them as an argument, by way of `torch.func.functional_call`.

    Args:
        f: A function or a module, from tensors or pytrees of them to one tensor.

    Returns:
        The function, which takes arrays and numbers, and returns an array.

    >>> import torch
    >>> cube = jc.from_torch(lambda x: torch.pow(x, 3))
    >>> print(jax.jit(jax.grad(cube))(2.0))
    12.0
    """
    torch = require("torch", "torch", "from_torch")

    def forward(*args: Any) -> Any:
        with torch.no_grad():
            return f(*args)

    def backward(args: Any, cotangent: Any) -> list[Any]:
        moving = [t.requires_grad_() for t in jax.tree.leaves(args) if _is_inexact_tensor(t)]
        with torch.enable_grad():
            found = torch.autograd.grad(f(*args), moving, cotangent.conj(), materialize_grads=True)
        return [gradient.conj() for gradient in found]

    @functools.cache
    def result_type(structure: Any, *types: tuple) -> jax.ShapeDtypeStruct:
        ones = [torch.from_numpy(np.ones(*each)) for each in types]
        result = forward(*jax.tree.unflatten(structure, ones)).numpy(force=True)
        return jax.ShapeDtypeStruct(result.shape, jax.dtypes.canonicalize_dtype(result.dtype))

    @jax.custom_vjp
    def call(args: Any) -> Array:
        leaves, structure = jax.tree.flatten(args)
        result = result_type(structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        return _on_host(forward, result, *args)

    def pull_back(args: Any, cotangent: Array) -> tuple[Any]:
        moving = [leaf for leaf in jax.tree.leaves(args) if is_inexact(leaf)]
        types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in moving]
        found = iter(_on_host(backward, types, args, cotangent))
        return (jax.tree.map(lambda leaf: next(found) if is_inexact(leaf) else None, args),)

    call.defvjp(lambda args: (call(args), args), pull_back)
    return lambda *args: call(jax.tree.map(jnp.asarray, args))


def _on_host(function: Callable[..., Any], types: Any, *args: Any) -> Any:
    """Call a function of tensors from compiled code.

    Arrays cross as bytes: on the callback's thread, JAX may round float64 to float32.
    """
    import torch

    args = jax.tree.map(jnp.asarray, args)
    given = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)

    def tensor(raw: Any, like: Any) -> Any:
        return torch.from_numpy(np.array(raw).view(like.dtype).reshape(like.shape))

    def raw(tensor: Any, like: Any) -> np.ndarray:
        return tensor.numpy(force=True).astype(like.dtype).ravel().view(np.uint8)

    def on_bytes(*args: Any) -> Any:
        return jax.tree.map(raw, function(*jax.tree.map(tensor, args, given)), types)

    sizes = jax.tree.map(lambda t: jax.ShapeDtypeStruct((t.size * t.dtype.itemsize,), "u1"), types)
    sent = jax.tree.map(lambda a: a.ravel().view(np.uint8), args)
    received = jax.pure_callback(on_bytes, sizes, *sent, vmap_method="sequential")
    return jax.tree.map(lambda a, like: a.view(like.dtype).reshape(like.shape), received, types)


def _as_array(tensor: Any) -> Array:
    """It shares the tensor's memory, unless that is strided or starts off XLA's alignment."""
    plain = tensor.detach().resolve_conj().resolve_neg().contiguous()
    return jnp.from_dlpack(plain.clone() if plain.data_ptr() % _ALIGNMENT else plain)


def _is_inexact_tensor(tensor: Any) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, values, strict=True))
    return [new.get(i, item) for i, item in enumerate(items)]


def _varying(function: Flat, arrays: Sequence[Array], places: Sequence[int]) -> Callable:
    """A function of some arguments, whose results are the inexact ones and then all of them.

    The other arguments stay concrete, so that a fixed PSF's structure is still detected.
    """

    def partial(*values: Array) -> tuple[list[Array], Sequence[Array]]:
        results = function(*_replaced(arrays, places, values))
        return [result for result in results if is_inexact(result)], results

    return partial


@dataclasses.dataclass
class _Call:
    """One call of a JAX function from PyTorch."""

    function: Flat
    moving: list[int]  # The arguments that want a gradient.
    wide: bool  # Whether it runs in 64-bit mode.
    pullback: Callable[..., Sequence[Array]] | None = None

    def run(self, arrays: Sequence[Array]) -> Sequence[Array]:
        if not self.moving:
            return self.function(*arrays)
        partial = _varying(self.function, arrays, self.moving)
        _, pullback, results = jax.vjp(partial, *(arrays[i] for i in self.moving), has_aux=True)
        self.pullback = jax.block_until_ready(pullback)  # It reads the tensors' own memory.
        return results

    def gradients(self, *cotangents: Array) -> list[Array]:
        """PyTorch's gradient in a complex value is the conjugate of JAX's."""
        assert self.pullback is not None
        return [g.conj() for g in self.pullback([c.conj() for c in cotangents])]


def _apply(function: Flat, *tensors: Any, wide: bool = False) -> tuple[Any, ...]:
    import torch

    moving = [i for i, t in enumerate(tensors) if t.requires_grad and torch.is_grad_enabled()]
    wide = wide or any(t.dtype in (torch.float64, torch.complex128) for t in tensors)
    call = _Call(function, moving, wide or jax.enable_x64.value)
    return _autograd_function().apply(call, *tensors)


@functools.cache
def _autograd_function() -> Any:
    """Each derivative is another JAX function, applied in the same way."""
    import torch

    class JaxFunction(torch.autograd.Function):
        @staticmethod
        def forward(call: _Call, *tensors: Any) -> tuple[Any, ...]:
            with jax.enable_x64(call.wide):
                results = call.run([_as_array(t) for t in tensors])
            # Copies, as a tensor may be changed in place and JAX may still hold the array.
            return tuple(torch.from_dlpack(result).clone() for result in results)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple, outputs: tuple) -> None:
            ctx.call, ctx.inexact = inputs[0], [_is_inexact_tensor(t) for t in outputs]
            ctx.save_for_backward(*inputs[1:])
            ctx.save_for_forward(*inputs[1:])

        @staticmethod
        def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
            call, tensors, count = ctx.call, ctx.saved_tensors, len(ctx.saved_tensors)
            moving = [i for i in range(count) if ctx.needs_input_grad[i + 1]]
            pulls = [c for c, inexact in zip(cotangents, ctx.inexact, strict=True) if inexact]

            def from_scratch(*arrays: Array) -> list[Array]:
                again = _Call(call.function, moving, call.wide)
                again.run(arrays[:count])
                return again.gradients(*arrays[count:])

            if call.pullback and moving == call.moving and not torch.is_grad_enabled():
                found = _apply(call.gradients, *pulls, wide=call.wide)
            else:  # The gradient will itself be differentiated, in the arguments too.
                found = _apply(from_scratch, *tensors, *pulls, wide=call.wide)
            return (None, *_replaced([None] * count, moving, found))

        @staticmethod
        def jvp(ctx: Any, _: None, *tangents: Any) -> tuple[Any, ...]:
            tensors, count = ctx.saved_tensors, len(tangents)
            moving = [i for i, t in enumerate(tensors) if _is_inexact_tensor(t)]

            def changes(*arrays: Array) -> Sequence[Array]:
                partial = _varying(ctx.call.function, arrays[:count], moving)
                values = tuple(arrays[i] for i in moving)
                return jax.jvp(partial, values, arrays[count:], has_aux=True)[1]

            pushes = (tangents[i] for i in moving)
            found = iter(_apply(changes, *tensors, *pushes, wide=ctx.call.wide))
            return tuple(next(found) if inexact else None for inexact in ctx.inexact)

        @staticmethod
        def vmap(_: Any, axes: tuple, call: _Call, *tensors: Any) -> tuple[tuple, tuple]:
            results = _apply(jax.vmap(call.function, axes[1:]), *tensors, wide=call.wide)
            return results, (0,) * len(results)

    return JaxFunction
