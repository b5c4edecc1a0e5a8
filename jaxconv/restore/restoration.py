"""`Restoration`: a result, with all that was found, chosen and checked on the way to it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxconv.restore import checks
from jaxconv.restore.execution.jobs import Done, Job
from jaxconv.restore.execution.reviewing import held_back
from jaxconv.restore.quality.resolution import Resolution
from jaxconv.restore.settings import Settings


@dataclasses.dataclass(frozen=True, eq=False)
class Restoration:
    """What `deblur` returns.

    Attributes:
        image: The result, in the input's shape and units, with any background still in. It is not
            clipped to the input's range.
        boundary: The boundary: one name, or one per axis if they differ.
        method: The method.
        lam: λ, for the light divided by `scale`. None for the methods that have none.
        scale: The largest magnitude of the light, which is the data unless a tone curve was undone.
        noise_std: The typical noise that was allowed for, in the units of `scale`.
        psf_sum: What the PSF was divided by.
        nonnegative: Whether the scene was kept at or above its background, or else zero.
        iterations: The steps taken, at most over the channels. For a dask array, those planned.
        converged: Whether every solve met its stopping rule. None for a dask array, whose solves
            have not run yet.
        reasons: Why each finding and each automatic choice was made.
        residual: The data less the blurred result, like `image`. It is 0 at unusable samples.
        misfit: The residual's root mean square over the noise's. A sound model leaves about 1.
        findings: How the data was recorded, by the name of the argument that overrides each.
        warnings: What the user should act on. They are Python warnings too.
        psf: The PSF that was used, with a sum of 1 and its centre in the middle, or the mean of
            one that varies. For joint exposures it and `residual` have one entry for each.
        error: With `errors=True`, each sample's standard error, like `image`. It is the spread that
            the data's noise causes, and leaves out the prior's bias.
        resolution: In samples: `fwhm_before` and `fwhm_after` of point sources, and the Fourier
            ring correlations `correlation_before` and `correlation_after`, with their `periods`.
        held_back: The share of the solve's change that the critic dropped, in the 2-norm. At 1 the
            data is returned as it was, and `residual` is that of the solve.
        candidates: The PSFs that a blind search compared, the best first, by the text that gives
            each as `psf`.

    >>> jc.deblur(np.ones((8, 8)), np.ones((3, 3))).psf_sum
    9.0
    """

    image: Any = dataclasses.field(repr=False)
    boundary: str | tuple[str, ...]
    method: str
    lam: float | None
    scale: float
    noise_std: float
    psf_sum: float
    nonnegative: bool
    iterations: int
    converged: bool | None
    reasons: tuple[str, ...]
    residual: Any = dataclasses.field(default=None, repr=False)
    misfit: float = 0.0
    findings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    psf: np.ndarray | None = dataclasses.field(default=None, repr=False)
    error: Any = dataclasses.field(default=None, repr=False)
    resolution: Resolution = dataclasses.field(default=Resolution(), repr=False)
    held_back: float = 0.0
    candidates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)


def described(settings: Settings, scale: float) -> Restoration:
    """What the settings say, with no result yet."""
    return Restoration(
        image=None,
        boundary=settings.boundary[0] if len(set(settings.boundary)) == 1 else settings.boundary,
        method=settings.method.name,
        lam=settings.lam,
        scale=scale,
        noise_std=settings.noise * scale,
        psf_sum=1.0,
        nonnegative=settings.floor is not None,
        iterations=settings.iterations or 0,
        converged=None,
        reasons=settings.reasons,
    )


def planned(job: Job, held: float | None = None) -> Restoration:
    """What is known before the job has run. The share `held` back is then that of its sample."""
    findings = {name: finding.value for name, finding in job.findings.items()}
    findings |= {"correlated": True} if job.settings.correlated else {}
    held = (job.verdict.held_back if job.verdict else 0.0) if held is None else held
    why = f"critic: it held back {held:.0%} of the solve's change"
    settings = job.settings.changed(why * job.settings.reviewed)
    return dataclasses.replace(
        described(settings, job.model.scale),
        psf_sum=job.psf_sum,
        findings=findings,
        psf=job.psf,
        held_back=held,
        candidates={other.text: other.psf for other in job.other_psfs},
        warnings=(*job.notices, *checks.of_the_critic(held, settings)),
    )


def foreseen(job: Job) -> Restoration:
    """For a job that cannot be waited for."""
    sums = job.sample_sums or checks.Sums.of(*job.solved_sample())
    return dataclasses.replace(planned(job), misfit=checks.misfit(sums, job.settings))


def finished(job: Job, outcomes: Sequence[Done]) -> Restoration:
    sums = checks.total([done.sums for done in outcomes])
    found = planned(job, held_back([done.review for done in outcomes if done.review]))
    return dataclasses.replace(
        found,
        misfit=checks.misfit(sums, job.settings),
        warnings=(*found.warnings, *checks.light_past_the_faces(sums, job.settings)),
        iterations=max(done.iterations for done in outcomes),
        converged=all(done.converged for done in outcomes),
        resolution=next(filter(None, (done.resolution for done in outcomes)), Resolution()),
    )
