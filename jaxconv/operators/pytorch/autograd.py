"""`as_torch`: a JAX function within PyTorch's autograd."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import is_inexact
from jaxconv.core.errors import require

Flat = Callable[..., Sequence[Array]]  # A function from arrays to a list of arrays.
_ALIGNMENT = 64  # Bytes. XLA may not share a buffer that starts elsewhere, as a slice can.


def as_torch(f: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function as a function of tensors, which PyTorch's autograd can differentiate.

    Tensors cross by DLPack and stay on their device. Reverse mode, forward mode, higher derivatives
    and `torch.func` all work, as do checkpointing and `torch.compile`, which breaks its graph here.
    A float64 tensor, or an integer past 32 bits, turns on JAX's 64-bit mode for that call.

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

    @torch.compiler.disable
    def on_tensors(*args: Any, **kwargs: Any) -> Any:
        leaves, inputs = jax.tree.flatten((args, kwargs))
        places = [i for i, leaf in enumerate(leaves) if torch.is_tensor(leaf)]
        # The graph keeps `flat`, which must not keep the tensors.
        others, structures = _replaced(leaves, places, [None] * len(places)), []

        def flat(*arrays: Array) -> list[Array]:
            args, kwargs = jax.tree.unflatten(inputs, _replaced(others, places, arrays))
            results, structure = jax.tree.flatten(f(*args, **kwargs))
            structures.append(structure)
            return [jnp.asarray(result) for result in results]

        results = _apply(flat, *(leaves[i] for i in places))
        return jax.tree.unflatten(structures[0], results)

    return on_tensors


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
    pullback: Any = None  # Held only until the context takes it.

    def run(self, arrays: Sequence[Array]) -> Sequence[Array]:
        if not self.moving:
            return self.function(*arrays)
        partial = _varying(self.function, arrays, self.moving)
        _, pullback, results = jax.vjp(partial, *(arrays[i] for i in self.moving), has_aux=True)
        self.pullback = jax.block_until_ready(pullback)  # It reads the tensors' own memory.
        return results


def _gradients(pullback: Callable[..., Sequence[Array]], pulls: Sequence[Array]) -> list[Array]:
    """PyTorch's gradient in a complex value is the conjugate of JAX's."""
    return [gradient.conj() for gradient in pullback([pull.conj() for pull in pulls])]


def _taken_apart(pullback: Any) -> tuple[Flat, list[Array]]:
    """The gradients as a function of the pullback's arrays and the cotangents, and those arrays.

    Saved as tensors, they are freed by `backward` and by checkpointing, as PyTorch's own are.
    """
    leaves, structure = jax.tree.flatten(pullback)
    places = [
        i
        for i, leaf in enumerate(leaves)
        if isinstance(leaf, jax.Array) and len(leaf.devices()) == 1
        if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    ]
    others, count = _replaced(leaves, places, [None] * len(places)), len(places)

    def gradients(*arrays: Array) -> list[Array]:
        whole = jax.tree.unflatten(structure, _replaced(others, places, arrays[:count]))
        return _gradients(whole, arrays[count:])

    return gradients, [leaves[i] for i in places]


def _as_array(tensor: Any) -> Array:
    plain = tensor.detach().resolve_conj().resolve_neg().contiguous()
    return jnp.from_dlpack(plain.clone() if plain.data_ptr() % _ALIGNMENT else plain)


def _has_wide_integers(tensor: Any) -> bool:
    if _is_inexact_tensor(tensor) or tensor.itemsize < 8:
        return False
    return bool((tensor.double().abs() >= 2**31).any())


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
            call.wide |= any(map(_has_wide_integers, tensors))
            with jax.enable_x64(call.wide):
                results = call.run([_as_array(t) for t in tensors])
            # Copies, as a tensor may be changed in place and JAX may still hold the array.
            return tuple(torch.from_dlpack(result).clone() for result in results)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple, outputs: tuple) -> None:
            ctx.call, ctx.inexact = inputs[0], [_is_inexact_tensor(t) for t in outputs]
            pullback, ctx.call.pullback = ctx.call.pullback, None
            ctx.gradients, arrays = _taken_apart(pullback) if pullback else (None, [])
            ctx.save_for_backward(*inputs[1:], *map(torch.from_dlpack, arrays))
            ctx.save_for_forward(*inputs[1:])

        @staticmethod
        @torch.compiler.disable
        def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
            call, saved, count = ctx.call, ctx.saved_tensors, len(ctx.needs_input_grad) - 1
            moving = [i for i in range(count) if ctx.needs_input_grad[i + 1]]
            pulls = [c for c, inexact in zip(cotangents, ctx.inexact, strict=True) if inexact]

            def from_scratch(*arrays: Array) -> list[Array]:
                again = _Call(call.function, moving, call.wide)
                again.run(arrays[:count])
                return _gradients(again.pullback, arrays[count:])

            if ctx.gradients and moving == call.moving and not torch.is_grad_enabled():
                found = _apply(ctx.gradients, *saved[count:], *pulls, wide=call.wide)
            else:  # The gradient will itself be differentiated, in the arguments too.
                found = _apply(from_scratch, *saved[:count], *pulls, wide=call.wide)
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
