"""The blur of a whole frame: one PSF, one that spares a sharp part, or a grid of them."""

import contextlib
import itertools

import numpy as np

from jaxconv.calibration.blind import evidence, kernels, ranking, sharpness
from jaxconv.calibration.blind.choice import NO_BLUR, Choice, choose, defocus
from jaxconv.calibration.blind.pyramid import Pyramid, level_for
from jaxconv.calibration.blind.shake import DECIDED, Shake
from jaxconv.calibration.blind.turning import find_turn
from jaxconv.calibration.result import Estimate
from jaxconv.core.errors import InputError
from jaxconv.psf.varying import PsfGrid

# Of the picture, or of its middle. More is a subject, whose background is meant to be soft.
_MOST_SHARP = 0.65
_NODE_SIDE = 128  # The least samples a side from which a node's own PSF is found.


def from_photograph(
    planes: np.ndarray,
    usable: np.ndarray,
    kind: str,
    counts: tuple[int, ...] | None,
    whole: bool,
    stored: np.ndarray | None = None,
) -> Estimate:
    """`counts` asks for a grid. Only in a `whole` frame is a blur that varies looked for.

    `stored` has the planes before their tone curve was undone, if one was.
    """
    pyramid, encoded = Pyramid(planes, usable), None
    if stored is not None:
        with contextlib.suppress(InputError):  # In its stored values, noise may hide the edges.
            encoded = Pyramid(stored, usable)
    found, part, turn = choose(pyramid, kind, encoded), None, None
    if whole and kind == "auto":
        found, part = _sparing(pyramid, found)
    if whole and part is None and kind in ("auto", "shake") and found.kind != "disk":
        turn = find_turn(pyramid, None if found.kind == "sharp" else found.psf)
    if turn:
        doubt = "the camera seems to have turned, but the scene's lines may have bent its path"
        middle = turn.on_grid(pyramid.frame, (1, 1))[0, 0]
        is_doubtful = found.kind != "sharp" and bool(found.doubt)
        found = Choice(middle, "shake", {}, doubt * is_doubtful, found.candidates)
    estimate = _described(pyramid, found)
    if counts:
        if turn:
            nodes, how = turn.on_grid(pyramid.frame, counts), "from the turn of the camera"
        else:
            nodes, how = _by_nodes(planes, usable, kind, counts, found), "each found near its node"
        why = f"PSF: a grid of {counts[0]}×{counts[1]}, {how}"
        return estimate._replace(psf=nodes, reasons=(*estimate.reasons, why))
    if turn:
        nodes = turn.on_grid(pyramid.frame, None)
        why = (
            f"PSF: the camera also turned by {np.rad2deg(turn.span):.1f}°, so deblur takes a "
            f"grid, as --grid {nodes.shape[0]}x{nodes.shape[1]} does"
        )
        return estimate._replace(nodes=nodes, reasons=(*estimate.reasons, why))
    if part is not None:
        why = (
            f"PSF: {part.mean():.0%} of the picture is sharp already, and deblur leaves that alone"
        )
        sides = zip(pyramid.box, pyramid.frame, strict=True)
        part = np.pad(part, [(side.start, n - side.stop) for side, n in sides], "edge")
        return estimate._replace(sharp_part=part, reasons=(*estimate.reasons, why))
    return estimate


def _sparing(pyramid: Pyramid, found: Choice) -> tuple[Choice, np.ndarray | None]:
    """The PSF, and the part that it does not blur. A sharp part can hide a defocused one."""
    if found.kind == "shake":  # That moves the whole frame.
        return found, None
    blur = defocus(pyramid.within(sharpness.soft_part(pyramid))) if found.kind == "sharp" else found
    if blur.kind == "sharp" or (part := sharpness.sharp_part(pyramid, blur.psf)) is None:
        return found, None
    middle = part[tuple(slice(n // 4, -n // 4) for n in part.shape)]
    if max(part.mean(), middle.mean()) > _MOST_SHARP:
        return NO_BLUR, None
    blur = defocus(pyramid.within(~part))
    return blur, None if blur.kind == "sharp" else part


def _by_nodes(
    planes: np.ndarray, usable: np.ndarray, kind: str, counts: tuple[int, ...], common: Choice
) -> np.ndarray:
    """At each node the PSF of its surroundings, unless the common one explains them as well."""
    sides = []
    for n, count in zip(usable.shape, counts, strict=True):
        side = min(max(n // count, _NODE_SIDE, 5 * kernels.extent(common.psf)), n)
        starts = (np.linspace(0, n - 1, count) - side / 2).clip(0, n - side).astype(int)
        sides.append([slice(start, start + side) for start in starts])
    psfs = []
    for rows, columns in itertools.product(*sides):
        try:
            near = Pyramid(planes[:, rows, columns], usable[rows, columns])
        except InputError:  # It is flat or masked, so any PSF will do.
            psfs.append(common.psf)
            continue
        own = choose(near, kind).psf
        shared_cost, own_cost = ranking.costs(near, [Shake(common.psf, 0), Shake(own, 0)])
        psfs.append(own if own_cost < shared_cost else common.psf)
    return PsfGrid.of(psfs, counts).nodes


def _described(pyramid: Pyramid, found: Choice) -> Estimate:
    if found.kind == "sharp":
        why = "PSF: none, as no blur explains the picture better"
        return Estimate(found.psf, "sharp", {}, 0.0, (why,), *found[3:])
    why = f"free-form shake over {kernels.extent(found.psf)} pixels, estimated from the picture"
    if found.kind != "shake":
        why = f"{found.candidates[0].text}, the model that explains the picture best"
    level = level_for(kernels.extent(found.psf), DECIDED)
    psf = Shake(found.psf, 0).at(level)
    view = pyramid.view(level, kernels.extent(psf))
    residual = evidence.residual(view, psf) * view.unit * pyramid.scale / pyramid.rms
    return Estimate(found.psf, found.kind, found.parameters, residual, (f"PSF: {why}",), *found[3:])
