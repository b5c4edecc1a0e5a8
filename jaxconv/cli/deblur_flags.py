"""The flags of `jaxconv deblur` that concern the recording, the method and the machine."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxconv.cli.options import boundaries
from jaxconv.core.errors import InputError

if TYPE_CHECKING:
    from jaxconv.restore.choices import Request


@Parameter(name="*", group="Recording")
@dataclasses.dataclass(frozen=True, kw_only=True)
class RecordingFlags:
    """How the data was recorded.

    Attributes:
        mask: A file whose non-zero samples mark bad pixels.
        saturation: Ignore pixels at or above this value.
        linear: Undo the sRGB gamma first, and redo it afterwards.
    """

    mask: str | None = None
    saturation: float | None = None
    linear: bool = False

    def sources(self) -> list[str]:
        """What may name a file, which no output may then replace."""
        return [self.mask] if self.mask else []


@Parameter(name="*", group="Method")
@dataclasses.dataclass(frozen=True, kw_only=True)
class MethodFlags:
    """How to solve.

    Attributes:
        boundary: zero, periodic, reflexive, antireflective, mirror, replicate or unknown. Join
            one per axis with commas.
        method: tv-hessian, tv, tikhonov (the quick one), tsvd, richardson_lucy, cgls or gmres.
        lam: The weight of the prior. It does not depend on the data's units.
        penalty: For tikhonov: identity, gradient or laplacian.
        strategy: For tikhonov: transpose, reblur or homogeneous.
        iterations: A number of steps, in the place of the stopping rule.
        nonnegative: Keep the result at or above zero. By default the data decides.
    """

    boundary: str = "auto"
    method: str = "auto"
    lam: str = "auto"
    penalty: str = "gradient"
    strategy: str | None = None
    iterations: int | None = None
    nonnegative: Annotated[bool | None, Parameter(negative="--signed")] = None

    def request(self) -> "Request":
        from jaxconv.restore.choices import Request

        try:
            lam = self.lam if self.lam == "auto" else float(self.lam)
        except ValueError:
            raise InputError(f"--lam must be a number or auto, not {self.lam!r}.") from None
        request = Request(
            boundary=boundaries(self.boundary),
            method=self.method,
            lam=lam,
            penalty=self.penalty,
            strategy=self.strategy,
            nonnegative=self.nonnegative,
            iterations=self.iterations,
        )
        request.checked(self.boundary.count(",") + 1)
        return request


@Parameter(name="*", group="Machine")
@dataclasses.dataclass(frozen=True, kw_only=True)
class MachineFlags:
    """Where to compute.

    Attributes:
        memory: Work in tiles, within this budget, such as 2GB.
        scheduler: The address of a dask.distributed scheduler whose workers share this disk.
        dtype: The precision to compute in: float32 or float64.
        device: cpu, gpu or tpu.
    """

    memory: str | None = None
    scheduler: str | None = None
    dtype: str = "auto"
    device: str = "auto"

    @property
    def budget(self) -> str | None:
        return self.memory or ("1GB" if self.scheduler else None)
