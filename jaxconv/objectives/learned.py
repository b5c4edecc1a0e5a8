"""`Learned`: the prior that knows what photographs look like, and its weights.

Its solve has seven stages, and each has two steps.

1. Fit the data: find the x nearest to the last estimate, in a metric R that is a polynomial in the
   Laplacian. For a convolution with periodic or unknown edges that is one filtering, once a few
   steps of CG have filled the gaps in the data. Any other operator takes up to 100 steps of CG.
2. Denoise x, with the stage's own network of eleven layers (`learned_network`).

A second, tiny network sets R and the thresholds from the noise level and the width of the blur.
"""

import dataclasses
import functools
import os
from collections.abc import Mapping
from importlib import resources
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_float, as_parameter, check_real, root
from jaxconv.core.errors import InputError
from jaxconv.core.pytrees import replaced
from jaxconv.objectives.learned_network import LATER_LAYERS, weight_shapes
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.terms import Units
from jaxconv.operators.convolution import Convolution


@dataclasses.dataclass(frozen=True, eq=False)
class Learned(Prior):
    """A small network that was trained on photographs, through seven stages of the solve.

    Each stage finds the x nearest to its last estimate z that fits the data, and cleans it:

        x = argmin ‖√W (Ax − b)‖² + ⟨x − z, R (x − z)⟩,    z = network(x, noise)

    It is for photographs, not for measurements: it may draw detail that the data does not hold. It
    takes no other prior beside it but `NonNegative`, which clips the result of each stage.

    Args:
        noise_std: The noise's standard deviation at a sample of weight 1. Give 1 if the noise is
            `Poisson`, or the weights are inverse variances. More gives a smoother picture.
        colour: Whether the last batch axis holds red, green and blue, which are then restored
            together.
        correlated: Whether to allow for a camera's noise, JPEG and an inexact PSF. `noise_std` is
            then the level of all these errors at low frequencies.
        contrast: The standard deviation of the data, which is measured by default. For a part of a
            picture give that of the whole, with weights of about 1, and the parts will match.
        weights: Your own, from `experiments/train.py`: an .npz file, or a dict of arrays. They get
            gradients.

    >>> square = np.pad(np.ones((16, 16)), 8)
    >>> A = jc.Convolution(jc.psf.gaussian(1.5), square.shape, "periodic")
    >>> b = A(square) + np.random.default_rng(0).normal(0, 0.01, square.shape)
    >>> x = jc.minimize(A, b, jc.priors.Learned(0.01)).x
    >>> print(jc.metrics.psnr(x, square) > jc.metrics.psnr(b, square) + 10)
    True
    """

    noise_std: Any
    colour: bool = False
    correlated: bool = False
    contrast: Any = None
    weights: Any = dataclasses.field(default=None, repr=False)

    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        vars(self).update(
            noise_std=as_parameter(self.noise_std, "noise_std", "not negative", single=True),
            colour=bool(self.colour),
            correlated=bool(self.correlated),
            weights=_shipped() if self.weights is None else _checked(self.weights),
        )
        if self.contrast is not None:
            contrast = as_parameter(self.contrast, "contrast", "not negative", single=True)
            vars(self).update(contrast=contrast)

    def check(self, b: Array) -> None:
        check_real(b, "The learned prior")

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        """Remove white noise of the level noise_std · √step. Leading axes are a batch."""
        from jaxconv.methods.solvers.minimize import minimize

        v = as_float(v, "x")
        A = Convolution(np.ones((1,) * min(v.ndim, 2)), v.shape[-2:])
        return minimize(A, v, replaced(self, noise_std=self.noise_std * root(as_float(step)))).x

    def coupling(self, units: Units) -> Array:
        """For `sample`, which then denoises at twice the noise's level."""
        return units.curvature / 4


@functools.cache
def _shipped() -> dict[str, np.ndarray]:
    with resources.as_file(resources.files(__package__) / "learned_weights.npz") as path:
        return _checked(path)


def _read(path: str | os.PathLike) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as stored:
            return {name: stored[name].astype(np.float32) for name in stored.files}
    except Exception as error:  # NumPy and zipfile raise many kinds for a file that is no .npz.
        raise InputError(f"Cannot read weights from {path}: {error}. Give an .npz file.") from None


def _checked(weights: Any) -> dict[str, Any]:
    weights = _read(weights) if isinstance(weights, str | os.PathLike) else weights
    if not isinstance(weights, Mapping):
        raise InputError("weights must be an .npz file or a dict of arrays.")
    wanted = weight_shapes()
    if weights.keys().isdisjoint(LATER_LAYERS):
        weights = {name: np.zeros(wanted[name], np.float32) for name in LATER_LAYERS} | {**weights}
    shapes = {name: np.shape(value) for name, value in weights.items()}
    for name in sorted(shapes.keys() | wanted.keys(), key=str):
        if shapes.get(name) != wanted.get(name):
            raise InputError(
                f"These weights are not this network's: {name!r} has the shape {shapes.get(name)}, "
                f"not {wanted.get(name)}. Use a file that experiments/train.py wrote."
            )
    return {name: as_parameter(weights[name], f"weights[{name!r}]", "a number") for name in wanted}
