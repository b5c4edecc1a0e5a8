"""FITS. The header, the WCS and the other extensions are copied."""

from jaxconv.files.fits.reading import read
from jaxconv.files.fits.writing import layout, write

__all__ = ["layout", "read", "write"]
