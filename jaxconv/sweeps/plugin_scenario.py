"""A scenario whose operator, data and truth come from the user's function."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxconv.core.arrays import Shape, check_finite, check_real, with_precision
from jaxconv.core.errors import InputError
from jaxconv.operators.base import LinearOperator
from jaxconv.sweeps.draws import Draw, noisy
from jaxconv.sweeps.imaging import Edges
from jaxconv.sweeps.plugins import FAILURES, describe, random_key, seed_words
from jaxconv.sweeps.scenarios import Scenario, Trial

_EDGE_SHARE = 16  # Where no PSF says how wide the border is, it is the side over this.


class Made(NamedTuple):
    operator: LinearOperator
    b: np.ndarray
    truth: np.ndarray
    blurred: np.ndarray | None  # A(truth), if the truth holds all that A acts on.


@dataclasses.dataclass(frozen=True, eq=False)
class PluginScenario(Scenario):
    """`make(scene, key)` gives the operator, the data and the truth, anew for each seed."""

    make: Callable[..., tuple] = tuple

    @functools.cached_property
    def _first(self) -> Made:
        return _made(self, 0)

    def check(self) -> None:
        _ = self._first

    @property
    def knows_noise(self) -> bool:
        return self._first.blurred is not None

    @property
    def rank(self) -> int:
        return len(self._first.operator.scene_axes)

    @property
    def taps(self) -> Shape:
        A = self._first.operator
        own = self.shape[-len(A.input_shape) :]
        return tuple(
            2 * (n // _EDGE_SHARE) + 1 if i in A.scene_axes else 1 for i, n in enumerate(own)
        )

    @property
    def truth(self) -> np.ndarray:
        return self._first.truth

    @property
    def blurred(self) -> np.ndarray:
        return self._first.b

    @property
    def data_shape(self) -> Shape:
        return self._first.b.shape

    @property
    def operator_varies(self) -> bool:
        return True

    @property
    def made_by(self) -> str:
        return self.psf_name

    @property
    def enlarging(self) -> str:
        return "" if self.keeps_grid else "projected back"

    def has_margins(self, boundary: str) -> bool:
        x_shape = tuple(self._first.operator.input_shape)
        return self.shape[-len(x_shape) :] != x_shape

    def notes(self) -> Iterator[str]:
        yield f"The plugin {self.psf_name} made the operator, the data and the truth."

    def trial(self, draw: Draw) -> Trial:
        _, made, truth, blurred = _made(self, draw.seed)
        b = noisy(made, truth, draw)
        rms = np.nan if blurred is None else float(np.sqrt(np.square(b - blurred).mean()))
        return Trial(truth, b, rms, rms)

    def as_picture(self, b: np.ndarray, draw: Draw) -> np.ndarray:
        """Data of another shape is projected back, with the factor that fits it best."""
        if self.keeps_grid:
            return b
        A = _made(self, draw.seed).operator
        back = A.H(b)
        again = np.asarray(A(back), float)
        return np.asarray(A.crop(back), float) * (np.vdot(again, b) / np.vdot(again, again))

    def operator(
        self, edges: Edges, dtype: np.dtype, draw: Draw | None = None, taps: Shape | None = None
    ) -> LinearOperator:
        A = (_made(self, draw.seed) if draw else self._first).operator
        return with_precision(jax.tree.map(jnp.asarray, A), np.zeros((), dtype))


@functools.lru_cache(maxsize=16)
def _made(scenario: PluginScenario, seed: int) -> Made:
    name = scenario.psf_name
    try:
        found = scenario.make(jnp.asarray(scenario.whole), random_key(seed_words(seed)))
    except FAILURES as error:
        raise InputError(f"{name} failed on {scenario.name}: {describe(error)}") from error
    if not (isinstance(found, tuple | list) and len(found) == 3) or not isinstance(
        found[0], LinearOperator
    ):
        raise InputError(f"{name} must return (A, b, truth), where A is an operator.")
    A, b, truth = found[0], np.asarray(found[1]), np.asarray(found[2])
    for what, array in (("b", b), ("truth", truth)):
        check_real(array, f"The {what} of {name}")
        check_finite(array, f"The {what} of {name}", "A sweep needs complete data.")
    batch = b.shape[: max(b.ndim - len(A.shape), 0)]
    x = jax.ShapeDtypeStruct((*batch, *A.input_shape), np.float32)
    seen = jax.eval_shape(lambda x: A.crop(x), x).shape
    if b.shape != (*batch, *A.shape) or truth.shape not in (x.shape, seen):
        raise InputError(
            f"{name} gave b of shape {b.shape} and a truth of {truth.shape}, but its operator "
            f"maps {tuple(A.input_shape)} to {tuple(A.shape)}."
        )
    if truth.shape != x.shape:
        return Made(A, b.astype(float), truth.astype(float), None)
    return Made(A, b.astype(float), np.asarray(A.crop(truth), float), np.asarray(A(truth), float))
