"""Show a solve to the critic, and keep what it trusts.

The critic works in the values that a viewer sees, which are the light's unless a tone curve was
undone. A wrong curve does its harm there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.core.host import convolved
from jaxconv.restore.critic.proposal import Origin, Proposal
from jaxconv.restore.critic.verdict import Verdict, blend_for, judge
from jaxconv.restore.execution.flux import flux_correction, local_floor
from jaxconv.restore.recording.model import Model
from jaxconv.restore.settings import Outcome, Settings, Subproblem


class Review(NamedTuple):
    """What the critic did to one solve."""

    verdict: Verdict
    change: float  # The sum of the squares of the solve less the data,
    held_back: float  # and of the solve less the result.


def held_back(reviews: Sequence[Review]) -> float:
    """The share of the solves' change, in the 2-norm."""
    change, held = np.sum([(0, 0), *(review[1:] for review in reviews)], 0)
    return float(min(held / change, 1) ** 0.5) if change else 0.0


class _View(NamedTuple):
    """One solve as the critic sees it. Exposures that were solved jointly count as their mean."""

    data: np.ndarray  # Samples of little weight are moved towards the solve's prediction.
    solve: np.ndarray
    blurred: np.ndarray
    psf: np.ndarray
    highlights: np.ndarray | float  # The solve's light above the clip level, which no viewer shows.

    @classmethod
    def of(cls, problem: Subproblem, found: Outcome, settings: Settings, model: Model) -> "_View":
        piece, psf, blurred, highlights = problem.piece, problem.psf, found.blurred, 0.0
        data, clipped = piece.light, piece.clipped
        if (piece.weights < 1).any():  # The critic cannot know which samples are worth less.
            data = blurred + np.sqrt(piece.weights.clip(0, 1)) * (data - blurred)
        if clipped is not None:
            blurred = np.where(clipped, np.minimum(blurred, data), blurred)
        if psf.ndim > len(settings.boundary):
            data, blurred, psf = (array.mean(0) for array in (data, blurred, psf))
            clipped = None if clipped is None else np.asarray(clipped.all(0))
        if clipped is not None and not settings.has_sky:
            highlights = clipped * np.maximum(found.x - data, 0)
        arrays = data, found.x - highlights, blurred
        if tone := model.tone:
            arrays = tuple(tone.encode(light * model.scale) for light in arrays)  # type: ignore[assignment]
        return cls(*arrays, psf, highlights)

    def proposal(self, settings: Settings, model: Model) -> Proposal:
        return Proposal.of(*self[:4], Origin(settings.psf_estimated, bool(model.tone)))


def verdict_on(problem: Subproblem, found: Outcome, settings: Settings, model: Model) -> Verdict:
    return judge(_View.of(problem, found, settings, model).proposal(settings, model))


def reviewed(
    problem: Subproblem, found: Outcome, settings: Settings, model: Model, verdict: Verdict | None
) -> tuple[Outcome, Review, Callable[[Subproblem, Outcome], Outcome]]:
    """The result, its review, and a function that does just the same to another solve.

    With no `verdict` the solve gets its own.
    """
    view = _View.of(problem, found, settings, model)
    proposal = view.proposal(settings, model)
    verdict = verdict or judge(proposal)
    change = float(np.sum((view.solve - view.data) ** 2, dtype=float))
    if verdict.keeps_nothing:
        return _as_it_was(problem, found), Review(verdict, change, change), _as_it_was
    blend, kept = blend_for(proposal, verdict)

    def outcome(view: _View, found: Outcome, result: np.ndarray) -> Outcome:
        if settings.has_sky and settings.floor is not None:  # Apertures keep their light.
            lowest = local_floor(view.data, view.psf, settings.noise, of_stars=False)
            floor = np.minimum(np.maximum(view.data, lowest), view.solve)
            result = result + flux_correction(result, view.solve - result, view.psf, floor)
        light = model.tone.decode(result) / model.scale if model.tone else result
        x = (light + view.highlights).astype(found.x.dtype)
        psfs = problem.psf.reshape(-1, *view.psf.shape).astype(x.dtype)
        moved = np.stack([convolved(x - found.x, psf, "symmetric") for psf in psfs])
        return found._replace(x=x, blurred=found.blurred + moved.reshape(found.blurred.shape))

    def again(problem: Subproblem, found: Outcome) -> Outcome:
        view = _View.of(problem, found, settings, model)
        return outcome(view, found, view.data + blend(view.solve - view.data))

    result = view.data + proposal.unit * kept.reshape(view.data.shape)
    held = float(np.sum((view.solve - result) ** 2, dtype=float))
    return outcome(view, found, result), Review(verdict, change, held), again


def _as_it_was(problem: Subproblem, found: Outcome) -> Outcome:
    """The residual stays the solve's, as it shows what the PSF could not explain."""
    light = problem.piece.light
    return found._replace(x=light if light.ndim == found.x.ndim else light.mean(0))
