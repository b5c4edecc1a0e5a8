"""How a scene is recorded: as data in NumPy, and as the operator that the methods get.

Arrays have their colours first, then their frames, and then the axes that are blurred.
"""

import itertools
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import numpy as np
from jax import Array
from pydantic import AfterValidator, Field

from jaxconv.core.arrays import Shape, pad
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.kernels.custom_boundary import Boundary
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import settled
from jaxconv.operators.convolution import Convolution
from jaxconv.operators.planes import Planes
from jaxconv.operators.sampling import Downsample
from jaxconv.operators.stacks import stack
from jaxconv.operators.varying import VaryingConvolution
from jaxconv.sweeps.axes import Axis, by_key
from jaxconv.sweeps.simulation import make_problem, sliced

CROPPED = "cropped"  # Blur a larger scene, and keep the part that saw no boundary.
Edges = Sequence[str]  # One boundary for all axes, or one for each.


class Imaging(NamedTuple):
    """A value of each of `IMAGING`."""

    simulate: str = CROPPED
    downsample: int = 1
    frames: int = 1

    def offsets(self, rank: int) -> list[Shape]:
        """The first sample of each frame. The frames take the sub-sample positions in turn."""
        positions = itertools.product(range(self.downsample), repeat=rank)
        return list(itertools.islice(itertools.cycle(positions), self.frames))

    def data_shape(self, shape: Shape) -> Shape:
        """For a truth of this shape. Neither has its colours."""
        return (*[self.frames] * (self.frames > 1), *(n // self.downsample for n in shape))

    @property
    def enlarging(self) -> str:
        """What `on_fine_grid` does to the data, if anything."""
        return "interpolated" if self.downsample > 1 else "averaged" * (self.frames > 1)


def _simulation(text: str) -> str:
    names, known = [name.strip() for name in text.split(",")], set(BOUNDARIES) - {"unknown"}
    valid = [*[CROPPED] * (len(names) == 1), *(name for name in BOUNDARIES if name in known)]
    return ",".join(name if ":" in name else check_name("boundary", name, valid) for name in names)


def _simulation_note(boundary: str) -> str:
    if boundary == CROPPED:
        return "Each scene was blurred, and cut down to the part that saw no boundary."
    return (
        f"Each scene was blurred under the {boundary} boundary. Real data is not, so this "
        "flatters the methods that assume it."
    )


IMAGING = by_key(
    Axis(
        key="simulate",
        type=Annotated[str, AfterValidator(_simulation)],
        default=CROPPED,
        title="way of blurring",
        name="{} blur".format,
        note=_simulation_note,
    ),
    Axis(
        key="downsample",
        type=Annotated[int, Field(ge=1)],
        default=1,
        title="sampling step",
        name=lambda step: f"{step}× coarser" if step > 1 else "every sample",
        note=lambda step: f"One sample in {step} was kept along each axis." * (step > 1),
    ),
    Axis(
        key="frames",
        type=Annotated[int, Field(ge=1, le=256)],
        default=1,
        title="count of frames",
        name=lambda count: f"{count} frames" if count > 1 else "one frame",
        note=lambda count: f"Each of {count} frames has its own noise." * (count > 1),
    ),
)


def in_view(shape: Shape, taps: Shape, view: int | None, imaging: Imaging) -> list[slice]:
    """The part of a scene that gives the truth the view's length, and whole coarse samples."""
    kept = []
    for n, k in zip(shape, taps, strict=True):
        margin = k - 1 if imaging.simulate == CROPPED else 0
        length = (view or n - margin) // imaging.downsample * imaging.downsample
        start = (n - view) // 2 - margin // 2 if view else 0
        if n <= margin:
            raise InputError("The PSF is larger than the scene.")
        if length < 1 or start < 0 or start + length + margin > n:
            raise InputError(
                f"The scene has {n} samples along an axis: too few for the PSF with this "
                f"problem.{'view' if view else 'downsample'}. Lower it."
            )
        kept.append(slice(start, start + length + margin))
    return kept


def blur_operator(
    psf: np.ndarray, shape: Shape, edges: Edges, structure: str = "auto"
) -> LinearOperator:
    """A `psf` with more axes than the shape is a grid of PSFs."""
    boundary = edges[0] if len(edges) == 1 else tuple(edges)
    if psf.ndim > len(shape):
        return VaryingConvolution(psf, shape, boundary)
    return settled(Convolution(psf, shape, boundary, structure=structure))


def _unfilled(x: Array, before: int, after: int) -> Array:
    return pad(x, [(before, after)])


# Stands for the synthetic boundary until there is data to build it from.
SYNTHETIC_STAND_IN = Boundary(_unfilled, "synthetic")


def fitted_to(A: LinearOperator, b: Array) -> LinearOperator:
    """The operator with its synthetic boundary built, if it is to have one. b may be traced."""
    if SYNTHETIC_STAND_IN not in A.boundary:
        return A
    if isinstance(A, Planes):
        return Planes(fitted_to(A.operator, b), A.count)
    assert isinstance(A, Convolution)
    return Convolution(A.psf, A.shape, Boundary.synthetic(b), structure=A.structure)


def with_sensor(blurs: Sequence[LinearOperator], imaging: Imaging) -> LinearOperator:
    """Each frame's blur, and then its sampling. The blurs repeat if they are fewer."""
    shape, step = blurs[0].shape, imaging.downsample
    frames = [
        Downsample(shape, step, offset) @ blur if step > 1 else blur
        for offset, blur in zip(imaging.offsets(len(shape)), itertools.cycle(blurs))
    ]
    return stack(frames) if imaging.frames > 1 else frames[0]


def truth_of(whole: np.ndarray, taps: Shape, imaging: Imaging) -> np.ndarray:
    """The part of the scene that the data shows."""
    if imaging.simulate != CROPPED:
        return whole
    sizes = zip(taps, whole.shape[-len(taps) :], strict=True)
    return sliced(whole, (slice(k - 1 - k // 2, n - k // 2) for k, n in sizes))


def _blurred(whole: np.ndarray, psf: np.ndarray, shape: Shape, edges: Edges) -> np.ndarray:
    """In float64 on the host, so that the data is the same on any device."""
    if psf.ndim == len(shape) and not any(isinstance(edge, Boundary) for edge in edges):
        return np.asarray(make_problem(_extended(whole, psf.shape, edges), psf).blurred)
    with jax.enable_x64(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return np.asarray(blur_operator(psf, shape, edges)(whole))


def _extended(x: np.ndarray, taps: Shape, edges: Edges) -> np.ndarray:
    """By the boundaries' own rules, but in NumPy, which has nothing to compile for each size."""
    for axis, k, edge in zip(range(-len(taps), 0), taps, itertools.cycle(edges)):
        if edge != "unknown":
            lines, n = np.moveaxis(x, axis, -1), x.shape[axis]
            before, after = (
                sum(
                    (lines[..., index] * weight for index, weight in BOUNDARIES[edge].rule(at, n)),
                    np.zeros((*lines.shape[:-1], len(at))),
                )
                for at in (np.arange(k // 2 + 1 - k, 0), np.arange(n, n + k // 2))
            )
            x = np.moveaxis(np.concatenate([before, lines, after], -1), -1, axis)
    return x


def record(
    whole: np.ndarray, psfs: Sequence[np.ndarray], shape: Shape, edges: Edges, imaging: Imaging
) -> np.ndarray:
    """The data without noise. `shape` is that of the truth, less its colours."""
    blurs = [_blurred(whole, psf, shape, edges) for psf in psfs]
    frames = [
        sliced(blurred, (slice(start, None, imaging.downsample) for start in offset))
        for offset, blurred in zip(imaging.offsets(len(shape)), itertools.cycle(blurs))
    ]
    return np.stack(frames, -1 - len(shape)) if imaging.frames > 1 else frames[0]


def on_fine_grid(b: np.ndarray, rank: int, imaging: Imaging) -> np.ndarray:
    """The data as a picture of the truth's shape: the mean of its frames' cubic splines."""
    frames = np.moveaxis(b, -1 - rank, 0) if imaging.frames > 1 else b[None]
    if (step := imaging.downsample) == 1:
        return frames.mean(0) if imaging.frames > 1 else b
    from scipy import ndimage

    colours = frames.ndim - 1 - rank
    steps = np.array([1] * colours + [step] * rank)
    splines = [
        ndimage.affine_transform(
            frame,
            np.diag(1 / steps),
            -np.array([0] * colours + [*offset]) / steps,
            tuple(steps * frame.shape),
            mode="nearest",
        )
        for frame, offset in zip(frames, imaging.offsets(rank), strict=True)
    ]
    return np.mean(splines, 0)
