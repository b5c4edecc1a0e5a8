"""Compile for a device that is not there: what `experiments.gpu` and `experiments.tpu` share.

Import it before JAX. Nothing eager can run on such a device, so the rest goes to the CPU.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}

import argparse
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.stages import Compiled

from experiments.common import failure, row
from experiments.device_cases import cases
from jaxconv.core import lapack, waits
from jaxconv.kernels.native import library
from jaxconv.sweeps import work
from jaxconv.sweeps.config import completed, read_config
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.programs import Devices
from jaxconv.sweeps.study import prepared
from jaxconv.transforms import trigonometric

Build = Callable[[], Compiled]
_MEMORY = 16e9  # That a sweep plans for. A device that is not there cannot be asked.


def parser(description: str, parts: Sequence[str], size: int) -> argparse.ArgumentParser:
    def part(name: str) -> str:
        return parts[parts.index(name)]

    found = argparse.ArgumentParser(description=description.splitlines()[0])
    found.add_argument("parts", nargs="*", type=part, help=f"any of {', '.join(parts)}")
    found.add_argument("--size", type=int, default=size)
    found.add_argument("--only", action="append", default=[], help="a text in a case's name")
    return found


def choose_routes_for(device: jax.Device) -> None:
    """From here on, choose as a host with this device would."""
    for module in (lapack, library, trigonometric, waits):
        vars(module)["current_device"] = lambda: device


def compiled(device: jax.Device, function: Callable[..., Any], *examples: Any) -> Compiled:
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a in examples)
    return jax.jit(function).lower(*shapes).compile()


def megabytes(program: Compiled) -> float:
    """Arguments, results and temporaries in the device's main memory."""
    sizes: Any = program.memory_analysis()
    total = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return total / 1e6


def case_programs(
    device: jax.Device, size: int, only: Sequence[str], gradients: bool
) -> Iterator[tuple[str, Build]]:
    for name, case in cases(size, tuple(only)).items():
        function = case.with_gradients if gradients else case.function
        yield name, functools.partial(compiled, device, function, case.psf, case.b)


def sweep_programs(devices: list[jax.Device], size: int) -> Iterator[tuple[str, Build]]:
    """The programs of a study of a direct and an iterative method, split over the devices."""

    def built(program: Any) -> Compiled:
        program.lower()()
        return program.executable

    problem = {"scene": "sample:camera", "psf": "gaussian:sigma=1", "size": size + 8}
    points = {"method": ["tikhonov", "cgls"], "lam": [0.01, 0.1], "iterations": [2, 4], "seeds": 8}
    plugins = Plugins(())
    for metric in "error", "ssim":
        config = {"format": 1, "problem": problem, "sweep": points | {"metrics": [metric]}}
        with prepared(completed(read_config(config, ()), plugins), plugins, []) as study:
            vars(study)["devices"] = Devices(devices)
            vars(study.devices)["memory"] = _MEMORY
            for group in study.groups:
                method = group.variants[0].solver.method.name
                for k, program in enumerate(work._evaluator(study, group).programs, 1):
                    yield f"{method}, {metric}, program {k}", functools.partial(built, program)


def print_rows(programs: Iterable[tuple[str, Build]], cells: Callable[[Compiled], tuple]) -> int:
    """Compile each, print its memory and its `cells`, and return how many failed."""
    failures = 0
    for name, build in programs:
        try:
            program = build()
        except Exception as error:
            failures += 1
            row(name, failure(error))
        else:
            row(name, f"{megabytes(program):.1f}", *cells(program))
    return failures
