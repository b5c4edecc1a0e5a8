"""`jaxconv run`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxconv.cli import console
from jaxconv.cli.options import use_compilation_cache
from jaxconv.core.errors import InputError


def run(
    config: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    set: list[str] | None = None,
    plugin: list[Path] | None = None,
    extend: bool = False,
    recompute: bool = False,
    dry_run: bool = False,
    report: Annotated[bool, Parameter(negative="--no-report")] = True,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> int:
    """Run the sweep that a TOML file describes, or resume or extend it.

    Args:
        config: The TOML file.
        output: The run folder.
        set: Override a key, as in sweep.seeds=32. Repeat it for several.
        plugin: Load a Python file, whose functions the config names as FILE:FUNCTION. Repeat it
            for several.
        extend: Add the config's seeds, values, scenes or methods to those in the folder, and
            compute again the points of a plugin that has changed.
        recompute: Replace the stored points that an earlier release defined otherwise.
        dry_run: Only count the points and estimate the memory.
        report: Write report.html and its figures.
        distributed: Be one of several processes, as SLURM or Open MPI started them.
        coordinator: Be one of several processes: HOST:PORT, where process 0 listens.
        processes: With --coordinator, the number of processes.
        process_id: With --coordinator, this one's number, from 0.
    """
    from jaxconv.sweeps import hosts, runner

    if output is None and not dry_run:
        raise InputError("Give the run folder with -o, or pass --dry-run.")
    if distributed or coordinator or processes is not None or process_id is not None:
        hosts.join(coordinator, processes, process_id)
    use_compilation_cache()
    with console.progress() as progress:
        found = runner.run(
            config,
            output,
            overrides=set or (),
            plugins=plugin or (),
            extend=extend,
            recompute=recompute,
            dry_run=dry_run,
            report=report,
            progress=progress,
        )
    if hosts.is_leader():
        print(found)
    return int(found.failed > 0)
