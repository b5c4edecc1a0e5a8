"""TIFF, with ImageJ's, OME's and GeoTIFF's metadata."""

from jaxconv.files.tiff.reading import read
from jaxconv.files.tiff.writing import create, layout, write

__all__ = ["create", "layout", "read", "write"]
