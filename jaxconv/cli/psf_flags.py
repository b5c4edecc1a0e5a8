"""The flags that say which PSF to use."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cyclopts import Parameter

from jaxconv.cli.options import integers
from jaxconv.core.errors import InputError

if TYPE_CHECKING:
    from jaxconv.files.dataset import Dataset


class Psfs(NamedTuple):
    """What the flags give for one dataset."""

    arrays: list[Any]  # One PSF, or one for each channel.
    center: tuple[int, ...] | None
    names: list[str]  # For the output's record.


@Parameter(name="*", group="PSF")
@dataclasses.dataclass(frozen=True, kw_only=True)
class PsfFlags:
    """Which PSF to use.

    Attributes:
        psf: A file, or a model such as gaussian:sigma=2. Repeat it for one per channel.
        center: The index of the PSF's centre, such as 7,7. By default its middle.
        bead: The PSF is a measured bead: subtract its background, centre it and crop it.
    """

    psf: list[str] = dataclasses.field(default_factory=list)
    center: str | None = None
    bead: bool = False

    def check(self) -> None:
        """Refuse what is wrong whatever the data, before any file is read."""
        if not self.psf:
            raise InputError("Give --psf: a file, or a model such as gaussian:sigma=2.")
        integers(self.center, "center", "7,7")

    def sources(self) -> list[str]:
        """What may name a file, which no output may then replace."""
        return self.psf

    def for_dataset(self, dataset: "Dataset", decimal: str | None = None) -> Psfs:
        from jaxconv.restore.psf_sources import read_psfs

        return Psfs(
            [psf for text in self.psf for psf in read_psfs(text, dataset, self.bead, decimal)],
            integers(self.center, "center", "7,7"),
            [Path(text).name for text in self.psf],
        )
