"""What the commands share: option types, their parsing, and JAX's set-up."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from jaxconv.core.errors import InputError

Output = Annotated[Path, Parameter(name=["--output", "-o"])]
_CACHE_BYTES = 2**30
_CACHE_ERROR = re.compile("Error (reading|writing) persistent compilation cache entry")


def integers(text: str | None, name: str, example: str) -> Any:
    if text is None:
        return None
    if not re.fullmatch(r"\s*-?\d+(\s*[x×X,]\s*-?\d+)*\s*", text):
        raise InputError(f"Cannot read --{name} {text!r}. Write it as {example}.")
    return tuple(map(int, re.findall(r"-?\d+", text)))


def boundaries(text: str) -> str | tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",")) if "," in text else text


def _heal_on_error(folder: Path) -> None:
    """Empty the cache when JAX warns of it. JAX compiles anew, but never replaces a bad entry."""
    show = warnings.showwarning

    def heal(message: Any, *details: Any, **more: Any) -> None:
        if not _CACHE_ERROR.search(str(message)):
            show(message, *details, **more)
            return
        for entry in (*folder.glob("*-cache"), *folder.glob("*-atime")):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = heal


def compile_sooner() -> None:
    """Before 0.11, JAX's older CPU code generator compiles a third sooner, to code as fast.

    It fails on values near 1e-24, so of the commands only one that scales its data takes it.
    """
    from jaxlib.version import __version_info__

    if __version_info__ < (0, 11):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def use_compilation_cache() -> None:
    """Keep compiled code between runs. It is executable, so only a private folder will do."""
    import jax
    import platformdirs

    setting = os.environ.get("JAXCONV_CACHE") or platformdirs.user_cache_dir("jaxconv")
    folder = Path(setting) / "compiled"
    if setting == "off" or jax.config.values["jax_compilation_cache_dir"] not in (
        "",
        None,
        str(folder),
    ):
        return
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o077):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            _heal_on_error(folder)
