"""`linear_operator`: any linear JAX function as an operator."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, as_shape
from jaxconv.core.errors import InputError
from jaxconv.core.linearity import by_parts, check_linear
from jaxconv.core.networks import network_now
from jaxconv.core.pytrees import replaced
from jaxconv.core.snapshots import Snapshot, fingerprint
from jaxconv.operators.base import LinearOperator


@dataclasses.dataclass(frozen=True, eq=False)
class FunctionOperator(LinearOperator):
    function: jax.tree_util.Partial | Snapshot
    input_shape: Shape
    shape: Shape
    _gives_complex: bool  # For real x.
    _takes_complex: bool
    _found: Hashable = None  # What it closed over when it was made, for a `jit` of the user's.

    @property
    def is_complex(self) -> bool:
        return self._gives_complex

    @property
    def has_real_scene(self) -> bool:
        return self._gives_complex and not self._takes_complex

    def apply(self, x: Array) -> Array:
        if not self._gives_complex:
            return by_parts(self.function, x)
        return self.function(x.real if self.has_real_scene else x)

    def as_of_now(self, dtype: np.dtype, to_solve: bool = True) -> Self:
        if isinstance(self.function, Snapshot):
            return self
        real = np.finfo(dtype).dtype
        whole = np.result_type(real, np.complex64) if self._gives_complex else real
        x = jax.ShapeDtypeStruct(self.input_shape, real if self.has_real_scene else whole)
        function = network_now(lambda held, x: held[0](x), [self.function], x)
        return replaced(self, function=function, _found=None)


def linear_operator(
    f: Callable[..., Array], input_shape: int | Sequence[int], params: Any = None
) -> LinearOperator:
    """The operator x ↦ f(x), or x ↦ f(params, x). JAX derives its transpose.

    Args:
        f: A linear function of one array, written in JAX. Each use reads what it then closes over,
            and new arrays there do not recompile. If it takes only real arrays and gives complex
            ones, as `rfft` does, x is real.
        input_shape: The shape of x, without batch axes.
        params: A pytree of arrays. They become the operator's leaves.

    Returns:
        An operator whose `shape` is that of f(x).

    >>> A = jc.linear_operator(jax.numpy.cumsum, 3)
    >>> print(A([1, 2, 3]), A.T([1, 2, 3]))
    [1. 3. 6.] [6. 5. 3.]
    """
    if not callable(f):
        raise InputError(f"linear_operator needs a function, not {type(f).__name__}.")
    if not isinstance(f, jax.tree_util.Partial):
        f = jax.tree_util.Partial(f)
    if params is not None:
        f = jax.tree_util.Partial(f.func, *f.args, params, **f.keywords)
    shape = as_shape(input_shape, "input_shape")
    x = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))
    try:
        y = jax.eval_shape(lambda x: f(x), x)
    except jax.errors.JAXTypeError as error:
        raise InputError("JAX cannot trace f. Write it with jax.numpy, not numpy.") from error
    if not isinstance(y, jax.ShapeDtypeStruct) or not y.shape:
        raise InputError("f must return one array, with at least one axis.")
    check_linear(f, x, "f")
    gives_complex = jnp.iscomplexobj(y)
    takes_complex = gives_complex and _takes(f, jax.ShapeDtypeStruct(shape, y.dtype))
    found = fingerprint(lambda f, x: f(x), f, x)
    return FunctionOperator(f, shape, y.shape, gives_complex, takes_complex, found)


def _takes(f: Callable[[Array], Array], x: jax.ShapeDtypeStruct) -> bool:
    try:
        jax.eval_shape(lambda x: f(x), x)
    except (TypeError, ValueError):
        return False
    return True
