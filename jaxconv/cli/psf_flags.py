"""The flags that say which PSF to use."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cyclopts import Parameter

from jaxconv.cli.options import integers
from jaxconv.core.errors import InputError

if TYPE_CHECKING:
    from jaxconv.files.dataset import Dataset


class Psfs(NamedTuple):
    """What the flags give for one dataset."""

    arrays: list[Any]  # One PSF or estimator, or one for each channel.
    center: tuple[int, ...] | None
    names: list[str]  # For the output's record.
    reasons: list[str]  # Lines to print, on how they were made.


@Parameter(name="*", group="PSF")
@dataclasses.dataclass(frozen=True, kw_only=True)
class PsfFlags:
    """Which PSF to use.

    Attributes:
        psf: A file; a model such as gaussian:sigma=2; widefield, confocal, spinning_disk,
            two_photon or light_sheet for the file's optics; or what to estimate from the data:
            stars, beads, shake, disk, motion or gaussian. Repeat it for one per channel, where
            none lets a channel pass through. Without it, the kind is found too.
        spacing: The distance between samples, such as 0.3x0.13x0.13 for z, y and x, in the place
            of the file's. It is in µm, unless a unit follows, as in 0.4arcsec.
        center: The index of the PSF's centre, such as 7,7. By default its middle, or the
            star's centre if that lies elsewhere.
        bead: The PSF is a measured bead: subtract its background, centre it and crop it.
        region: The rows and columns from which to estimate the PSF, such as 100:600,200:900.
        grid: Let the PSF vary: 3x3 finds so many rows and columns of them across the frame, and
            with a microscope's optics 5 computes so many through the depth.
    """

    psf: list[str] = dataclasses.field(default_factory=list)
    spacing: str | None = None
    center: str | None = None
    bead: bool = False
    region: str | None = None
    grid: str | None = None

    def check(self) -> None:
        """Refuse what is wrong whatever the data, before any file is read."""
        if not self.psf and (self.bead or self.center):
            raise InputError("--bead and --center describe a PSF's file. Give it with --psf.")
        integers(self.center, "center", "7,7")
        self.slices()
        if self.counts() and self.center:
            raise InputError("The PSFs of a grid are centred already. Leave out --center.")

    def slices(self) -> tuple[slice, ...] | None:
        """Those of --region."""
        if self.region is None:
            return None
        sides = [re.fullmatch(r"\s*(-?\d+)?\s*:\s*(-?\d+)?\s*", s) for s in self.region.split(",")]
        if not all(sides):
            raise InputError(f"Cannot read --region {self.region!r}. Write it as 100:600,200:900.")
        return tuple(slice(*(end and int(end) for end in side.groups())) for side in sides if side)

    def counts(self) -> tuple[int, ...] | None:
        """Those of --grid."""
        if self.grid is None:
            return None
        if not re.fullmatch(r"[1-9]\d{0,3}(\s*[xX×,]\s*[1-9]\d{0,3}){0,2}", self.grid.strip()):
            raise InputError(f"--grid takes counts of PSFs, as in 3x3 or 5, not {self.grid!r}.")
        return tuple(map(int, re.findall(r"\d+", self.grid)))

    def sources(self) -> list[str]:
        """What may name a file, which no output may then replace."""
        return self.psf

    def with_spacing(self, dataset: "Dataset") -> "Dataset":
        from jaxconv.restore.datasets.psf_spacing import read_spacing, with_spacing

        return with_spacing(dataset, read_spacing(self.spacing)) if self.spacing else dataset

    def for_dataset(self, dataset: "Dataset", decimal: str | None = None) -> Psfs:
        from jaxconv.restore.choosing.estimation import with_region
        from jaxconv.restore.datasets.psf_sources import Reading, is_psf_file, psfs_for

        dataset = self.with_spacing(dataset)
        # A centre counts the file's own pixels.
        reading = Reading(self.bead, decimal, adapt=self.center is None)
        texts = self.psf or ["auto"]
        psfs, reasons = psfs_for(texts, dataset, reading, self.counts())
        psfs = with_region(psfs, self.slices())
        if self.center and any(map(callable, psfs)):
            raise InputError("An estimated PSF is centred already. Leave out --center.")
        if self.bead and not any(map(is_psf_file, texts)):
            raise InputError(
                "--bead describes a PSF's file. For beads in the data, use --psf beads."
            )
        return Psfs(
            psfs,
            integers(self.center, "center", "7,7"),
            [Path(text).name for text in texts],
            reasons,
        )
