"""PSF models and named filters."""

from jaxconv.psf.families import rotation, shake, speckle
from jaxconv.psf.lines import lorentzian, voigt
from jaxconv.psf.models import box, disk, gaussian, moffat, motion
from jaxconv.psf.names import named
from jaxconv.psf.optics import airy, confocal, light_sheet, spinning_disk, two_photon, widefield
from jaxconv.psf.pupil import zernike

__all__ = [
    "airy",
    "box",
    "confocal",
    "disk",
    "gaussian",
    "light_sheet",
    "lorentzian",
    "moffat",
    "motion",
    "named",
    "rotation",
    "shake",
    "speckle",
    "spinning_disk",
    "two_photon",
    "voigt",
    "widefield",
    "zernike",
]
