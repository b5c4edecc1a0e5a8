"""How `deblur` picks the boundary.

It is periodic if the data is as smooth across its opposite edges as beside them, and otherwise
unknown. Tikhonov with a symmetric PSF gets the reflexive or the anti-reflective one, whichever
better predicts the margin of an inner frame.
"""

from collections.abc import Sequence

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.methods.method import Method
from jaxconv.operators.convolution import Convolution
from jaxconv.operators.solves.strategies import PENALTIES
from jaxconv.restore.choosing.extension import best_extension
from jaxconv.restore.settings import Sample, Settings

_EXTENSIONS = ("reflexive", "antireflective")


def choose_boundary(sample: Sample, settings: Settings) -> Settings:
    ndim, method = len(sample.shape), settings.method
    if sample.periodic:
        why = "boundary: the data is smooth across its opposite edges"
        return settings.changed(why, boundary=("periodic",) * ndim)
    if _takes_unknown(sample, method) and not _is_one_filter(sample, settings):
        why = "boundary: the scene goes on past the frame, so that part is solved for"
        return settings.changed(why, boundary=("unknown",) * ndim)
    if settings.policy.rule not in ("spectral", "discrepancy"):  # It is nothing like a filter.
        why = "boundary: the method cannot solve for the scene past the frame"
        return settings.changed(why, boundary=("reflexive",) * ndim)
    options = [(name,) * ndim for name in _EXTENSIONS]
    boundary, _ = best_edges(sample, options, penalty_power(method), settings.lam)
    return settings.changed("boundary: it extends this data best", boundary=tuple(boundary))


def _takes_unknown(sample: Sample, method: Method) -> bool:
    try:
        method.resolve(Convolution(sample.psf, sample.shape, "unknown"))
    except InputError:
        return False
    return True


def _is_one_filter(sample: Sample, settings: Settings) -> bool:
    """Whether a known boundary makes the solve direct, or is needed for it to have one answer."""
    if settings.policy.rule != "spectral":
        return False
    symmetric = "symmetric" in Convolution(sample.psf, sample.shape).structure
    unweighted = all((trial.piece.weights == 1).all() for trial in sample.trials)
    return (symmetric and unweighted) or settings.lam == 0


def penalty_power(method: Method) -> int:
    penalty = method.options().get("penalty")
    return PENALTIES[penalty] if isinstance(penalty, str) else 0


def best_edges(
    sample: Sample, options: Sequence[Sequence[str]], power: int, lam: float | None
) -> tuple[Sequence[str], float]:
    """The boundary and, unless it is given, the λ of least expected error, edges included."""
    start = max(sample.spectra.tikhonov_lambda(power) if lam is None else lam, 1e-8)
    lams = start * 2.0 ** np.arange(16 if lam is None else 1)
    windows, taps = sample.windows / sample.span, sample.psf.shape
    return best_extension(windows, sample.spectra, taps, sample.shape, options, lams, power)
