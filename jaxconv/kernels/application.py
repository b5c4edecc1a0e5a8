"""One application of a kernel under a boundary, forward or transposed, and its derivatives.

Large arrays go through a JAX primitive that is linear in the data and in the kernel. Its
transposes are the tuned routines, where JAX would derive a pad or a scatter for every tap. On a
CPU it lowers to routes that save memory traffic.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxconv.core.arrays import LARGE, Shape
from jaxconv.kernels import backends
from jaxconv.kernels.boundaries import extend, fold
from jaxconv.kernels.seams import has_interior, patch_seams, seamed_stencil


class Pass(NamedTuple):
    """valid ∘ extend, or if `transposed`, fold ∘ full correlation."""

    boundary: tuple[str, ...]
    widths: tuple[tuple[int, int], ...]  # Those of the extension.
    by_fft: bool
    transposed: bool


def apply_kernel(x: Array, kernel: Array, how: Pass) -> Array:
    kernel = kernel.astype(x.dtype)
    # Sharded arrays keep to JAX's own operations, which know how to be partitioned.
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in (x, kernel))]
    if x.size < LARGE or not all(mesh.empty for mesh in meshes):
        return _plain(x, kernel, how)
    return _convolution.bind(x, kernel, how=how)


def prepare_kernel(kernel: Array, shape: Shape, how: Pass) -> Callable[[Array], Array]:
    """`apply_kernel` for arrays that end in `shape`, as a pytree. Call it outside loops."""
    return jax.tree_util.Partial(functools.partial(_apply_prepared, how), kernel)


def _apply_prepared(how: Pass, kernel: Array, x: Array) -> Array:
    return apply_kernel(x, kernel, how)


def _oriented(kernel: Array, how: Pass) -> tuple[Array, Pass]:
    """Flip the kernel for a transpose. Under some boundaries nothing is then left to fold."""
    if how.transposed and set(how.boundary) <= {"zero", "periodic"}:
        widths = tuple((high, low) for low, high in how.widths)
        return jnp.flip(kernel), how._replace(widths=widths, transposed=False)
    return jnp.flip(kernel) if how.transposed else kernel, how


def _plain(x: Array, kernel: Array, how: Pass) -> Array:
    kernel, (boundary, widths, by_fft, transposed) = _oriented(kernel, how)
    if by_fft:
        full, real = [transposed] * kernel.ndim, not jnp.iscomplexobj(x)
        return backends.fft_block(x.shape, kernel, boundary, widths, full, real)(x)
    if transposed:
        return fold(backends.stencil(x, kernel, True), boundary, widths)
    return backends.stencil(extend(x, boundary, widths), kernel, False)


def _on_cpu(x: Array, kernel: Array, how: Pass) -> Array:
    if how.by_fft or not has_interior(x.shape, kernel.shape, how.widths):
        return _plain(x, kernel, how)

    def exact(edges: Array, order: list[int]) -> Array:
        boundary, widths = zip(*[(how.boundary[i], how.widths[i]) for i in order], strict=True)
        return _plain(edges, kernel.transpose(order), Pass(boundary, widths, *how[2:]))

    before = [width[how.transposed] for width in how.widths]
    y = seamed_stencil(x, kernel if how.transposed else jnp.flip(kernel), before)
    return patch_seams(y, x, how.widths, exact)


def _abstract(x: Any, kernel: Any, how: Pass) -> Any:
    shape = backends.result_shape(x.shape, kernel.shape, how.widths, how.transposed)
    return jax.core.ShapedArray(shape, x.dtype)


def _jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any], how: Pass) -> tuple[Array, Array]:
    (x, kernel), (dx, dkernel) = primals, tangents
    bind = functools.partial(_convolution.bind, how=how)
    pairs = [p for p in [(dx, kernel), (x, dkernel)] if not any(type(a) is ad.Zero for a in p)]
    y = bind(x, kernel)
    return y, functools.reduce(jnp.add, [bind(*pair) for pair in pairs] or [jnp.zeros_like(y)])


def _transpose(y: Any, x: Any, kernel: Any, how: Pass) -> tuple[Array | None, Array | None]:
    y = ad.instantiate_zeros(y)
    if ad.is_undefined_primal(x):
        return _convolution.bind(y, kernel, how=how._replace(transposed=not how.transposed)), None
    scene, data = (y, x) if how.transposed else (x, y)
    return None, backends.correlate(extend(scene, how.boundary, how.widths), data, len(how.widths))


def _batch(_: Any, arguments: Any, axes: Any, how: Pass) -> tuple[Array, int | None]:
    (x, kernel), (x_axis, kernel_axis) = arguments, axes
    if x_axis is None and kernel_axis is None:
        return _convolution.bind(x, kernel, how=how), None
    if kernel_axis is None:
        return _convolution.bind(jnp.moveaxis(x, x_axis, 0), kernel, how=how), 0
    return jax.vmap(functools.partial(_plain, how=how), tuple(axes))(x, kernel), 0


_convolution = Primitive("convolution")
_convolution.def_impl(_plain)
_convolution.def_abstract_eval(_abstract)
ad.primitive_jvps[_convolution] = _jvp
ad.primitive_transposes[_convolution] = _transpose
batching.fancy_primitive_batchers[_convolution] = _batch
mlir.register_lowering(_convolution, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_convolution, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
