"""What a dataset knows that a kind of file cannot hold."""

from jaxconv.files.dataset import Dataset
from jaxconv.files.metadata import Optics

_DESCRIBED = ("TIFF", "FITS", "NPZ", "MAT", "Zarr", "OME-Zarr")  # They take description.py's text.
_TIFFS = ("TIFF", "OME-TIFF", "ImageJ TIFF")
_PICTURES = ("PNG", "JPEG")
_PICTURE_STEPS = {"PNG": (1e6 / 2**31, 1e4), "JPEG": (25400 / 2**16, 254)}  # µm, held to 0.5%.
_SCREEN_STEPS = (352.8, 264.6)  # µm. Programs write 72 or 96 dpi when they know no pixel size.


def _holds_spacing(kind: str, dataset: Dataset) -> bool:
    steps = dataset.spacing.values()
    if kind == "text":
        return dataset.positions is not None
    if kind in _PICTURE_STEPS and dataset.unit == "um" and set(dataset.spacing) == set("XY"):
        low, high = _PICTURE_STEPS[kind]
        density = high * 100  # Samples per metre or per inch are stored as a whole number.
        whole = all(abs(density / step - round(density / step)) < 0.01 for step in steps)
        return low < min(steps) and (max(steps) < high or whole)
    return kind in _DESCRIBED or (kind in _TIFFS and dataset.unit == "um")


def lost(dataset: Dataset, kind: str) -> list[str]:
    """In words. Readers list what only their format holds, with the kinds that keep it."""
    channels, signal = dataset.channels, dataset.positions is not None
    nominal = all(round(step, 1) in _SCREEN_STEPS for step in dataset.spacing.values())
    labelled = "Y" in dataset.axes and (set(dataset.axes) & set("ZCTE") or "mat" in dataset.native)
    curve = dataset.recording.tone not in (None, "srgb") and not dataset.profile
    topics = {
        "the axes' labels": (labelled and len(dataset.axes) > 2, (*_DESCRIBED, *_TIFFS)),
        "the x axis": (signal, (*_DESCRIBED, "text") if dataset.x_range() else ("FITS", "text")),
        "the pixel size": (not (nominal or signal or _holds_spacing(kind, dataset)), ()),
        "the position": (any(dataset.origin.values()), (*_DESCRIBED, "OME-TIFF")),
        "the frame interval": (dataset.interval, (*_DESCRIBED, *_TIFFS)),
        "the channels' names": (any(c.name for c in channels), (*_DESCRIBED, *_TIFFS, "text")),
        "the wavelengths": (
            any(c.emission or c.excitation for c in channels),
            (*_DESCRIBED, "OME-TIFF"),
        ),
        "the optics": (dataset.optics != Optics(), (*_DESCRIBED, "OME-TIFF")),
        "the mark of no-data samples": (dataset.no_data is not None, (*_DESCRIBED, *_TIFFS)),
        "the colour profile": (dataset.profile, (*_TIFFS, *_PICTURES)),
        "the tone curve": (curve, ("PNG",) if "png" in dataset.native else _PICTURES),
    }
    topics |= {words: (True, kinds) for words, kinds in dataset.native.get("extras", {}).items()}
    return [words for words, (has, kinds) in topics.items() if has and kind not in kinds]
