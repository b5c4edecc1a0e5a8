"""A scenario: one scene, how it is recorded, and what the methods are told of that."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.estimating import estimate_psf
from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError
from jaxconv.operators.base import LinearOperator
from jaxconv.psf.varying import of_one_size
from jaxconv.sweeps import imaging as camera
from jaxconv.sweeps.draws import Draw, noisy, stated_std
from jaxconv.sweeps.imaging import IMAGING, Edges, Imaging
from jaxconv.sweeps.schema import TRUE_PSF
from jaxconv.sweeps.simulation import white_noise

_PSF_STEP = 8  # An estimated PSF is padded to a multiple of this, so that few sizes are compiled.
_SHIFTS = 8  # Steps per sample, in which an estimated PSF is aligned.


class Trial(NamedTuple):
    """One draw of a scenario, in float64."""

    truth: np.ndarray
    observed: np.ndarray
    noise_rms: float  # Of the noise that was drawn.
    noise_std: float  # The σ that the config states, if it does, and else `noise_rms`.


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A simulated recording or, with `observed`, a measured pair."""

    name: str
    psf_name: str
    key: str  # What it holds, whatever its labels and wherever its files lie.
    whole: np.ndarray  # The scene before its margins are cut off, or a pair's truth.
    colour: bool  # Whether the first axis holds colours.
    psfs: tuple[np.ndarray, ...] = ()  # One, or one for each frame.
    imaging: Imaging = Imaging()
    edges: Edges = ("unknown",)  # What `imaging.simulate` stands for.
    observed: np.ndarray | None = None
    own_level: tuple[str, float] | None = None  # Its noise, in the place of the sweep's.
    tuning: bool = False  # Whether it serves only to choose parameters.
    restoring_name: str = TRUE_PSF
    other_psf: np.ndarray | None = None  # What the methods get, if not the true PSF.
    blind: str = ""  # The kind of PSF that is estimated from the data, if one is.
    converted: bool = False  # As of a `Picture`.

    @property
    def measured(self) -> bool:
        return self.observed is not None

    @property
    def knows_noise(self) -> bool:
        return not self.measured

    @property
    def rank(self) -> int:
        return self.whole.ndim - self.colour

    @property
    def channel_axis(self) -> int | None:
        """That of the truth."""
        return 0 if len(self.shape) > self.rank and self.colour else None

    @property
    def taps(self) -> Shape:
        """The shape of a PSF."""
        return self.psfs[0].shape[-self.rank :]

    @property
    def truth(self) -> np.ndarray:
        return self.whole if self.measured else camera.truth_of(self.whole, self.taps, self.imaging)

    @functools.cached_property
    def brightest(self) -> float:
        return float(self.truth.max())

    @property
    def shape(self) -> Shape:
        return self.truth.shape

    @property
    def data_shape(self) -> Shape:
        return (*self.shape[: self.colour], *self.imaging.data_shape(self.shape[self.colour :]))

    @property
    def restoring_psfs(self) -> tuple[np.ndarray, ...]:
        return self.psfs if self.other_psf is None else (self.other_psf,)

    @property
    def keeps_grid(self) -> bool:
        """Whether the data has the truth's shape."""
        return self.data_shape == self.shape

    @property
    def has_one_psf(self) -> bool:
        """Whether the methods get a single convolution."""
        return self.keeps_grid and bool(self.blind or self.restoring_psfs[0].ndim == self.rank)

    @property
    def operator_varies(self) -> bool:
        """Whether each draw has an operator of its own."""
        return bool(self.blind)

    def has_margins(self, boundary: str) -> bool:
        """Whether x is larger than the truth, for methods that are given this boundary."""
        return "unknown" in boundary.split(",")

    def check(self) -> None:
        """Raise if it cannot be made, once JAX has the study's precision."""

    @property
    def made_by(self) -> str:
        """The setting that may name a plugin which makes its data."""
        return self.imaging.simulate

    @property
    def enlarging(self) -> str:
        """What `as_picture` does to the data, if anything."""
        return self.imaging.enlarging

    def notes(self) -> Iterator[str]:
        """How its data was made, but for the noise, in sentences."""
        if self.measured:
            yield "Measured pairs are used as they are."
        else:
            yield from (IMAGING[key].note(value) for key, value in self.imaging._asdict().items())
        if len(set(self.imaging.offsets(self.rank))) > 1:
            yield "The frames take the sub-sample shifts in turn."
        if self.psfs[1:]:
            yield "Each frame has its own PSF."
        if self.psfs[0].ndim > self.rank:
            yield "A PSF varies over the frame."
        if self.channel_axis is not None:
            yield "Colours share their PSF, and are scored together."
        if self.blind:
            yield (
                f"The restoring PSF '{self.restoring_name}' was found from the data alone, and "
                "then given the position and the sum of the true one."
            )

    @property
    def blurred(self) -> np.ndarray:
        """The data before noise is added."""
        return _recorded(self) if self.observed is None else self.observed

    def trial(self, draw: Draw) -> Trial:
        b = noisy(self.blurred, self.truth, draw)
        rms = float(np.sqrt(np.square(b - self.blurred).mean()))
        return Trial(self.truth, b, rms, stated_std(self.blurred, draw) or rms)

    def as_picture(self, b: np.ndarray, draw: Draw) -> np.ndarray:
        """The data on the truth's grid: what a restoration has to improve on."""
        return camera.on_fine_grid(b, self.rank, self.imaging)

    def operator(
        self, edges: Edges, dtype: np.dtype, draw: Draw | None = None, taps: Shape | None = None
    ) -> LinearOperator:
        """What the methods get. Without a draw, one that varies has a stand-in of its kind.

        With `taps`, the PSF is padded with zeros to that shape.
        """
        shape, psfs, structure = self.shape[self.colour :], self.restoring_psfs, "auto"
        if self.blind:
            if not self.keeps_grid:
                raise InputError("A PSF is estimated only from one frame that is not downsampled.")
            estimate = self.estimated_psf(draw) if draw else np.ones((3,) * self.rank)
            psfs, structure = (estimate,), "general"
        elif taps and psfs[0].ndim == self.rank:
            psfs = tuple(of_one_size([*psfs, np.zeros(taps)])[:-1])
        blurs = [camera.blur_operator(psf.astype(dtype), shape, edges, structure) for psf in psfs]
        return camera.with_sensor(blurs, self.imaging)

    @functools.cached_property
    def _estimates(self) -> dict[Draw, np.ndarray]:
        return {}

    def estimated_psf(self, draw: Draw) -> np.ndarray:
        """One estimate serves all methods. It gets the true PSF's position and sum."""
        if draw not in self._estimates:
            b = self.trial(draw).observed
            found = estimate_psf(b, self.blind, channel_axis=0 if self.colour else None).psf
            true = middle_psf(self.psfs[0], self.rank)
            self._estimates[draw] = _aligned(np.asarray(found, float), true)
        return self._estimates[draw]

    @functools.cached_property
    def _moments(self) -> dict[int, tuple[float, float]]:
        return {}

    def white_noise(self, seed: int) -> np.ndarray:
        """The noise of which a Gaussian draw adds a multiple. Its moments are noted on the way."""
        noise = white_noise(self.shape, seed)
        blur = _blur_error(self)
        self._moments[seed] = float(np.square(noise).sum()), float(np.vdot(noise, blur))
        return noise

    def noise_moments(self, seed: int) -> tuple[float, float]:
        """The white noise's squared norm, and its product with `blurred` − `truth`."""
        if seed not in self._moments:
            self.white_noise(seed)
        return self._moments[seed]

    @functools.cached_property
    def energies(self) -> tuple[float, float]:
        """The squared norms of `blurred`, and of its difference from the truth."""
        return float(np.square(self.blurred).sum()), float(np.square(_blur_error(self)).sum())

    def noise_factor(self, draw: Draw) -> float:
        """The multiple of the white noise that a Gaussian draw adds."""
        ratio = np.sqrt(self.energies[0] / self.noise_moments(draw.seed)[0])
        return stated_std(self.blurred, draw) or draw.amount * ratio


