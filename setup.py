"""Build the native kernel, once for each instruction set. If that fails, the install goes on.

For development, JAXCONV_BUILDS names the builds to make, and CXXFLAGS adds compiler flags:

    JAXCONV_BUILDS=baseline,avx2 python setup.py build_ext --inplace
"""

import copy
import importlib.util
import os
import platform
import runpy
import shlex
import shutil
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
NATIVE = runpy.run_path(str(ROOT / "jaxconv/kernels/native/builds.py"))
FLAGS = ["-std=c++17", "-O2", "-g0", "-fvisibility=hidden", "-Wall", "-Wextra", "-Wno-psabi"]
FLAGS += ["-ffp-contract=fast", "-fno-math-errno"]  # Fused multiply-adds, and vector square roots.
FLAGS += ["-fstrict-overflow"]  # Python's own flags turn it off, which slows indexing.


def extensions() -> list[Extension]:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or sys.platform == "win32":
        return []
    headers = Path(jaxlib.origin).parent / "include"
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    default = ",".join(NATIVE["BUILDS"]) if is_x86 else "baseline"
    files = [str(path.relative_to(ROOT)) for path in NATIVE["sources"]()]
    added = shlex.split(os.environ.get("CXXFLAGS", ""))
    return [
        Extension(
            f"jaxconv.kernels.native.{name}_{NATIVE['digest']()}",
            [file for file in files if file.endswith(".cc")],
            extra_compile_args=[
                *FLAGS,
                *NATIVE["BUILDS"][name].flags,
                f"-isystem{headers}",
                *added,
            ],
            extra_link_args=added,
            language="c++",
            optional=True,
            py_limited_api=True,  # It is loaded by ctypes, and uses nothing of Python.
        )
        for name in os.environ.get("JAXCONV_BUILDS", default).split(",")
    ]


class BuildSideBySide(build_ext):
    """The builds share their sources, so each needs its own folder of object files."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or True

    def build_extension(self, extension: Extension) -> None:
        # A library's name holds the digest of its sources, so one in the checkout is up to date.
        built = ROOT / self.get_ext_filename(extension.name)
        if self.editable_mode and built.exists():
            target = Path(self.get_ext_fullpath(extension.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(built, target)
            return
        own = copy.copy(self)
        own.build_temp = os.path.join(self.build_temp, extension.name.rpartition(".")[2])
        build_ext.build_extension(own, extension)


setup(
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildSideBySide},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
