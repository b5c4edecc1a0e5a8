"""The width that point sources share, and how it changes across the field. It runs on the host."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxconv.calibration.detection import Source
from jaxconv.core.robust import robust_std

Widths = Callable[[np.ndarray], np.ndarray]  # From a position to the FWHM along each axis.

_SAME_WIDTH = 0.08  # Point sources agree to this share in width, beyond their noise.
ALIKE = 1.5  # Tolerances by which a point source's width may differ from the usual one.
# In tolerances. Simulated stars scatter by 0.1, and the stars and knots of a real galaxy by 0.65.
_MIXED = 0.35
_NEIGHBOURS = 12  # Enough to hold a few stars among galaxies, and few enough to be local.
SOURCES_PER_TERM = 3  # Of any fit across the sources. With fewer, it follows their noise.


def tolerance(source: Source, noise: float) -> float:
    """By what share its width may stray."""
    return _SAME_WIDTH + 2 * noise / source.height


def usual_width(sources: Sequence[Source], noise: float) -> np.ndarray:
    """That of the narrowest cluster. Nothing real is narrower, and galaxies scatter."""
    logs = np.log([source.fwhm for source in sources])
    tolerances = np.array([tolerance(source, noise) for source in sources])
    near = np.abs(logs[:, None] - logs[None]).max(-1) <= np.minimum(tolerances[None], 0.15)
    support = near @ tolerances**-1
    seed = min(
        np.flatnonzero(support >= support.max() / 2).tolist(), key=lambda i: sources[i].width
    )
    center = logs[seed]
    for _ in range(3):
        members = np.abs(logs - center[None]).max(-1) <= ALIKE * tolerances
        center = np.median(logs[members], 0) if members.any() else center
    return np.exp(center)


def width_across(sources: Sequence[Source], noise: float, scale: np.ndarray) -> Widths:
    """The usual width as a smooth function of the position. Its coordinates are times `scale`.

    It starts from the narrowest cluster around each source, and is then fitted to the sources that
    agree with it, in turn.
    """
    places = np.array([source.center for source in sources]) * scale
    fwhms = np.array([source.fwhm for source in sources])
    tolerances = np.array([tolerance(source, noise) for source in sources])
    nearest = np.linalg.norm(places[:, None] - places, axis=-1).argsort(1)[:, :_NEIGHBOURS]
    local = np.array([usual_width([sources[i] for i in near], noise) for near in nearest])
    surface = _polynomial(places, local, tolerances)
    for _ in range(4):
        members = np.abs(np.log(fwhms / surface(places))).max(-1) <= ALIKE * tolerances
        if members.any():
            surface = _polynomial(places[members], fwhms[members], tolerances[members])
    return lambda place: surface(place[None] * scale)[0]


def is_mixed(sources: Sequence[Source], widths: Widths, noise: float) -> bool:
    """Whether even the sources near these widths scatter too much to be points, as knots do."""
    excess = np.array(
        [np.log(s.fwhm / widths(s.center)).mean() / tolerance(s, noise) for s in sources]
    )
    return robust_std(excess[np.abs(excess) <= ALIKE]) > _MIXED


def _polynomial(
    places: np.ndarray, values: np.ndarray, shares: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The constant, plane or quadric that best predicts each value from the others.

    The values are positive, and `shares` are their relative errors.
    """
    axes, errors = np.flatnonzero(np.ptp(places, axis=0)), shares * values.mean(1)

    def terms(at: np.ndarray, degree: int) -> np.ndarray:
        powers = [
            p for p in itertools.product(range(degree + 1), repeat=len(axes)) if sum(p) <= degree
        ]
        return np.stack([((at[:, axes] - 0.5) ** p).prod(1) for p in powers], 1)

    fits = []
    for degree in range(3):
        design, wanted = terms(places, degree) / errors[:, None], values / errors[:, None]
        if degree and SOURCES_PER_TERM * design.shape[1] > len(places):
            break
        inverse = np.linalg.pinv(design)
        leverage = np.einsum("ij,ji->i", design, inverse)
        left_out = (wanted - design @ inverse @ wanted) / np.maximum(1 - leverage, 1e-6)[:, None]
        fits.append((float(np.abs(left_out).mean()), degree, inverse @ wanted))
    _, degree, coefficients = min(fits, key=lambda fit: fit[0])
    return lambda at: np.maximum(terms(at, degree) @ coefficients, values.min(0) / 2)
