"""What a dataset knows that a kind of file cannot hold."""

import math

from jaxconv.files.dataset import Dataset
from jaxconv.files.metadata import Optics

_DESCRIBED = ("TIFF", "FITS", "NPZ", "MAT", "Zarr", "OME-Zarr")  # They take description.py's text.
_TIFFS = ("TIFF", "OME-TIFF", "ImageJ TIFF")
_PICTURES = ("PNG", "JPEG")
_DENSITIES = {"PNG": (1e6, 2**31), "JPEG": (25400, 2**16)}  # µm per unit, and the count's limit.


def is_nominal(step: float) -> bool:
    """Whether a step in µm is 72 or 96 dpi, which programs write when they know no pixel size."""
    return any(math.isclose(step, 25400 / dpi, rel_tol=1e-3) for dpi in (72, 96))


def _holds_spacing(kind: str, dataset: Dataset) -> bool:
    if kind in _DENSITIES and dataset.unit == "um" and {"X", "Y"} <= set(dataset.spacing):
        unit, limit = _DENSITIES[kind]  # They store a whole number of samples per unit.
        counts = [unit / dataset.spacing[axis] for axis in "XY"]
        return all(
            count < limit and math.isclose(count, round(count), rel_tol=5e-3) for count in counts
        )
    return kind in _DESCRIBED or (kind in _TIFFS and dataset.unit == "um")


def lost(dataset: Dataset, kind: str) -> list[str]:
    """In words. Readers list what only their format holds, with the kinds that keep it."""
    channels, signal = dataset.channels, dataset.positions is not None
    nominal = all(map(is_nominal, dataset.spacing.values()))
    long = {axis for axis, n in zip(dataset.axes, dataset.data.shape, strict=True) if n > 1}
    labelled = len(long) > 2 and (long & set("ZCTE") or dataset.axes.endswith("Q"))
    curve = dataset.recording.tone not in (None, "srgb") and not dataset.profile
    topics = {
        "the axes' labels": (labelled, (*_DESCRIBED, *_TIFFS)),
        "the x axis": (signal, (*_DESCRIBED, "text") if dataset.x_range() else ("FITS", "text")),
        "the pixel size": (not (nominal or signal or _holds_spacing(kind, dataset)), ()),
        "the position": (any(dataset.origin.values()), (*_DESCRIBED, "OME-TIFF")),
        "the frame interval": (dataset.interval, (*_DESCRIBED, *_TIFFS)),
        "the channels' names": (any(c.name for c in channels), (*_DESCRIBED, *_TIFFS, "text")),
        "the wavelengths": (
            dataset.wavelengths or any(c.emission or c.excitation for c in channels),
            (*_DESCRIBED, "OME-TIFF"),
        ),
        "the optics": (dataset.optics != Optics(), (*_DESCRIBED, "OME-TIFF")),
        "the mark of no-data samples": (dataset.no_data is not None, (*_DESCRIBED, *_TIFFS)),
        "the errors": (dataset.error is not None, ("FITS", "text")),
        "the colour profile": (dataset.profile, (*_TIFFS, *_PICTURES)),
        "the tone curve": (curve, ("PNG",) if "png" in dataset.native else _PICTURES),
    }
    topics |= {words: (True, kinds) for words, kinds in dataset.native.get("extras", {}).items()}
    return [words for words, (has, kinds) in topics.items() if has and kind not in kinds]
