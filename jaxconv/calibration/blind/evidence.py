"""Score and refine a PSF by how probable it makes the picture, with the scene integrated out.

Each slope of the scene is Gaussian with a variance of its own, which is estimated too, as in the
variational method of Wipf and Zhang (2014). The scene's uncertainty is that of a picture with
one variance throughout, averaged over the variances. Unlike a diagonal approximation, this
knows at which frequencies the PSF passes nothing.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from jaxconv.calibration.blind import grid, kernels
from jaxconv.calibration.blind.pyramid import View

# The misfit to allow, over the RMS slope, for a PSF, and for one that is refined a second time.
CLOSE, FINE = 0.14, 0.085
# The misfit to allow in the slopes, at the first and the last round of refining. Without it the
# scene takes up all of the PSF's error at low frequencies, and that error then stays.
_SLOPE_MISFITS = 0.15, 0.055
# A PSF that is fitted before the scene has settled, past the frame above all, drifts.
_SETTLING_ROUNDS, _REFINING_ROUNDS = 5, 20
_POOLING = 0.7  # The share of a slope's variance that comes from its neighbours, when scoring.
_LEAST_VARIANCE = 0.01  # Of slopes, in units of the noise.
# Real scenes are softer than the model's. By the likelihood alone the PSF would gain a halo, which
# cost 3 dB on real and simulated shake. Smaller variances, and pruning, keep that away.
_SPARSITY, _PRUNING = 1.8, 0.5
_MARGIN = 6  # Samples by which refining may spread the PSF.
_MOMENTUM = 0.8
_BOOST = 35.0  # Of ADMM's penalty. Smaller variances need more.

# Precisions are binned by the leading bits of their floats: 16 bins an octave, from 2⁻²⁴ to 2¹².
_SHIFT, _FIRST_BIN, _BINS = 19, (127 - 24) * 16, 576


def _bins(precisions: np.ndarray) -> np.ndarray:
    return ((precisions.view(np.int32) >> _SHIFT) - _FIRST_BIN).clip(0, _BINS - 1)


@functools.cache
def _table(function: Callable) -> np.ndarray:
    middles = ((_FIRST_BIN + np.arange(_BINS) + 0.5) * 2**_SHIFT).astype(np.int32).view(np.float32)
    return function(middles[:, None], middles[None])


def _averaged(function: Callable, samples: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The mean of function(samples, a) for each a in `at`. Both are float32 precisions."""
    shares = np.bincount(_bins(samples).ravel(), minlength=_BINS) / samples.size
    return (shares.astype(np.float32) @ _table(function)).take(_bins(at))


