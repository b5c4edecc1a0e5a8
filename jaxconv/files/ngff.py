"""Read OME-Zarr: NGFF up to 0.6, also as bioformats2raw lays it out and in plates."""

import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np

from jaxconv.files import description, ome
from jaxconv.files.dataset import Dataset, Query
from jaxconv.files.metadata import Channel, positive
from jaxconv.files.units import microns, seconds

LETTERS = {name: name.upper() for name in "tczyxse"} | {
    **{"time": "T", "channel": "C", "band": "C", "wavelength": "E"},
    **{"lat": "Y", "latitude": "Y", "lon": "X", "longitude": "X"},
}
_DEEPEST = 3  # A plate's images lie in rows, in wells, in fields.


class Axis(NamedTuple):
    """An axis as NGFF describes it. Sample i lies at `shift + i * scale`, in the entry's unit."""

    entry: dict[str, str]
    scale: float = 1.0
    shift: float = 0.0

    def measured(self, letter: str) -> tuple[float | None, float | None]:
        """The step and the start in µm or in seconds, if there is a unit."""
        size = (seconds if letter == "T" else microns)(self.entry.get("unit"))
        return positive(abs(self.scale), size), size and self.shift * size


def _metadata(group: Any) -> dict[str, Any]:
    """From 0.5 on it stands under a key of its own."""
    attrs = dict(group.attrs)
    return attrs.get("ome", attrs)


def _images(group: Any, depth: int = 0) -> dict[str, Any]:
    if _metadata(group).get("multiscales"):
        return {group.path: group}
    children = sorted(group.groups(), key=lambda pair: (len(pair[0]), pair[0]))
    found = [_images(child, depth + 1) for _, child in children if depth < _DEEPEST]
    return {path: image for images in found for path, image in images.items()}


def _composed(transforms: list[dict], scale: Any, shift: Any) -> tuple[Any, Any] | None:
    """Follow a scale and a shift with these. None if they also turn, shear or warp."""
    for transform in transforms:
        kind = transform.get("type")
        if kind == "scale" and "scale" in transform:
            scale, shift = scale * transform["scale"], shift * transform["scale"]
        elif kind == "translation" and "translation" in transform:
            shift = shift + transform["translation"]
        elif kind == "affine" and np.shape(transform.get("affine", [])) == (
            len(scale),
            len(scale) + 1,
        ):
            matrix = np.array(transform["affine"], float)
            factors = matrix.diagonal()
            if (matrix[:, :-1] != np.diag(factors)).any():
                return None
            scale, shift = scale * factors, shift * factors + matrix[:, -1]
        elif kind == "sequence" and (both := _composed(transform["transformations"], scale, shift)):
            scale, shift = both
        elif kind != "identity":
            return None
    return scale, shift


def _system(end: Any) -> Any:
    return end.get("name") if isinstance(end, dict) else end


def _axes(image: dict[str, Any], level: dict[str, Any], ndim: int) -> tuple[list[Axis], bool]:
    """The axes of one level, and whether they stand for all of the image's transforms."""
    own = level.get("coordinateTransformations") or []
    shared = image.get("coordinateTransformations") or []
    start = np.ones(ndim), np.zeros(ndim)
    placed = _composed(own, *start)
    entries = image.get("axes") or list("tczyx"[-ndim:])
    if "coordinateSystems" in image:  # In 0.6 each transform leads from one system to another.
        systems = {system["name"]: system["axes"] for system in image["coordinateSystems"]}
        intrinsic = _system(own[0].get("output")) if own else None
        entries = systems.get(intrinsic, next(iter(systems.values())))
        onward = [
            transform
            for transform in shared
            if _system(transform.get("input")) == intrinsic
            and len(systems.get(_system(transform.get("output")), ())) == ndim
            and _composed([transform], *start)
        ][:1]
        entries = systems[_system(onward[0]["output"])] if onward else entries
    else:
        onward = shared if _composed(shared, *start) else []
    scale, shift = _composed(onward, *(placed or start)) or start
    entries = [entry if isinstance(entry, dict) else {"name": entry} for entry in entries]
    axes = [Axis(*parts) for parts in zip(entries, scale.tolist(), shift.tolist(), strict=True)]
    return axes, placed is not None and len(onward) == len(shared)


