"""Where the critic holds much back, try a few other accounts of the data, and take the best.

The candidates are a given PSF made narrower, the runner-up of a blind search, the
other tone curve, and the other method. Each is solved on a sample, and the critic ranks them by the
gain that it expects. What the user has fixed is not varied, but for the width of the PSF.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.psf.resampling import resampled
from jaxconv.psf.varying import of_one_size
from jaxconv.restore.critic.verdict import Verdict
from jaxconv.restore.execution.jobs import Done, Job, Progress
from jaxconv.restore.execution.reviewing import held_back
from jaxconv.restore.planning import FoundBlur, Order, find_blur, plan_job
from jaxconv.restore.recording.overrides import OFF
from jaxconv.restore.recording.stack import Item, Stack
from jaxconv.restore.settings import Settings

# Candidates are tried past this share held back, and one must lead by so many dB. Lower values
# cost time, and let the critic's own error replace a sound solve (experiments.critic).
IN_DOUBT, _LEAD = 0.2, 0.7
# The critic overrates a PSF that does little, so a candidate must keep this much of what the first
# solve keeps. Less lets such PSFs win, and more turns good candidates away.
_LEAST_KEPT = 0.5
_WIDTHS = 0.85, 0.72, 0.6  # Of the given PSF's.


class _Candidate(NamedTuple):
    blur: FoundBlur
    order: Order
    why: str
    warning: str = ""


class Plan:
    """A job, and the means to replace it with a better one.

    A job in tiles, or under a budget, is settled here, as its record may be written before it runs.
    Any other is first run as it is, since it seldom needs a second try.
    """

    def __init__(
        self, stack: Stack, items: Sequence[Item], psf: Any, order: Order, progress: Progress
    ) -> None:
        self._stack, self._items, self._order, self._progress = stack, items, order, progress
        self._blur = find_blur(stack, items, psf, order)
        self.job = plan_job(stack, items, self._blur, order, progress)
        self._is_open = self.job.settings.reviewed
        if self._is_open and (order.memory or len(self.job.tiles) > 1):
            self.job, verdict = self.job.tried()
            self._is_open = False
            self.job = self.job if verdict.held_back < IN_DOUBT else self._best(verdict)

    def run(self, run: Callable[[Job], list[Done]]) -> list[Done]:
        """`run` may be called twice, and must then replace what it stored. `job` is the last."""
        outcomes = run(self.job)
        reviews = [done.review for done in outcomes if done.review]
        if not self._is_open or held_back(reviews) < IN_DOUBT:
            return outcomes
        first, is_sample = self.job, len(reviews) == 1 and self.job.is_its_own_sample
        self.job = self._best(reviews[0].verdict if is_sample else first.tried()[1])
        return outcomes if self.job is first else run(self.job)

    def _best(self, verdict: Verdict) -> Job:
        """The job itself, which has this verdict on its sample, unless a candidate beats it."""
        best, to_beat, to_keep = self.job, verdict.gain + _LEAD, _LEAST_KEPT * verdict.kept
        for candidates in self._candidates():
            last = -np.inf
            for blur, order, why, warning in candidates:
                try:
                    with warnings.catch_warnings(action="ignore"):  # They have been given once.
                        job = plan_job(self._stack, self._items, blur, order, self._progress)
                        job, verdict = job.tried()
                except InputError:
                    break
                if verdict.gain > to_beat and verdict.kept >= to_keep:
                    to_beat, notices = verdict.gain, (warning,) * bool(warning)
                    settings = _with_reason(job.settings, why)
                    best = dataclasses.replace(job, settings=settings, notices=notices)
                if verdict.gain < last:  # Further along this series it only gets worse.
                    break
                last = verdict.gain
        return best

    def _candidates(self) -> Iterator[list[_Candidate]]:
        """In series, each of which goes further and further one way."""
        blur, order, job = self._blur, self._order, self.job
        if blur.estimate is None and blur.operator is None and not order.joint:
            yield [_narrower(blur, order, width) for width in _WIDTHS]
        for other in job.other_psfs[:2]:  # Each takes seconds to compile.
            if blur.estimate and other.kind != blur.estimate.kind:
                estimate = blur.estimate._replace(psf=other.psf, kind=other.kind, nodes=None)
                why = f"PSF: {other.text} instead, from which the critic expects more"
                yield [_Candidate(FoundBlur(other.psf, 1.0, blur.reasons, estimate), order, why)]
        given = order.hints.overrides
        may_have_tone = job.model.tone or self._stack.arrays.data.dtype == np.uint8
        if given.tone is None and may_have_tone and len(self._stack.shape) == 2:
            tone = OFF if job.model.tone else order.hints.tone or "srgb"
            hints = order.hints._replace(overrides=dataclasses.replace(given, tone=tone))
            why = f"tone: {tone} was tried as a candidate, and the critic expects more from it"
            yield [_Candidate(blur, order._replace(hints=hints), why)]
        for method in job.other_methods:
            request = dataclasses.replace(order.request, method=method)
            why = f"method: the critic expects more from {method.name} than from the first choice"
            yield [_Candidate(blur, order._replace(request=request), why)]


def _with_reason(settings: Settings, why: str) -> Settings:
    """It replaces a reason on the same topic, which would say that the user gave the candidate."""
    topic = why.partition(" ")[0]
    kept = tuple(
        r for r in settings.reasons if not (r.startswith(topic) and r.endswith("as given"))
    )
    return dataclasses.replace(settings, reasons=(*kept, why))


def _narrower(blur: FoundBlur, order: Order, width: float) -> _Candidate:
    why = f"PSF: narrowed to {width:.0%} of its width, from which the critic expects more"
    warning = (
        f"The PSF seems too wide, so it was narrowed to {width:.0%}. Check its width and pixel "
        "size. --no-critic takes it as it is."
    )
    # At its former size, it shares the first solve's compiled code.
    psf, _ = of_one_size([resampled(blur.psf, [width] * blur.psf.ndim), blur.psf])
    return _Candidate(blur._replace(psf=psf / psf.sum()), order, why, warning)
