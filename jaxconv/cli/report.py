"""`jaxconv report`."""

from pathlib import Path

from jaxconv.cli import console
from jaxconv.cli.options import use_compilation_cache


def report(
    folder: Path, /, *, set: list[str] | None = None, plugin: list[Path] | None = None
) -> None:
    """Write the tables and figures of a finished sweep again, from its stored points.

    Args:
        folder: The run folder.
        set: Override a key of [report], as in report.columns=boundary. Repeat it for several.
        plugin: Load one of the run's Python files. It is needed only to draw a restoration that
            the folder has not kept.
    """
    from jaxconv.sweeps import redrawing

    use_compilation_cache()
    with console.progress() as progress:
        page = redrawing.report(
            folder, overrides=set or (), plugins=plugin or (), progress=progress
        )
    print(f"the report is {page}")
