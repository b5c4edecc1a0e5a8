"""`solvability`: whether F * X = B has exactly one solution for every B."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxconv.core.arrays import Shape, is_traced, tensor_values
from jaxconv.core.errors import InputError
from jaxconv.equation import conditioning
from jaxconv.equation.problem import Problem
from jaxconv.equation.proofs import Proof, prove
from jaxconv.operators.convolution import Center, Convolution, Names
from jaxconv.psf.names import FILTERS

_TRUSTED_CONDITION = 1e12  # Beyond this, float64 cannot tell a tiny singular value from zero.
_SEARCH_RADIUS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Solvability:
    """A verdict on F * X = B. The properties are computed when first read.

    Attributes:
        verdict: "unique", "singular" or "undecided".
        reason: Why, in words.
        exact: Whether the verdict is proved. If not, it is numerical.
        nullity: The dimension of the null space, or None if it is not known.

    >>> found = jc.solvability("BOX", (5, 6), "zero")
    >>> found.unique, found.nullity, found.nearest, found.null_image.shape
    (False, 6, [(4, 6), (6, 6)], (5, 6))
    """

    verdict: str
    reason: str
    exact: bool
    nullity: int | None
    _problem: Problem = dataclasses.field(repr=False)
    _proof: Proof | None = dataclasses.field(repr=False, default=None)

    @property
    def unique(self) -> bool:
        """Whether there is exactly one solution. It raises if that is undecided."""
        if self.verdict == "undecided":
            raise InputError(f"Solvability is undecided: {self.reason}. Read .verdict instead.")
        return self.verdict == "unique"

    @functools.cached_property
    def _condition(self) -> tuple[float, bool, bool]:
        if self.verdict == "singular":
            return math.inf, False, True
        return conditioning.condition_number(self._problem)

    @property
    def condition(self) -> float:
        """The condition number in the 2-norm."""
        return self._condition[0]

    @property
    def condition_estimated(self) -> bool:
        """Whether `condition` is an estimate."""
        return self._condition[1]

    @functools.cached_property
    def null_image(self) -> np.ndarray | None:
        """An X with F * X = 0 and a peak of 1. None unless the equation is square and singular."""
        if self.verdict != "singular" or self._proof is None:
            return None
        return conditioning.null_image(self._problem, self._proof.frequencies)

    @functools.cached_property
    def nearest(self) -> list[Shape]:
        """The nearest shapes that are proved solvable, within 4 samples in all. It may be empty."""
        problem = self._problem
        if self.verdict == "unique":
            return [problem.shape]
        if self._proof is None:
            return []
        for radius in range(1, _SEARCH_RADIUS + 1):
            steps = itertools.product(range(-radius, radius + 1), repeat=len(problem.shape))
            shapes = [np.add(problem.shape, s) for s in steps if sum(map(abs, s)) == radius]
            trials = [dataclasses.replace(problem, shape=tuple(s.tolist())) for s in shapes]
            proofs = [(trial.shape, prove(trial)) for trial in trials if min(trial.shape) > 0]
            if found := [shape for shape, proof in proofs if proof and proof.nullity == 0]:
                return found
        return []


def from_proof(problem: Problem, proof: Proof) -> Solvability:
    verdict = "unique" if proof.nullity == 0 else "singular"
    return Solvability(verdict, proof.reason, True, proof.nullity, problem, proof)


def solvability(
    psf: Any, shape: int | Sequence[int], boundary: Names = "reflexive", center: Center = None
) -> Solvability:
    """Decide whether F * X = B has exactly one solution for every B of this shape.

    The verdict is exact for the named filters at any size. It is exact for integers, `Fraction`s
    and floats in simple ratios, where a transform, the filter's structure or elimination settles
    it. Otherwise it is numerical: "unique" if the condition number is below 1e12, else
    "undecided".

    Args:
        psf: The filter F: an array, a filter's name, or a model.
        shape: That of B.
        boundary: One name, or one per axis.
        center: The index of the filter's centre. By default its middle.

    >>> jc.solvability("GUS", (10**6, 10**6), "reflexive").verdict
    'unique'
    >>> jc.solvability("GUS", (10**6, 10**6), "periodic").nullity
    1999999
    """
    if is_traced(psf):
        raise InputError("solvability needs a concrete filter. Call it outside jit.")
    psf = FILTERS.get(psf.upper(), psf) if isinstance(psf, str) else tensor_values(psf, "The PSF")
    given = None if isinstance(psf, str) else np.asarray(psf, getattr(psf, "dtype", object))
    if given is not None and given.dtype == object:
        try:
            psf = given.astype(
                complex if any(isinstance(v, complex) for v in given.flat) else float
            )
        except (TypeError, ValueError) as error:
            raise InputError("The PSF must be a rectangular array of numbers.") from error
    A = Convolution(psf, shape, boundary, center, structure="general")
    taps = np.asarray(A.psf) if given is None else given
    problem = Problem.of(taps, A.center, A.shape, A.boundary)
    if extra := math.prod(A.input_shape) - math.prod(A.shape):
        reason = "under the unknown boundary there are more unknowns than equations"
        known = set(A.boundary) == {"unknown"}
        return Solvability("singular", reason, True, extra if known else None, problem)
    if proof := prove(problem):
        return from_proof(problem, proof)
    condition, _, trusted = conditioning.condition_number(problem)
    if trusted and condition < _TRUSTED_CONDITION:
        return Solvability("unique", f"the condition number is {condition:.3g}", False, 0, problem)
    reason = "no exact argument applies, and the problem is too large to examine numerically"
    if trusted:
        reason = f"at a condition number of {condition:.3g}, rounding hides whether it is singular"
    return Solvability("undecided", reason, False, None, problem)
