"""PSF models and named filters."""

from jaxconv.psf.models import disk, gaussian, moffat, motion
from jaxconv.psf.names import named

__all__ = ["disk", "gaussian", "moffat", "motion", "named"]
