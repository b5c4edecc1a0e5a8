"""Read and write users' files, with their axes, units and metadata."""

from jaxconv.files.beads import prepare_bead
from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import read, write

__all__ = ["Dataset", "prepare_bead", "read", "write"]
