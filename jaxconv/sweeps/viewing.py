"""A file's samples as the picture that a viewer shows: grey, or red, green and blue."""

import io
from typing import NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape, check_real
from jaxconv.core.errors import InputError
from jaxconv.files.dataset import Dataset

_LUMINANCE = (0.2125, 0.7154, 0.0721)


class Picture(NamedTuple):
    samples: np.ndarray
    colour: bool = False  # Whether the first axis holds red, green and blue.
    converted: bool = False  # Whether the file held inks, inverted values or transparency.

    @property
    def shape(self) -> Shape:
        """Without the colours."""
        return self.samples.shape[self.colour :]


def _printed(inks: np.ndarray, profile: bytes | None, name: str) -> np.ndarray:
    """CMYK as RGB. A profile says how its inks look, and Pillow applies it in 8 bits."""
    if not profile:
        return (1 - inks[..., :3]) * (1 - inks[..., 3:])
    from PIL import Image, ImageCms

    samples = np.rint(255 * inks.clip(0, 1)).astype("B")
    image = Image.frombytes("CMYK", (samples.size // 4, 1), samples.tobytes())
    try:
        shown = ImageCms.profileToProfile(
            image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except ImageCms.PyCMSError as error:
        raise InputError(f"The colour profile of {name} is damaged. Save it as RGB.") from error
    return np.asarray(shown).reshape(*inks.shape[:-1], 3) / 255


def as_shown(dataset: Dataset, name: str, keep_colour: bool) -> Picture:
    """Unsigned 8-bit and 16-bit values are scaled to 0..1. What is transparent shows white."""
    data, axes = dataset.data, dataset.axes
    check_real(data, f"The scene {name}")
    if dataset.color == "mosaic":
        raise InputError(f"{name} is a camera's raw mosaic, not a picture. Develop it first.")
    x = data / (np.iinfo(data.dtype).max if data.dtype.char in "BH" else np.float64(1))
    x = np.moveaxis(x, axes.index("S"), -1) if "S" in axes else x[..., None]
    opacity, colour = x[..., -1:], "S" in axes and bool(dataset.color)
    inverted, inked = bool(dataset.native.get("white_is_zero")), dataset.color == "cmyk"
    x = _printed(x[..., :4], dataset.profile, name) if inked else x[..., : 3 if colour else 1]
    if inverted:
        x = max(1, x.max()) - x
    if see_through := bool(dataset.alpha and opacity.any() and opacity.min() < 1):
        x = opacity * x + (1 - opacity)
    if colour and keep_colour:
        x = np.moveaxis(x, -1, 0)
    else:
        x, colour = x @ _LUMINANCE if colour else x[..., 0], False
    if set(axes) & set("CT") or x.squeeze().ndim == colour:
        raise InputError(f"{name} has the axes {axes}. A scene is one signal, image or volume.")
    return Picture(x.squeeze(), colour, inverted or inked or see_through)
