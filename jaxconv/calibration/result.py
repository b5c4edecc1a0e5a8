"""What a PSF's fit or estimate returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PSFFit:
    """What `fit_psf` and `estimate_psf` return.

    Attributes:
        psf: The PSF. From `fit_psf` its sum is the pair's gain, and from `estimate_psf` it is 1.
        params: The model's parameters. A free-form PSF has none. From stars or beads: `count`,
            the sources used, and `fwhm`, the width along each axis in samples.
        residual: ‖psf * scene − observed‖ / ‖observed‖, where no boundary was involved. The scene
            is the sharp picture, or its estimate, or the sources that were used.
        converged: From `fit_psf`, whether the fit had stopped improving: if not, raise
            `iterations`. From `estimate_psf`, whether nothing was doubtful.
        kind: What `estimate_psf` found: "shake", "disk", "motion", "gaussian", "stars", "beads",
            or "sharp" for no blur.
        reasons: What was found, and why, in words.

    >>> print(jc.fit_psf([1, 0, 4, 2], [2, 0, 8, 4], 1).psf.round(3))
    [2.]
    """

    psf: Array
    params: dict[str, Array]
    residual: Array
    converged: Array
    kind: str = dataclasses.field(default="", metadata={"static": True})
    reasons: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})


class Candidate(NamedTuple):
    """One family's best explanation of a photograph's blur."""

    kind: str
    psf: np.ndarray
    params: dict[str, float]

    @property
    def text(self) -> str:
        """What `--psf` takes to give it, as "disk:radius=4.00" or "shake"."""
        values = ",".join(f"{name}={value:.2f}" for name, value in self.params.items())
        return f"{self.kind}:{values}" if values else self.kind


class Estimate(NamedTuple):
    """A `PSFFit` as the estimators make it, on the host."""

    psf: np.ndarray
    kind: str
    params: dict[str, Any]
    residual: float
    reasons: tuple[str, ...]
    doubt: str = ""  # Why the PSF may be wrong, as a clause. Empty if nothing says so.
    candidates: tuple[Candidate, ...] = ()  # The blurs that a search compared, the best first.
    # Where the blur was found to vary, though no grid was asked for:
    nodes: np.ndarray | None = None  # The grid that explains the data better than `psf` does.
    sharp_part: np.ndarray | None = None  # True at the samples that `psf` does not blur.
