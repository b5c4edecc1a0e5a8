"""From data and a PSF to a job: inspect, pick the method, set its parameter, and lay out tiles."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.calibration.result import Estimate
from jaxconv.core.arrays import Shape
from jaxconv.core.devices import memory_limit
from jaxconv.core.errors import InputError
from jaxconv.core.sizes import parse_bytes
from jaxconv.files.dataset import Dataset
from jaxconv.methods.admm.variational import TVHessian, Variational
from jaxconv.methods.learned.method import LearnedMethod
from jaxconv.methods.loop import is_resumable
from jaxconv.methods.method import Method, configured
from jaxconv.methods.poisson.sparse import Sparse
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.convolution import Center, Convolution
from jaxconv.operators.varying import VaryingConvolution
from jaxconv.psf.preparing import normalised
from jaxconv.psf.varying import PsfGrid, of_one_size
from jaxconv.restore.choosing import photographs, sampling
from jaxconv.restore.choosing.choices import choose
from jaxconv.restore.choosing.content import Relation, method_for, relation
from jaxconv.restore.choosing.estimation import allowing_for, estimated, sparing
from jaxconv.restore.choosing.operators import StandIns, has_windows, local_psfs
from jaxconv.restore.choosing.parameters import with_fixed_steps
from jaxconv.restore.choosing.request import Asked, Request
from jaxconv.restore.execution.jobs import Bundle, Job, Progress
from jaxconv.restore.execution.tiling import Tile, TooLarge, bytes_needed, layout
from jaxconv.restore.policy import policy_of
from jaxconv.restore.quality.figures import Wanted
from jaxconv.restore.recording import joint
from jaxconv.restore.recording.inspection import Hints, Inspection, inspect
from jaxconv.restore.recording.model import Model
from jaxconv.restore.recording.stack import Item, Stack
from jaxconv.restore.settings import Sample, Settings

_COMFORTABLE = 2e9  # Bytes past which an iterative method goes in tiles without being asked.


class Order(NamedTuple):
    """All that the user says about a restoration, but for its data and its PSF."""

    request: Request = Request()
    hints: Hints = Hints()
    center: Center = None
    memory: int | str | None = None
    joint: bool = False  # Whether the first axis holds exposures, and the PSF is one for each.
    wanted: Wanted = Wanted()
    spacing: tuple[float, ...] | None = None  # Of the samples along the blurred axes.
    equal_tiles: bool = False  # Whether their cores must lie on a regular grid, as chunks do.

    def about(self, source: Dataset, axes: Shape) -> "Order":
        """With what a file declares. A spacing is over the finest, so that λ keeps its meaning."""
        steps = np.array([source.spacing.get(source.axes[axis], 0) for axis in axes], float)
        ratios = (steps / steps.min()).round(1) if steps.min() > 0 else np.ones(1)
        spacing = tuple(ratios.tolist()) if ratios.max() > 1 else None
        return self._replace(hints=self.hints.about(source), spacing=spacing)


class FoundBlur(NamedTuple):
    psf: np.ndarray  # With a sum of 1, and its centre in the middle.
    total: float
    reasons: list[str]
    estimate: Estimate | None = None  # If it was found from the data.
    # Where the blur varies: the operator over `total`, of which `psf` is the mean.
    operator: LinearOperator | None = None
    parts: StandIns | None = None

    @property
    def whole(self) -> np.ndarray | PsfGrid:
        """The PSF, or all of a grid that was given or asked for."""
        A = self.operator
        if self.estimate and self.estimate.nodes is not None:
            return self.estimate.psf
        return PsfGrid(np.asarray(A.psfs)) if isinstance(A, VaryingConvolution) else self.psf


class _Choice(NamedTuple):
    method: Method
    groups: list[Bundle]  # The items that it solves together.
    reasons: tuple[str, ...] = ()


def find_blur(stack: Stack, items: Sequence[Item], psf: Any, order: Order) -> FoundBlur:
    """`psf` is an array, a name, a grid, an operator, or an estimator, which is given the light."""
    if order.joint:
        alone = order._replace(joint=False)
        each = [
            find_blur(stack, [i for i in items if i[0] == k], h, alone) for k, h in enumerate(psf)
        ]
        if any(blur.operator is not None for blur in each):
            raise InputError("Exposures are solved jointly with one PSF each, and not a grid.")
        lines = [f"exposure {k}, {line}" for k, blur in enumerate(each) for line in blur.reasons]
        return FoundBlur(of_one_size([blur.psf for blur in each]), each[0].total, lines)
    reasons: list[str] = []
    estimate = None
    if callable(psf) and not isinstance(psf, LinearOperator):
        estimate = estimated(stack, items, psf, order.hints)
        psf, reasons = (
            estimate.psf if estimate.nodes is None else estimate.nodes,
            [*estimate.reasons],
        )
        psf = PsfGrid(psf) if psf.ndim > len(stack.shape) else psf
    if isinstance(psf, PsfGrid):
        boundary = order.request.checked(psf.ndim).boundary or "unknown"
        axes = tuple(range(psf.ndim, 2 * psf.ndim))
        nodes = psf.nodes / psf.nodes.sum(axes, keepdims=True)
        psf = VaryingConvolution(nodes, stack.shape, boundary, order.center)
    if isinstance(psf, LinearOperator):
        return _varying(psf, stack.shape, reasons)._replace(estimate=estimate)
    A = Convolution(psf, stack.shape, center=order.center, structure="general")
    if np.iscomplexobj(A.psf):
        raise InputError("deblur needs a real PSF. For a complex one use tikhonov or cgls.")
    center = None if order.center is None else A.center
    psf, total = normalised(np.asarray(A.psf, float), center, stack.shape)
    if abs(total - 1) > 1e-5:
        reasons = [*reasons, f"PSF: divided by its sum, {total:.6g}"]
    return FoundBlur(psf, total, list(reasons), estimate)


def _varying(A: LinearOperator, shape: Shape, reasons: list[str]) -> FoundBlur:
    if A.is_complex:
        raise InputError("deblur needs a real operator. For a complex one use tikhonov or cgls.")
    psfs = local_psfs(A)
    sums = psfs.reshape(len(psfs), -1).sum(1)
    total = float(sums.mean())
    if not total > 0:
        raise InputError("The operator makes no light of a point. Use tikhonov or minimize.")
    psfs = psfs[sums > total / 10]
    mean, _ = normalised(psfs.mean(0), tuple(n // 2 for n in psfs.shape[1:]), shape)
    if abs(total - 1) > 1e-5:
        A, reasons = A / total, [*reasons, f"operator: divided by its gain, {total:.6g}"]
    return FoundBlur(mean, total, list(reasons), None, A, StandIns.of(psfs))


def plan_job(
    stack: Stack, items: Sequence[Item], blur: FoundBlur, order: Order, progress: Progress
) -> Job:
    asked = order.request.checked(len(stack.shape))
    budget = None if order.memory is None else parse_bytes(order.memory)
    is_sharp = blur.estimate is not None and blur.psf.size == 1
    if is_sharp and asked.method is None and asked.iterations is None and not any(order.wanted):
        return _left_alone(stack, items, blur)
    if blur.estimate and blur.estimate.sharp_part is not None:
        stack = sparing(stack, blur.estimate.sharp_part)
    if blur.operator is not None:
        asked = dataclasses.replace(asked, boundary=tuple(blur.operator.boundary))
    sharpest = blur.psf if blur.parts is None else blur.parts.sharpest
    inspection, sample = _inspected(stack, items, sharpest, order, asked)
    if blur.parts is not None:
        sample = dataclasses.replace(sample, psf=blur.parts.of_mean_power, blur=blur.operator)
    findings = inspection.findings
    found = [f"{name.replace('_', ' ')}: {why}" for name, (_, why) in findings.items()]
    first, *spare = _methods(stack, items, inspection, sample, order, asked, blur)

    def worked_out(choice: _Choice) -> tuple[Settings, list[Bundle], list[Tile]]:
        method, groups, why = choice
        if order.spacing and method.options().get("spacing", ()) is None:
            method = configured(method, spacing=order.spacing)
        sample.trials[:] = sampling.trials(stack, inspection, groups, blur.psf, blur.operator)
        settings = Settings(method, (), reasons=(*blur.reasons, *found, *why))
        settings = allowing_for(blur.estimate, settings)
        report = functools.partial(progress, "choosing")
        settings = choose(inspection, sample, asked, settings, report)
        settings, tiles = _tiled(
            stack, sample, blur, settings, len(groups[0]), budget, order.equal_tiles
        )
        return settings, groups, tiles

    try:
        settings, groups, tiles = worked_out(first)
    except TooLarge:
        if not spare:
            raise
        settings, groups, tiles = worked_out(spare[0])
    model = inspection.model
    if settings.method.traits.likelihood == "gaussian":  # It cannot take "at least this".
        model = dataclasses.replace(
            model, ignores_clipped=order.hints.overrides.saturation is not None
        )
    positive = asked.nonnegative or (settings.floor is not None and inspection.never_negative)
    lowest = 0.0 if positive else None
    return Job(
        *(stack, groups, tiles, blur.psf, blur.total, model, settings, findings, lowest),
        sample=sampling.for_the_critic(stack, inspection, groups, blur.operator),
        other_methods=[]
        if asked.method or order.joint or settings.psf_estimated
        else _other_methods(settings, [choice.method for choice in spare]),
        other_psfs=blur.estimate.candidates if blur.estimate else (),
        blur=blur.operator,
        wanted=order.wanted,
        first_item=groups[0][0],
    )


def _other_methods(settings: Settings, spare: Sequence[Method]) -> list[Method]:
    """The usual prior behind the learned one, and on a sky the one that was passed over."""
    others = spare or [TVHessian(), *[Sparse()] * settings.has_sky]
    is_joined = settings.policy.joins_colour and not spare
    return [] if is_joined else [method for method in others if method.name != settings.method.name]


def _left_alone(stack: Stack, items: Sequence[Item], blur: FoundBlur) -> Job:
    """A job that copies the data, in which no blur was found."""
    why = (*blur.reasons, "method: none is run, and the data is returned as it is")
    settings = Settings(Tikhonov(), ("reflexive",) * len(stack.shape), 0.0, reasons=why)
    tiles, planes = [Tile(block, block) for block in stack.blocks()], sampling.bundles(items, None)
    others = blur.estimate.candidates if blur.estimate else ()
    return Job(stack, planes, tiles, blur.psf, blur.total, Model(), settings, {}, other_psfs=others)


def _inspected(
    stack: Stack, items: Sequence[Item], psf: np.ndarray, order: Order, asked: Asked
) -> tuple[Inspection, Sample]:
    hints, sharpest = order.hints, psf[joint.sharpest(psf)] if order.joint else psf
    hints = hints._replace(
        wants_sky=asked.wants_sky,
        wants_gain=asked.wants_gain or any(order.wanted) or hints.overrides.read_noise is not None,
        wants_periodicity=asked.boundary is None or asked.lam is None,
    )
    inspection = inspect(stack, items, sharpest, hints)
    if order.joint:
        inspection = joint.matched(stack, inspection, psf)
    correlated = hints.overrides.correlated
    if correlated is None and hints.declared.jpeg:
        correlated = True
    elif correlated is None and inspection.has_sky and inspection.model.clip is not None:
        correlated = False  # The corners of clipped stars would pass for it.
    windows = np.stack([piece.light for piece in inspection.pieces]).astype(float)
    least = inspection.model.compression_noise
    sample = Sample(windows, sharpest, stack.shape, inspection.periodic, [], correlated, least)
    return inspection, sample


def _methods(
    stack: Stack,
    items: Sequence[Item],
    inspection: Inspection,
    sample: Sample,
    order: Order,
    asked: Asked,
    blur: FoundBlur,
) -> list[_Choice]:
    """The method, and behind the learned prior the one to take if that needs too much memory."""
    pictures = sampling.bundles(items, None if order.joint else order.hints.colour_position)
    planes = sampling.bundles(items, 0 if order.joint else None)
    if asked.method:
        method = asked.method
        if order.joint and (policy_of(method).joins_colour or not method.traits.takes_floor):
            raise InputError(
                f"{method.name} cannot solve exposures jointly. Use tv-hessian or sparse."
            )
        return [_Choice(method, pictures if policy_of(method).joins_colour else planes)]
    colours: Relation = "grey"
    if len(pictures[0]) == 3:
        colours = relation(sampling.trials(stack, inspection, pictures, sample.psf))
    method, why = method_for(inspection, sample, colours, not (order.joint or asked.nonnegative))
    groups = pictures if policy_of(method).joins_colour else planes
    usual = _Choice(method, groups, (f"method: {method.name} {why}",))
    if len(sample.shape) != 2 or order.joint or not isinstance(method, Variational):
        return [usual]
    against = photographs.reason_against(
        stack, inspection, sample, colours, order.hints, asked, blur.estimate is not None
    )
    passed_over = f"not learned: {against or 'its tiles do not fit in the memory'}"
    usual = usual._replace(reasons=(*usual.reasons, passed_over))
    return [usual] if against else [_Choice(LearnedMethod(), groups, (photographs.WHY,)), usual]


def _tiled(
    stack: Stack,
    sample: Sample,
    blur: FoundBlur,
    settings: Settings,
    planes: int,
    budget: float | None,
    equal: bool,
) -> tuple[Settings, list[Tile]]:
    """The tiles, and settings under which each takes the same steps."""
    method, size = settings.method, planes * stack.dtype.itemsize
    needed = bytes_needed(stack.shape, sample.psf.shape, settings, size)
    room = budget or (
        min(_COMFORTABLE, memory_limit() / 2) if method.traits.takes_floor else np.inf
    )
    tiles = [Tile(stack.whole, stack.whole)]
    # A budget may be shared with another channel, whose tiles this one then takes.
    psf = sample.psf if blur.parts is None else blur.parts.widest
    open_ended = not settings.iterations and is_resumable(method)
    may_tile = needed > (room / 2 if budget else room) and not sample.is_blank
    if may_tile and open_ended and settings.policy.reach(method, 1.0):
        settings = with_fixed_steps(sample, settings)
    if budget:
        tiles = layout(stack.shape, psf, settings, budget, size, equal)
        if blur.operator is not None:
            blur.operator.window(tiles[0].window)  # It may refuse to be cut.
        return settings, tiles
    if needed > room and (blur.operator is None or has_windows(blur.operator)):
        with contextlib.suppress(InputError):  # The PSF is too wide for tiles.
            return settings, layout(stack.shape, psf, settings, room, size, equal)
    if needed > 1.5 * memory_limit():
        raise TooLarge(
            f"This needs about {needed / 1e9:.0f}GB, and there are {memory_limit() / 1e9:.1f}GB. "
            "Work in tiles, with --memory 2GB (in Python, memory='2GB'), or take fewer steps."
        )
    return settings, tiles
