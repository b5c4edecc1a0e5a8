"""PSF models and named filters."""

from jaxconv.operators.models import disk, gaussian, moffat, motion
from jaxconv.operators.named import named

__all__ = ["disk", "gaussian", "moffat", "motion", "named"]