def _letters(axes: list[Axis]) -> str:
    """An axis's type decides. Its name only tells the axes of space apart."""
    named = [LETTERS.get(axis.entry.get("name", "").lower(), "") for axis in axes]
    guessed = {"T": "time", "C": "channel", **dict.fromkeys("XYZ", "space")}
    kinds = [
        axis.entry.get("type") or guessed.get(name, "space" if i >= len(axes) - 2 else "")
        for i, (axis, name) in enumerate(zip(axes, named, strict=True))
    ]
    space = [name for name, kind in zip(named, kinds, strict=True) if kind in ("space", "array")]
    usual = ("Q" * len(space) + "ZYX")[-len(space) :]
    in_space = iter(space if sorted(space) == sorted(usual) else usual)
    other = {"time": "T", "channel": "C"}
    spare = "E" if "channel" in kinds else "C"
    return "".join(
        next(in_space) if kind in ("space", "array") else other.get(kind, spare) for kind in kinds
    )


def _from_xml(root: Any, query: Query, path: str) -> dict[str, Any]:
    """bioformats2raw keeps the microscope's metadata beside its numbered images."""
    folder = query.path if path else query.path.parent
    source, path = folder / "OME" / "METADATA.ome.xml", path or query.path.name
    if not os.path.isfile(source):
        return {}
    series = _metadata(root["OME"]).get("series", []) if "OME" in root else []
    if path not in series and not path.isdigit():
        return {}
    place = source.read_bytes(), series.index(path) if path in series else int(path)
    document = ome.parse(*place)
    return ome.fields(*document) | {"native": {"ome": place, "extras": ome.extras(*document)}}


def _channels(omero: dict[str, Any], known: tuple[Channel, ...], count: int) -> tuple[Channel, ...]:
    shown = omero.get("channels", [])
    known = known if len(known) == count else ()
    if len(shown) != count:
        return known
    return tuple(
        dataclasses.replace(
            channel,
            name=channel.name or entry.get("label", ""),
            color=channel.color or entry.get("color"),
        )
        for channel, entry in zip(known or [Channel()] * count, shown, strict=True)
    )


def _choose(root: Any, query: Query) -> tuple[Any, dict[str, Any]] | None:
    """The group of the image that is meant, and the entry of its level."""
    images = _images(root)
    levels = {path: _metadata(group)["multiscales"][0] for path, group in images.items()}
    for path, image in levels.items():
        for level in image["datasets"]:
            if query.name == f"{path}/{level['path']}".lstrip("/"):
                return images[path], level
    titles = {path: str(image.get("name") or "") for path, image in levels.items()}
    if not images or (query.name and query.name not in images and query.name in root):
        return None
    shapes = {p: images[p][image["datasets"][0]["path"]].shape for p, image in levels.items()}
    path = query.pick(shapes, titles)
    return images[path], levels[path]["datasets"][0]


def read(root: Any, query: Query) -> Dataset | None:
    """None if the group holds no such image."""
    chosen = _choose(root, query)
    if chosen is None:
        return None
    (group, level), metadata = chosen, _metadata(chosen[0])
    image, array = metadata["multiscales"][0], group[level["path"]]
    axes, whole = _axes(image, level, array.ndim)
    letters, fields = _letters(axes), _from_xml(root, query, group.path)
    measured = {a: axis.measured(a) for a, axis in zip(letters, axes, strict=True) if a in "TZYX"}
    interval = measured.pop("T", (None, None))[0]
    native = fields.get("native", {"extras": {}}) | {"title": image.get("name")}
    native["ngff"] = {
        "axes": dict(zip(letters, axes, strict=True)),
        "version": image.get("version") or metadata.get("version"),
        "levels": len(image["datasets"]),
        "omero": metadata.get("omero", {}),
    }
    if not whole:
        native["extras"]["the transforms that turn or warp the image"] = ()
    if "labels" in group:
        native["extras"]["the label images"] = ()
    count = dict(zip(letters, array.shape, strict=True)).get("C", 1)
    fields |= {
        "native": native,
        "spacing": fields.get("spacing", {}) | {a: m[0] for a, m in measured.items() if m[0]},
        "origin": {axis: start for axis, (_, start) in measured.items() if start},
        "interval": interval or fields.get("interval"),
    }
    dataset = Dataset(array, letters, **fields)
    dataset = description.completed(dataset, group.attrs.get(description.KEY))
    if description.KEY in group.attrs:  # Its omero entry has stand-ins for what was not known.
        return dataset
    channels = _channels(native["ngff"]["omero"], dataset.channels, count)
    return dataclasses.replace(dataset, channels=channels)
