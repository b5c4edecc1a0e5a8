"""The PSFs that a file, a model or a name gives for some data."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.calibration.estimating import KINDS, Estimator
from jaxconv.core.errors import InputError
from jaxconv.files.dataset import Dataset
from jaxconv.files.metadata import Channel
from jaxconv.psf.centring import exact_offset, moved
from jaxconv.psf.names import FILTERS, as_psf, build, is_named, model_name, parse
from jaxconv.psf.optics import MICROSCOPES
from jaxconv.psf.preparing import moving_notice, unwrapped, without_blanks
from jaxconv.psf.varying import PsfGrid
from jaxconv.restore.datasets.channels import Unblurred, count_along, in_data_order
from jaxconv.restore.datasets.psf_files import Reading, from_file
from jaxconv.restore.datasets.psf_optics import Setup, completed, model_of, optical_psf, required
from jaxconv.restore.datasets.psf_spacing import known_spacing, spatial_letters, spatial_shape

Grid = tuple[int, ...] | None  # How many PSFs are asked for along each axis.
_NO_PSF = "none"  # For a channel that is to pass through.


class Found(NamedTuple):
    """One PSF or one for each channel, and lines on how they were made."""

    psfs: list[Any]  # Arrays, grids or estimators. None lets a channel pass through.
    reasons: list[str]


def is_psf_file(text: str) -> bool:
    return (
        text.upper() not in FILTERS
        and not text.startswith("sample:")
        and (os.path.isfile(text) or not is_named(text))
    )


def resolve(psf: Any, shape: Sequence[int]) -> Any:
    """The `psf` argument of `deblur` as an array or an estimator, for data with no colour axis."""
    if isinstance(psf, Estimator | PsfGrid):
        return psf
    if isinstance(psf, str) and (kind := psf.strip().lower()) in KINDS:
        return _estimator(kind, len(shape))
    psf = without_blanks(psf) if isinstance(psf, np.ndarray) else psf
    return as_psf(psf, min(len(shape), 2), tuple(shape))


def _estimator(kind: str, rank: int, grid: Grid = None) -> Estimator:
    """Only beads are looked for in a volume. Otherwise it is a stack of pictures."""
    across = grid * 2 if grid and len(grid) == 1 else grid  # One count serves rows and columns.
    return Estimator(kind, min(rank, 3 if kind == "beads" else 2), across)


def psfs_for(texts: Sequence[str], target: Dataset, reading: Reading, grid: Grid = None) -> Found:
    """What each --psf gives, in order. As many texts as channels are one for each channel."""
    channels, own = target.channels, len(texts) == len(target.channels) > 1
    psfs, reasons = [], []
    for k, text in enumerate(texts):
        found = find_psfs(text, target, reading, grid, k if own else None)
        psfs += found.psfs
        reasons += found.reasons
    if len(texts) == 1 and len(psfs) == 1 and (lit := _transmitted(target)):
        psfs *= len(channels)
        for k in lit:
            _notify_of_passing(channels[k], k)
            psfs[k] = None
    ranks = [psf.ndim for psf in psfs if psf is not None]
    if not ranks:
        raise InputError("No channel has a PSF, so there is nothing to restore. Give one a --psf.")
    return Found([Unblurred(ranks[0]) if psf is None else psf for psf in psfs], reasons)


def _transmitted(target: Dataset) -> list[int]:
    """The channels of transmitted light, if there are others."""
    lit = [k for k, channel in enumerate(target.channels) if channel.is_transmitted]
    return lit if len(lit) < len(target.channels) else []


def _notify_of_passing(channel: Channel, number: int) -> None:
    why = "shows transmitted light" if channel.is_transmitted else "has no emission wavelength"
    warnings.warn(
        f"Channel {f'{number} {channel.name}'.strip()} {why}, so it passes through unchanged. To "
        "restore it, repeat --psf for each channel, and give it a wavelength or a PSF of its own.",
        stacklevel=3,
    )


def find_psfs(
    text: str, target: Dataset, reading: Reading, grid: Grid = None, channel: int | None = None
) -> Found:
    """The PSFs of one text, or an estimator if it asks for the PSF to be found in the data.

    A text that was given for one `channel` gives only that channel's optics.
    """
    kind, labelled = text.strip().lower(), target.with_colour_guess()
    is_file = is_psf_file(text)
    if kind == _NO_PSF and not is_file:
        return Found([None], [])
    if model_name(text) in MICROSCOPES and not is_file:
        return _from_optics(text, labelled, grid, channel)
    if is_file or kind not in KINDS:
        if grid:
            raise InputError(
                f"--grid asks for PSFs to be found, in the data or from the optics, but {text} is "
                "given. Leave out --grid: a file that holds a grid is used as one."
            )
        return _from_file(text, target, reading) if is_file else _from_model(text, target)
    if kind == "auto" and (found := _from_optics(None, labelled, grid, channel)).psfs:
        return found
    rank = len(spatial_letters(labelled))
    if kind == "auto" and rank > 2:
        raise InputError(
            "A volume's blur cannot be estimated from its edges. Give --psf widefield or --psf "
            "confocal for its optics, or --psf beads. If its planes are pictures, pass --axes TYX."
        )
    return Found([_estimator(kind, rank, grid)], [])


def read_psfs(
    text: str, target: Dataset, bead: bool = False, decimal: str | None = None
) -> list[np.ndarray]:
    """The PSF that a file, model or name gives for this data, or one for each channel."""
    if is_psf_file(text):
        psfs: list[Any] = from_file(text, target, Reading(bead, decimal))
    elif model_name(text) in MICROSCOPES:
        psfs = _from_optics(text, target.with_colour_guess(), None, None).psfs
    else:
        psfs = _from_model(text, target).psfs
    if any(isinstance(psf, PsfGrid) for psf in psfs):
        raise InputError(f"{text} is a grid of PSFs, which only deblur takes. Give one PSF.")
    rank = next(psf.ndim for psf in psfs if psf is not None)
    return [np.ones((1,) * rank) if psf is None else psf for psf in psfs]


def _from_file(text: str, target: Dataset, reading: Reading) -> Found:
    """Among a file's PSFs for several channels, one of a single sample lets its channel pass."""
    psfs, found, reasons = from_file(text, target, reading), [], []
    for psf in psfs:
        listed = psf.listed if isinstance(psf, PsfGrid) else psf[None]
        middle = listed[(slice(None), *(n // 2 for n in listed.shape[1:]))]
        is_single = np.count_nonzero(listed) == np.count_nonzero(middle) == len(listed)
        if reading.adapt and np.isrealobj(listed) and np.isfinite(listed).all():
            psf, offset = _centred(psf)
            reasons += [f"PSF: it {moving_notice(offset)}"] if offset.any() else []
        found.append(None if is_single and len(psfs) == count_along(target, "C") > 1 else psf)
    return Found(found, reasons)


def _centred(psf: np.ndarray | PsfGrid) -> tuple[np.ndarray | PsfGrid, np.ndarray]:
    """And its former offset. A grid's PSFs move together: their differences are a distortion."""
    if not isinstance(psf, PsfGrid):
        psf = unwrapped(psf.astype(float)) if psf.any() else psf
        return moved(psf, offset) if (offset := exact_offset(psf)).any() else psf, offset
    if (offset := exact_offset(psf.listed.mean(0))).any():
        psf = PsfGrid.of([moved(node, offset) for node in psf.listed], psf.counts)
    return psf, offset


def _from_model(text: str, target: Dataset) -> Found:
    rank = min(len(spatial_letters(target)), 2)
    if ":" not in text:
        return Found([np.asarray(as_psf(text, rank))], [])
    name, given = parse(text)
    target = target.with_colour_guess()
    spacing, reasons = known_spacing(target), []
    psf = np.asarray(as_psf(build(name, given, rank, spatial_shape(target), spacing)))
    if spacing and any(v.unit not in ("", "px") for key, v in given.items() if key != "angle"):
        steps = " × ".join(f"{step:.4g}" for step in spacing.values) + spacing.unit
        reasons.append(f"PSF: widths converted to samples, which are {steps} apart")
    if name == "rotation":
        return Found([PsfGrid(psf)], reasons)
    # Models are made as (z, y, x), but MATLAB stores a volume as (y, x, z).
    return Found([in_data_order(psf, "ZYX", target) if psf.ndim == 3 else psf], reasons)


def _from_optics(text: str | None, target: Dataset, grid: Grid, only: int | None) -> Found:
    """With no text each channel's mode picks its model, and nothing is found if one has none."""
    name, given = parse(text) if text else (None, {})
    channels, lit = target.channels or (Channel(),), _transmitted(target)
    setups: dict[str, Setup | None] = {}
    for k, channel in enumerate(channels):
        if only not in (None, k):
            continue
        label, model = f" of channel {k}", name or (None if k in lit else model_of(target, channel))
        if model is None and k not in lit:
            return Found([], [])
        lacks = model and "wavelength" in required(model) and "wavelength" not in given
        dark = lacks and not (channel.emission or channel.excitation)
        chosen = only is not None and "wavelength" in given
        if not model or (k in lit and not chosen) or (dark and any(c.emission for c in channels)):
            _notify_of_passing(channel, k)
            setups[label] = None
        elif lacks and (scan := _scanned(target, channel)):
            for step, wavelength in enumerate(scan):
                setups[f" of wavelength {step}"] = completed(
                    model, given, target, channel, wavelength
                )
        else:
            setups[label] = completed(model, given, target, channel)
    first, *others = setups.values()
    if only is None and all(setup == first for setup in others):
        setups = {"": first}
    made = {label: setup and optical_psf(setup, target, grid) for label, setup in setups.items()}
    return Found(
        [pair and pair[0] for pair in made.values()],
        [f"PSF{label}: {pair[1]}" for label, pair in made.items() if pair],
    )


def _scanned(target: Dataset, channel: Channel) -> tuple[float, ...]:
    """The wavelengths of a scan, if each can have its own PSF."""
    count = count_along(target, "E")
    alone = all(count_along(target, letter) == 1 for letter in "CST")
    if count > 1 and alone and len(target.wavelengths) == count:
        return target.wavelengths
    if count > 1 and channel.emission:
        warnings.warn(
            f"All {count} steps of the scan get the PSF of one wavelength, "
            f"{1e3 * channel.emission:.0f} nm. Restore them apart to give each its own.",
            stacklevel=3,
        )
    return ()
