"""Messages and progress, on standard error."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 5  # In a log, the least time between two lines of progress.


def complain(kind: str, message: object) -> None:
    print(f"jaxconv: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextlib.contextmanager
def warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        yield


@contextlib.contextmanager
def warnings_about(name: str) -> Iterator[None]:
    """Put the name of the file that it concerns, if any, before each warning, and pass it on."""
    prefix, show = f"{name}: " if name else "", warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: show(
            f"{prefix}{message}", *rest, **more
        )
        yield


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal, and an occasional line elsewhere. Both estimate the time left."""
    if not sys.stderr.isatty():
        began: dict[str, float] = {}
        shown = time.monotonic()

        def log(stage: str, share: float) -> None:
            nonlocal shown
            now = time.monotonic()
            spent = now - began.setdefault(stage, now)
            if now - shown > _QUIET_SECONDS and 0 < share < 1 and spent:
                shown = now
                print(
                    f"{stage}: {share:.0%}, about {spent * (1 / share - 1):.0f} s left",
                    file=sys.stderr,
                )

        yield log
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)


def report_storage(sink: Any, clipped: int, had_location: bool) -> None:
    dtype = sink.array.dtype
    if sink.factor != 1:
        print(f"  stored 0..1 as 0..{sink.factor:.0f}, because the format has no floats")
    if dtype.kind in "biu":
        print(f"  rounded to {dtype}: {clipped} pixel value(s) clipped")
    if sink.notice:
        print(f"  {sink.notice}")
    if had_location:
        print("  the place where it was taken is left out. --keep-location copies it")
