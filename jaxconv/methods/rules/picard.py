"""The Picard plot, which shows from which mode on the data is only noise."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import divide
from jaxconv.core.loops import fetched
from jaxconv.methods.inputs import observe_all
from jaxconv.methods.rules.base import library_for
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.spectrum import diagonalize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 400  # More modes are drawn as the root mean squares of runs of them.


class Picard(NamedTuple):
    """What `picard` returns. The modes are sorted by falling value.

    Attributes:
        values: The size |d| of each eigenvalue or singular value.
        coefficients: The size of the data's coefficient in each mode, after any batch axes.
        ratios: Their quotients: the sizes of the unregularised solution's coefficients.

    >>> jc.picard(jc.Convolution([2], 2), [6, 6]).plot().get_yscale()
    'log'
    """

    values: Array
    coefficients: Array
    ratios: Array

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the three series against the mode's rank, on these axes or on a new figure's."""
        from matplotlib.figure import Figure

        axes = Figure(layout="constrained").subplots() if axes is None else axes
        count = len(self.values)
        ends = np.unique(np.geomspace(1, count, _MOST_POINTS).round().astype(int))
        starts = np.r_[0, ends[:-1]]
        for label, series in zip(("|value|", "|coefficient|", "their ratio"), self, strict=True):
            squares = (np.asarray(series, float) ** 2).reshape(-1, count).mean(0)
            axes.plot(
                ends, np.sqrt(np.add.reduceat(squares, starts) / (ends - starts)), label=label
            )
        axes.set(xlabel="rank of the value", yscale="log")
        axes.legend()
        return axes


def picard(A: LinearOperator, b: ArrayLike, basis: str = "auto") -> Picard:
    """The values of an operator beside the data's coefficients, for a Picard plot.

    While the coefficients fall faster than the values, the modes hold the scene. Where they level
    off they hold noise, and a filter should end: at that value for `tsvd`, and at its square for λ.

    Args:
        A: Any operator that `diagonalize` takes.
        b: The data, with no sample missing. Leading axes are a batch.
        basis: "eigen", "svd" or "auto".

    Returns:
        A `Picard`, whose `plot()` draws it.

    >>> found = jc.picard(jc.Convolution([1, 2, 1], 2), [3, 1])
    >>> print(found.values.round(3), (found.coefficients[1] / found.coefficients[0]).round(3))
    [4. 2.] 0.5
    """
    data = observe_all(A, b)
    S = diagonalize(data.operator, basis)
    values = jnp.abs(S.values).ravel()
    # NumPy sorts ten times as fast as XLA on a CPU.
    order, batch = library_for(values).argsort(fetched(-values)), data.b.shape[: -S.values.ndim]
    coefficients = jnp.abs(S.analyze(data.b)).reshape(*batch, -1)[..., order]
    ratios = divide(coefficients, jnp.broadcast_to(values[order], coefficients.shape))
    return Picard(values[order], coefficients, ratios)
