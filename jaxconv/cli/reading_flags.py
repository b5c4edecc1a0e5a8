"""The flags that say how to read an input."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

if TYPE_CHECKING:
    from jaxconv.files.dataset import Dataset


@Parameter(name="*", group="Reading")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadingFlags:
    """How to read an input.

    Attributes:
        axes: What each axis is, such as ZCYX, where the file does not say.
        decimal: The decimal mark of text files, where it is ambiguous.
        x_column: Whether a text file's first column holds positions. By default its values decide.
    """

    axes: str | None = None
    decimal: str | None = None
    x_column: Annotated[bool | None, Parameter(negative="--no-x-column")] = None

    def load(self, location: str, lazy: bool = False) -> "Dataset":
        """The dataset to restore. With `lazy`, its data may be read on demand."""
        from jaxconv.files.formats import load
        from jaxconv.restore.channels import relabel

        dataset = load(location, lazy=lazy, decimal=self.decimal, x_column=self.x_column)
        return relabel(dataset, self.axes)

    def load_companion(self, location: str, lazy: bool = False) -> "Dataset":
        """A file with a value for each sample of the input, such as a mask or a variance."""
        from jaxconv.files.formats import load

        return load(location, lazy=lazy, decimal=self.decimal, x_column=False)
