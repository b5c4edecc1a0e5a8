"""Read and write users' files, with their axes, units and metadata."""

from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import read, write
from jaxconv.files.metadata import Channel, Optics, Recording
from jaxconv.psf.beads import prepare_bead

__all__ = ["Channel", "Dataset", "Optics", "Recording", "prepare_bead", "read", "write"]
