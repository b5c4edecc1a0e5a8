"""`sample:NAME`: the images that scikit-image ships. Nothing is downloaded."""

from pathlib import Path

from jaxconv.core.errors import check_name

PREFIX = "sample:"
_ALIASES = {"shepp_logan_phantom": "phantom", "immunohistochemistry": "ihc", "cat": "chelsea"}


def sample_path(text: str) -> Path:
    import skimage

    folder = Path(skimage.__file__).parent / "data"
    found = {
        path.stem: path for path in sorted(folder.iterdir()) if path.suffix in (".png", ".jpg")
    }
    name = text.removeprefix(PREFIX)
    return found[check_name("sample", _ALIASES.get(name, name), found)]
