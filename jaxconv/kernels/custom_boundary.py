"""`Boundary`: a rule of one's own for the samples beyond the edges."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_count, as_float, check_finite
from jaxconv.core.errors import InputError
from jaxconv.kernels import quadratic
from jaxconv.kernels.own_basis import Eigenvectors, OwnBasis
from jaxconv.kernels.synthetic import Patches

Widths = Sequence[tuple[int, int]]


class Boundary(str):
    """A boundary condition of your own. Give it wherever a boundary's name goes.

    It is a string too, its name, so that records and tables can show it. Two are equal if they
    have the same functions.

    Args:
        extend: `extend(x, before, after)` returns x with that many more samples along its last
            axis. It is linear in x and written in JAX, and its transpose is derived. Each use
            reads what it then closes over, and traced arrays there get gradients.
        name: What records call it.
        joint: If true, it is `extend(x, widths)`, and extends all the blurred axes at once.
            They are the last ones, and `widths` has a pair (before, after) for each.
        basis: `basis(n)` returns an n×n matrix and n frequencies, in radians per sample. Each
            column is a sinusoid of its frequency that `extend` continues. A symmetric PSF then
            gets the direct solves, by products with that matrix.

    >>> def fading(x, before, after):
    ...     widths = [(0, 0)] * (x.ndim - 1) + [(before, after)]
    ...     return (jax.numpy.pad(x, widths) + jax.numpy.pad(x, widths, "edge")) / 2
    >>> print(jc.convolve([2, 4, 8], [1, 1, 1], jc.Boundary(fading)))
    [ 7. 14. 16.]
    """

    extend: Callable[..., Array]
    joint: bool
    basis: Eigenvectors | None
    own_basis: OwnBasis | None = None  # An operator's copy has `basis` for its axis, checked.

    def __new__(
        cls,
        extend: Callable[..., Array],
        name: str = "custom",
        *,
        joint: bool = False,
        basis: Eigenvectors | None = None,
    ) -> Self:
        if not callable(extend):
            raise InputError(
                f"Boundary needs a function extend(x, before, after), not {type(extend).__name__}."
            )
        if basis is not None and (joint or not callable(basis)):
            raise InputError("basis must be a function of one axis's length, and cannot be joint.")
        boundary = super().__new__(cls, name)
        boundary.extend, boundary.joint, boundary.basis = extend, bool(joint), basis
        return boundary

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.extend, str(self)

    def _identity(self) -> tuple[Any, ...]:
        return self.extend, self.joint, self.basis

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Boundary) and self._identity() == other._identity()

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.extend) if callable(type(self.extend).__hash__) else 0

    def __repr__(self) -> str:
        return f"Boundary({str(self)!r})"

    @staticmethod
    def quadratic() -> "Boundary":
        """The quadratic one of Donatelli's high-order boundaries, with its basis.

        It mirrors x between the last two samples, and adds back their slope. So a parabola goes
        on as one, and the noise of that slope grows with the distance: it suits clean, smooth data.

        >>> squares = np.arange(1.0, 101) ** 2
        >>> print(jc.convolve(squares, [0, 0, 1], jc.Boundary.quadratic())[:3].round(2) + 0)
        [0. 1. 4.]
        """
        return Boundary(quadratic.extend, "quadratic", basis=quadratic.basis)

    @staticmethod
    def synthetic(b: ArrayLike, patch: int = 2, context: int = 4, search: int = 12) -> "Boundary":
        """The synthetic boundary of Fan and Nagy: x goes on as the data's own patches suggest.

        Each patch beyond the edge is a copy of the patch within whose surroundings in b are most
        like its own. Edges and textures then continue. It serves all the blurred axes at once.

        Args:
            b: The data, with the blurred axes last. Its other axes, such as colour, share one
                choice of patches. It may be traced, and gets no gradient.
            patch: The side of a patch.
            context: How many samples beside a patch are compared.
            search: How far from a patch its source may lie.

        >>> stripes = np.tile([1.0, 5.0, 2.0], 5)
        >>> print(jc.convolve(stripes, [1, 0, 0, 0, 0], jc.Boundary.synthetic(stripes))[-4:])
        [5. 2. 1. 5.]
        """
        data = as_float(b, "b")
        check_finite(data, "b", "Fill them in before making a synthetic boundary.")
        sizes = {"patch": patch, "context": context, "search": search}
        if not all(as_count(value, name) for name, value in sizes.items()):
            raise InputError(f"patch, context and search must be at least 1, not {sizes}.")
        return Boundary(Patches(data, patch, context, search), "synthetic", joint=True)


NAMED_BOUNDARIES = {"quadratic": Boundary.quadratic()}  # Those that a study's config may name.
