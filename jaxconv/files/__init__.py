"""Read and write users' files, with their axes, units and metadata."""

from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import read, write
from jaxconv.psf.beads import prepare_bead

__all__ = ["Dataset", "prepare_bead", "read", "write"]
