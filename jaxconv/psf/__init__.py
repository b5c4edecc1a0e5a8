"""PSF models and named filters."""

from jaxconv.psf.lines import lorentzian, voigt
from jaxconv.psf.models import disk, gaussian, moffat, motion
from jaxconv.psf.names import named
from jaxconv.psf.optics import airy, confocal, widefield

__all__ = [
    "airy",
    "confocal",
    "disk",
    "gaussian",
    "lorentzian",
    "moffat",
    "motion",
    "named",
    "voigt",
    "widefield",
]
