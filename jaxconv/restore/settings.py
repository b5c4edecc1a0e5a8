"""What passes between the choices, the solves and the jobs."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.methods.method import Method
from jaxconv.operators.base import LinearOperator, promote
from jaxconv.operators.blur import settled, without_factors
from jaxconv.operators.convolution import Convolution
from jaxconv.operators.planes import Planes
from jaxconv.operators.stacks import stack
from jaxconv.restore.policy import Policy, policy_of
from jaxconv.restore.recording.model import Piece
from jaxconv.restore.recording.noise import NoiseCurve
from jaxconv.restore.recording.periodogram import Periodogram
from jaxconv.restore.recording.stack import Window

_LEAST_SAMPLES = 8
ENOUGH_SAMPLES = 256


@dataclasses.dataclass(frozen=True)
class Settings:
    """With the model, everything that determines a restoration. Numbers refer to a `Piece`."""

    method: Method
    boundary: tuple[str, ...]
    lam: float | None = None
    iterations: int | None = None  # Without them, a stopping rule decides.
    settled: bool = False  # Whether `iterations` is what a sample of the data needed.
    noise: float = 0.0  # Its standard deviation where the variance is typical.
    correlated: bool = False
    contrast: float = 1.0
    curve: NoiseCurve | None = None
    has_sky: bool = False  # Whether the scene stands on the background that was taken away.
    floor: float | None = None  # Below which the scene is not allowed.
    psf_estimated: bool = False  # Whether a blind search found the PSF. Stars and beads measure it.
    psf_error: float = 0.0  # The misfit that the PSF's own error leaves, over the local detail.
    least_noise: float = 0.0  # That misfit where the detail is typical.
    reviewed: bool = False  # Whether the critic has the last word.
    reasons: tuple[str, ...] = ()
    # The user gave the method and its parameter, so it runs as `iterate` would run it. Otherwise
    # `deblur` also picks the start and the options, and ends once the picture has settled.
    as_given: bool = False
    tiled: bool = False
    shares_code: bool = False  # Whether to pad the data to a size that near ones share.

    @property
    def policy(self) -> Policy:
        return policy_of(self.method)

    def changed(self, reason: str = "", **fields: Any) -> "Settings":
        reasons = (*self.reasons, reason) if reason else self.reasons
        return dataclasses.replace(self, reasons=reasons, **fields)


class Subproblem(NamedTuple):
    """One solve. The piece has a first axis for colour planes, or with the PSF for exposures."""

    piece: Piece
    psf: np.ndarray
    origin: Shape  # Where the piece starts in its item.
    blur: LinearOperator | None = None  # The user's operator on this piece, which `psf` is like.

    @classmethod
    def at(
        cls, window: Window, piece: Piece, psf: np.ndarray, blur: LinearOperator | None
    ) -> "Subproblem":
        origin = tuple(side.start for side in window)
        return cls(piece, psf, origin, None if blur is None else blur.window(window))

    def operator(self, boundary: tuple[str, ...], factors: bool = True) -> LinearOperator:
        """Without `factors` a separable PSF is not taken apart, so less code is compiled."""
        light, ndim = self.piece.light, len(boundary)

        def blur(psf: np.ndarray) -> Convolution:
            A = Convolution(psf.astype(light.dtype), light.shape, boundary)
            return settled(A) if factors else without_factors(A)

        if self.psf.ndim > ndim:
            return stack(map(blur, self.psf))
        A = blur(self.psf) if self.blur is None else promote(self.blur, light)[0]  # type: ignore[arg-type]
        return Planes(A, len(light)) if light.ndim > len(A.shape) else A


class Outcome(NamedTuple):
    x: np.ndarray  # Within the frame.
    blurred: np.ndarray
    iterations: int
    converged: bool


@dataclasses.dataclass(frozen=True)
class Sample:
    """The part of the data that choices rest on."""

    windows: np.ndarray  # Of light, from single planes, for the spectrum.
    psf: np.ndarray
    shape: Shape  # Of a whole item.
    periodic: bool
    trials: list[Subproblem] = dataclasses.field(default_factory=list)  # Few and small.
    correlated: bool | None = None  # What is known of the noise beforehand.
    least_noise: float = 0.0
    blur: LinearOperator | None = None  # The user's operator, which `psf` is like.

    @property
    def span(self) -> float:
        return float(np.ptp(self.windows)) or 1.0

    @property
    def is_blank(self) -> bool:
        """Whether it is too small or too flat to have a spectrum."""
        lines = self.windows.reshape(len(self.windows), -1)
        return lines.shape[1] < _LEAST_SAMPLES or not np.ptp(lines, axis=1).any()

    @property
    def caution(self) -> float:
        """About 1 / samples where the data is too small to choose by, and soon 0 past that."""
        return math.exp(-self.windows.size / ENOUGH_SAMPLES) / self.windows.size

    @functools.cached_property
    def spectra(self) -> Periodogram:
        """Of the windows over their `span`."""
        periodic = self.periodic and self.windows.shape[1:] == self.shape
        windows, least = self.windows / self.span, self.least_noise / self.span
        return Periodogram(windows, self.psf, periodic, self.correlated, least)

    @property
    def is_cut(self) -> bool:
        """Whether the trials are only parts of their items."""
        return self.trials[0].piece.light.shape[-len(self.shape) :] != self.shape

    def for_trials(self, settings: Settings) -> Settings:
        """A trial that is cut from its item does not have the item's boundary."""
        if self.blur is not None or not self.is_cut:
            return settings
        return settings.changed(boundary=("unknown",) * len(self.shape))