@functools.lru_cache(maxsize=1)  # The work goes scene by scene, and a folder may hold thousands.
def _recorded(scenario: Scenario) -> np.ndarray:
    shape = scenario.shape[scenario.colour :]
    return camera.record(scenario.whole, scenario.psfs, shape, scenario.edges, scenario.imaging)


@functools.lru_cache(maxsize=1)
def _blur_error(scenario: Scenario) -> np.ndarray:
    return scenario.blurred - scenario.truth


def middle_psf(psf: np.ndarray, rank: int) -> np.ndarray:
    """The one at the middle of a grid, or a single PSF itself."""
    for count in psf.shape[:-rank]:
        psf = (psf[(count - 1) // 2] + psf[count // 2]) / 2
    return psf


def _aligned(estimate: np.ndarray, true: np.ndarray) -> np.ndarray:
    """No data can tell a PSF's position or sum from the scene's, so they are not scored."""
    from scipy import ndimage
    from skimage.registration import phase_cross_correlation

    estimate, true = np.pad(
        both := of_one_size([estimate, true]), [(0, 0), *((n, n) for n in both.shape[1:])]
    )
    shift = phase_cross_correlation(true, estimate, upsample_factor=_SHIFTS, normalization=None)[0]
    moved = ndimage.shift(estimate, shift)
    moved[moved < 1e-3 * moved.max()] = 0  # The spline's ripples.
    middle = np.array(moved.shape) // 2
    reach = abs(np.argwhere(moved) - middle[None]).max()
    half = -(-max(reach, 1) // (_PSF_STEP // 2)) * (_PSF_STEP // 2)
    kept = np.pad(moved, half)[tuple(slice(at, at + 2 * half + 1) for at in middle)]
    return kept * (true.sum() / kept.sum())