def _variance(data: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The posterior's, from the precisions of the data and of the prior."""
    return 1 / (data + prior)


def _measured(data: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The share of the posterior's precision that the data gives."""
    return data / (data + prior)


def _log_shrinkage(data: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The logarithm of the prior's variance over the posterior's: Occam's factor."""
    return np.log1p(data / prior)


class _Scene:
    """The posterior of the scene, in units of the noise."""

    def __init__(self, view: View, psf: np.ndarray, inexactness: float, boost: float) -> None:
        self.view, self.noise = view, max(view.noise, inexactness)
        # ADMM's penalty is about the slopes' precision. A wide PSF implies steep slopes, and with
        # one penalty for all, its scene would not have settled when it is scored.
        self.rho = boost * self.noise**2 * float((psf**2).sum()) / max(1 - 4 * view.noise**2, 0.2)
        self.roughness = grid.roughness(view.shape) + 1e-7
        values = view.values / self.noise
        self.data = fft.rfft2(values)
        self.slopes = self.data_slopes = grid.slopes(values)
        self.duals = np.zeros_like(self.slopes)
        self.precision = np.full(view.shape, self.rho, np.float32)

    def take(self, psf: np.ndarray, misfit: np.ndarray | float) -> None:
        """`misfit` is the power spectrum of what this PSF's error leaves in the view's slopes."""
        self.trust = self.roughness / (self.roughness + misfit / self.noise**2)
        self.response = grid.response(psf, self.view.shape)
        passed = self.trust * grid.power(self.response)
        self.inverse = 1 / (passed + self.rho * self.roughness + 1e-6)
        self.information = passed / self.roughness  # On the slopes.

    def step(self) -> np.ndarray:
        """Two steps of ADMM towards the mean. Returns its squared slopes."""
        matched = self.trust * self.response.conj() * self.data
        shrunk = self.precision / (self.precision + self.rho)
        for _ in range(2):
            sums = self.slopes + self.duals
            self.duals = shrunk[None] * sums
            pull = fft.rfft2(grid.slopes_adjoint(sums - 2 * self.duals))
            self.spectrum = (matched + self.rho * pull) * self.inverse
            self.slopes = grid.slopes(fft.irfft2(self.spectrum, self.view.shape))
        # The model fills the gaps in the data's slopes. Filling its values would leave a step along
        # the frame, where low frequencies are little trusted.
        blurred = self.spectrum * self.response
        misfit = self.data_slopes - grid.slopes(fft.irfft2(blurred, self.view.shape))
        misfit *= self.view.known_slopes
        self.residual = fft.rfft2(grid.slopes_adjoint(misfit)) * (1 / self.roughness)
        self.residual[0, 0] = 0
        self.data = blurred + self.residual
        return grid.squared(self.slopes)

    def misfit(self) -> np.ndarray:
        """What the mean leaves of the data, as far as that is trusted."""
        return fft.irfft2(self.residual * np.sqrt(self.trust), self.view.shape)

    def over_frequencies(self, function: Callable) -> np.ndarray:
        """At each sample, the mean of function(the data's precision, the prior's)."""
        return _averaged(function, self.information, self.precision)


def _settled(view: View, psf: np.ndarray, inexactness: float, error: float = 0.0) -> _Scene:
    """With the most probable variances, by MacKay's update, which is much quicker than EM's."""
    scene = _Scene(view, psf, inexactness, 1.5)
    scene.take(kernels.balanced(psf), error**2 * view.power)
    for _ in range(_SETTLING_ROUNDS):
        squares = scene.step()
        squares += _POOLING * (np.abs(ndimage.uniform_filter(squares, 3)) - squares)
        measured = scene.over_frequencies(_measured)
        scene.precision = 1 / (squares / measured + _LEAST_VARIANCE)
    return scene


def costs(view: View, psf: np.ndarray, inexactness: float, error: float = 0.0) -> np.ndarray:
    """−2 log p(picture | PSF) up to a constant, as each sample's share of it.

    The PSF may leave a misfit that is white, by `inexactness`, and one of the picture's own
    spectrum, by `error`. The second keeps a few loud frequencies from deciding.
    """
    scene = _settled(view, psf, inexactness, error)
    volume = scene.over_frequencies(_log_shrinkage)
    return scene.misfit() ** 2 + scene.precision * grid.squared(scene.slopes) + volume


def cost(view: View, psf: np.ndarray, inexactness: float, error: float = 0.0) -> float:
    """The one score on which all candidates compete: the mean of `costs`. Less is better."""
    return float(costs(view, psf, inexactness, error)[view.scored].mean())


def residual(view: View, psf: np.ndarray) -> float:
    """The RMS of what the PSF and its scene leave unexplained, in the view's units."""
    scene = _settled(view, psf, CLOSE)
    return float(scene.misfit()[view.known].std()) * scene.noise


def refined(view: View, psf: np.ndarray, inexactness: float = CLOSE) -> np.ndarray:
    """Expectation-maximisation from a PSF that is nearly right, with momentum."""
    strictness = max(view.noise, CLOSE) / max(view.noise, inexactness)  # A closer fit needs more.
    ahead = psf = kernels.compact(psf, _MARGIN)
    scene, known = _Scene(view, psf, inexactness, _BOOST), float(view.known.sum())
    pruning = strictness * _PRUNING * max(view.noise, CLOSE) ** 2
    first, last = _SLOPE_MISFITS
    misfits = np.geomspace(first if inexactness == CLOSE else last, last, _REFINING_ROUNDS)
    for count, misfit in enumerate(misfits.tolist()):
        scene.take(ahead, misfit**2)
        for _ in range(2 if count else _SETTLING_ROUNDS):
            squares = scene.step() + scene.over_frequencies(_variance)
            scene.precision = strictness * _SPARSITY / (squares + _LEAST_VARIANCE)
        spread = _averaged(_variance, scene.precision[view.known], scene.information)
        curvature = scene.trust * (grid.power(scene.spectrum) + spread * known / scene.roughness)
        normal = grid.Normal(
            curvature, scene.trust * scene.spectrum.conj() * scene.data, view.shape
        )
        before, psf = psf, grid.fitted_psf(normal, ahead, pruning)
        ahead = kernels.unit(np.maximum(psf + _MOMENTUM * (psf - before), 0))
    return kernels.compact(kernels.without_specks(psf, 1e-3, 2e-3))
