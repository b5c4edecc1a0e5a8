"""The sRGB curve, for NumPy's arrays and for JAX's."""

from typing import TypeVar

Array = TypeVar("Array")


def to_light(stored: Array) -> Array:
    where = stored.__array_namespace__().where
    return where(stored > 0.04045, ((stored + 0.055) / 1.055) ** 2.4, stored / 12.92)


def to_stored(light: Array) -> Array:
    light, where = light.clip(0, 1), light.__array_namespace__().where
    return where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
