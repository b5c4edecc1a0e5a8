"""`LinearMap`: how an operator is applied, and what it tells a solver about itself."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import (
    Shape,
    divide,
    is_inexact,
    norm,
)
from jaxconv.core.errors import InputError
from jaxconv.core.linearity import by_parts
from jaxconv.core.networks import network_now
from jaxconv.core.pytrees import Pytree, replaced
from jaxconv.core.sharding import varying_alike
from jaxconv.core.snapshots import is_foreign
from jaxconv.kernels.boundaries import Widths
from jaxconv.kernels.symbol import Grid
from jaxconv.transforms.bases import Eigenbasis

Tree = TypeVar("Tree")
Map = Callable[[Array], Array]
# A power iteration approaches ‖A‖ from below. From a random start, these steps come within this
# factor of it unless the start is almost orthogonal to the top of the spectrum.
_POWER_STEPS = 30
_POWER_MARGIN = 1.15


class Embedding(NamedTuple):
    """A grid on which one orthogonal transform diagonalises an operator, for a splitting."""

    basis: Eigenbasis  # Of the last axes of x. Any before them hold planes that are blurred alike.
    values: tuple[Array, ...]  # The eigenvalues, for each frame of a stack.
    # For each frame, what turns its data into a first guess at x.
    guesses: tuple[Array, ...]
    is_stack: bool
    frame: Widths  # The grid's samples before and after b,
    scene: Widths  # and before and after x.
    project: Map | None  # Onto the arrays that obey a known boundary, if not all do.


class LinearMap(Pytree):
    """The part of `LinearOperator` that its solves are built on."""

    shape: Shape
    input_shape: Shape

    def apply(self, x: Array) -> Array:
        """A x, for one array and with no checks."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__.")

    def apply_transpose(self, y: Array) -> Array:
        """Aᵀ y, for one array and with no checks."""
        x = varying_alike(jnp.zeros(self.input_shape, y.dtype), y)
        return jax.linear_transpose(self.prepare(y.dtype), x)(y)[0]

    def as_of_now(self, dtype: np.dtype, to_solve: bool = True) -> Self:
        """The operator as compiled code takes it, with a snapshot of each function of the user's.

        It serves data of this dtype. Unless it is `to_solve` with, it will only be applied.
        """
        now = operators_now(self, dtype, to_solve)
        if "apply" in vars(now) or not is_foreign(type(now).apply):
            return now
        real, is_complex = np.finfo(dtype).dtype, now.is_complex
        whole = np.result_type(real, np.complex64) if is_complex else real
        x = jax.ShapeDtypeStruct(tuple(now.input_shape), whole)
        function = network_now(lambda held, x: held[0].apply(x), [now], x)
        call = _whole if is_complex else by_parts
        return replaced(now, apply=jax.tree_util.Partial(call, function))

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        """A or Aᵀ as a function of batches of this dtype. A loop asks for it once, beforehand."""
        one = self.apply_transpose if transposed else self.apply
        shapes = tuple(self.input_shape), tuple(self.shape)
        given, wanted = shapes[::-1] if transposed else shapes

        def checked(x: Array) -> Array:
            y = one(x)
            if y.shape != wanted:
                raise InputError(
                    f"{type(self).__name__} gave an array of shape {y.shape}, but declares "
                    f"{wanted}. Correct its shape or input_shape."
                )
            return y.astype(dtype)

        def batched(x: Array) -> Array:
            function = checked
            for _ in range(x.ndim - len(given)):
                function = jax.vmap(function)
            return function(x)

        return batched

    def prepare_adjoint(self, dtype: np.dtype) -> Map:
        """Aᴴ, as `prepare` gives Aᵀ."""
        transpose = self.prepare(dtype, transposed=True)
        return (lambda y: transpose(y.conj()).conj()) if self.is_complex else transpose

    def norm_bound(self) -> Array:
        """A number no less than ‖A‖₂. By default, a power iteration's estimate and a margin."""
        forward, back = self.prepare(self.dtype), self.prepare_adjoint(self.dtype)

        def step(x: Array, _: None) -> tuple[Array, Array]:
            y = forward(x)
            x = back(divide(y, norm(y)))
            return divide(x, norm(x)), norm(x)

        start = jax.random.normal(jax.random.key(0), tuple(self.input_shape), self.dtype)
        lengths = lax.scan(step, varying_alike(start, self), length=_POWER_STEPS)[1]
        return _POWER_MARGIN * lengths[-1]

    def gain(self) -> Array:
        """Roughly ‖A‖₂. Solvers scale their problem by it, which changes only their speed."""
        return self.norm_bound()

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        """Roughly the eigenvalues of AᴴA at these frequencies of x, to precondition with."""
        return (self.gain() ** 2).reshape((1,) * len(grids))

    def footprint(self) -> Array:
        """Weights for a mean over a sample's neighbours in x. By default, three samples wide."""
        taps = [3 if axis in self.scene_axes else 1 for axis in range(len(self.input_shape))]
        return jnp.ones(taps, np.float32)

    def why_negative(self) -> str | None:
        """Why the matrix is known to have a negative entry, if it is."""
        return None

    @property
    def boundary(self) -> tuple[str, ...]:
        """How x goes on past each of its axes. Penalties and priors wrap along periodic ones."""
        return ("unknown",) * len(self.input_shape)

    @property
    def scene_axes(self) -> Shape:
        """The axes of x along which priors compare neighbours. The others hold channels."""
        return tuple(range(len(self.input_shape)))

    @property
    def keeps_grid(self) -> bool:
        """Whether A x is sampled as x is, so that a frequency means the same in both."""
        return False

    @property
    def has_real_scene(self) -> bool:
        """Whether it ignores the imaginary part of x, as a real FFT does."""
        return False

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix's entries."""
        leaves = [leaf for leaf in jax.tree.leaves(self) if is_inexact(leaf)]
        real = np.finfo(jnp.result_type(*leaves or [float], np.float32 if leaves else float)).dtype
        return np.result_type(real, np.complex64) if self.is_complex else real

    @property
    def is_complex(self) -> bool:
        """Whether real x can give complex A x."""
        x = jax.ShapeDtypeStruct(tuple(self.input_shape), jax.dtypes.canonicalize_dtype(float))
        return jnp.iscomplexobj(jax.eval_shape(lambda x: self.apply(x), x))


def operators_now(tree: Tree, dtype: np.dtype, to_solve: bool = True) -> Tree:
    """With `as_of_now` of each operator that the pytree holds."""

    def is_held(node: object) -> bool:
        return isinstance(node, LinearMap) and node is not tree

    def now(node: Any) -> Any:
        return node.as_of_now(dtype, to_solve) if is_held(node) else node

    return jax.tree.map(now, tree, is_leaf=is_held)


def _whole(function: Map, x: Array) -> Array:
    return function(x)
