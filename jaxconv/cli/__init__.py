"""The `jaxconv` command. Nothing here imports JAX until a command runs."""

import atexit
import errno
import gc
import os
import signal
import sys
import threading
from collections.abc import Sequence

import cyclopts

import jaxconv
from jaxconv.cli import blur, deblur, psf, report, run, solvable, solve
from jaxconv.cli.console import complain, warnings_as_lines
from jaxconv.cli.options import compile_sooner
from jaxconv.core.errors import InputError

__all__ = ["main"]

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _version() -> str:
    from jaxconv.kernels.native.library import describe

    return f"{jaxconv.__version__} ({describe()})"


def _app() -> cyclopts.App:
    app = cyclopts.App(
        name="jaxconv",
        help="Undo blur in signals, photographs and volumes, and get the edges right.",
        version=_version,
        suppress_keyboard_interrupt=False,
        result_action="return_value",
        default_parameter=cyclopts.Parameter(negative=()),
    )
    for command in (
        deblur.deblur,
        psf.psf,
        run.run,
        report.report,
        solvable.solvable,
        solve.solve,
        blur.blur,
    ):
        app.command(command)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal has λ.
    owns_process = arguments is None and threading.current_thread() is threading.main_thread()
    if owns_process:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it cleans up.
        # Loading JAX makes many objects and little garbage. Searching them, at every few hundred
        # new ones and again at the exit, takes a tenth of a small job's time.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        if sys.argv[1:2] == ["deblur"]:
            compile_sooner()
    try:
        with warnings_as_lines():
            tokens = sys.argv[1:] if arguments is None else list(arguments)
            return _app()(tokens, exit_on_error=False, print_error=False) or 0
    except cyclopts.CycloptsError as error:
        complain("error", f"{error} See jaxconv --help.")
        return 2
    except KeyboardInterrupt:
        complain("error", "Interrupted. No file was left half-written.")
        if owns_process:  # An orderly exit would wait for any compiled loop that is still running.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(130)
        return 130
    except (InputError, OSError) as error:
        if getattr(error, "errno", None) != errno.EPIPE:
            complain("error", error)
        return 1
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        complain("error", "Out of memory. Set a budget: --memory for deblur, run.memory for run.")
        return 1
