"""The flags of `jaxconv deblur` that concern the recording, the method and the machine."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxconv.cli.options import boundaries
from jaxconv.core.errors import InputError

if TYPE_CHECKING:
    from jaxconv.restore.choosing.request import Request
    from jaxconv.restore.recording.overrides import Overrides


def _number(text: str | None) -> float | str | None:
    """The number that the text spells, or else the text."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@Parameter(name="*", group="Recording")
@dataclasses.dataclass(frozen=True, kw_only=True)
class RecordingFlags:
    """How the data was recorded. What is left out is found from the data and its file.

    Attributes:
        mask: A file whose non-zero samples mark bad pixels.
        variance: A file with each sample's variance, in the place of the input's own.
        weights: A file with relative inverse variances.
        background: The level that the scene stands on, a file that holds it, or off.
        gain: The data's units per photon, which is 1 over a FITS file's GAIN. Or off.
        read_noise: The standard deviation of the noise at the background, in the data's units.
        saturation: The level from which a sample says only "at least this", or off.
        tone: The curve between light and the stored values: srgb, an exponent such as 2.2, or off.
        no_data: The value that fills places without a measurement, or off.
        hot_pixels: Whether to look for hot and dead pixels, and fill them in.
        correlated: Whether neighbouring samples share their noise.
    """

    mask: str | None = None
    variance: str | None = None
    weights: str | None = None
    background: str | None = None
    gain: str | None = None
    read_noise: float | None = None
    saturation: str | None = None
    tone: str | None = None
    no_data: str | None = None
    hot_pixels: Annotated[bool | None, Parameter(negative="--no-hot-pixels")] = None
    correlated: Annotated[bool | None, Parameter(negative="--white-noise")] = None

    def files(self) -> dict[str, str]:
        """The files with a value for each sample, by what they hold."""
        names = {"mask": self.mask, "variance": self.variance, "weights": self.weights}
        if isinstance(_number(self.background), str) and self.background not in ("off", "auto"):
            names["background"] = self.background
        return {name: location for name, location in names.items() if location}

    def overrides(self) -> "Overrides":
        from jaxconv.restore.recording.overrides import Overrides

        return Overrides(
            tone=_number(self.tone),
            saturation=_number(self.saturation),
            no_data=_number(self.no_data),
            background=None if "background" in self.files() else _number(self.background),
            gain=_number(self.gain),
            read_noise=self.read_noise,
            hot_pixels=self.hot_pixels,
            correlated=self.correlated,
        )


@Parameter(name="*", group="Method")
@dataclasses.dataclass(frozen=True, kw_only=True)
class MethodFlags:
    """How to solve.

    Attributes:
        boundary: zero, periodic, reflexive, antireflective, mirror, replicate or unknown. Join
            one per axis with commas.
        method: By default the content decides. With a prior: tv-hessian, tv, colour, tgv,
            framelet, learned, sparse, fista, hqs, lplq. Filters: tikhonov (the quick one), tsvd.
            Stopped early: richardson_lucy, cgls, gmres, rrgmres, landweber, mrnsd,
            iterated_tikhonov, hybrid_lsqr, hybrid_gmres.
        lam: The weight of the prior, which does not depend on the data's units. Or a rule: gcv.
        penalty: For tikhonov: identity, gradient or laplacian.
        strategy: For tikhonov: transpose, reblur or homogeneous.
        iterations: A number of steps, in the place of the stopping rule.
        nonnegative: Keep the scene at or above its background, and the result at or above zero.
            By default the data decides.
        critic: Whether to hold back what would probably do harm, where the parameter is automatic.
    """

    boundary: str = "auto"
    method: str = "auto"
    lam: str = "auto"
    penalty: str = "gradient"
    strategy: str | None = None
    iterations: int | None = None
    nonnegative: Annotated[bool | None, Parameter(negative="--signed")] = None
    critic: Annotated[bool, Parameter(negative="--no-critic")] = True

    def request(self) -> "Request":
        from jaxconv.restore.choosing.request import Request

        lam = _number(self.lam)
        if lam is None:
            raise InputError(f"--lam must be a number, a rule or auto, not {self.lam!r}.")
        request = Request(
            boundary=boundaries(self.boundary),
            method=self.method,
            lam=lam,
            penalty=self.penalty,
            strategy=self.strategy,
            nonnegative=self.nonnegative,
            iterations=self.iterations,
            critic=self.critic,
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
