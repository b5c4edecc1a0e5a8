"""Solves of the corpus's recordings, and what each of the critic's networks learns from them."""

import dataclasses
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxconv as jc
from experiments.corpus import blind, psfs
from experiments.corpus.chance import pick
from experiments.corpus.recordings import Recording, draw
from experiments.critic.fitting import Example
from experiments.critic.quick import quick_solve
from jaxconv.calibration.estimating import Estimator
from jaxconv.calibration.result import Estimate
from jaxconv.core.host import convolved
from jaxconv.restore.critic import frequencies, places, verdict
from jaxconv.restore.critic.proposal import Origin, Proposal

# The critic never sees these kinds of flaw, so that they show how it fares on new ones.
HELD_OUT = "psf_stretched", "psf_without_wings", "ghost", "speckle", "seams", "demosaiced"
# How often a solve is drawn, beside a quick one. More for sound ones makes the critic bolder.
_OF_DEBLUR, _IF_SOUND = 2.5, 1.6
_PLACES = {1: (96,), 2: (16, 16), 3: (5, 12, 12)}  # Grids are cut or mirrored to these.


class Solve(NamedTuple):
    proposal: Proposal
    miss: np.ndarray  # The truth less the data, in the proposal's unit.
    importance: float


@dataclasses.dataclass(frozen=True)
class _Found(Estimator):
    """Hands `deblur` an earlier search's PSF, as if it had just been estimated."""

    found: Any = None

    def __call__(self, *_: Any) -> Estimate:
        return self.found


def as_read(recording: Recording) -> Any:
    """A JPEG goes through its file, which says more than its samples do."""
    if recording.jpeg is None:
        return recording.observed
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "picture.jpg").write_bytes(recording.jpeg)
        return jc.files.read(path)


def solve_of(
    recording: Recording, x: np.ndarray, blurred: np.ndarray, origin: Origin, importance: float
) -> Solve:
    observed, psf = recording.observed, recording.psf
    arrays = np.broadcast_arrays(observed, x, blurred, recording.truth, recording.scored)
    b, x, blurred, truth, scored = (
        np.moveaxis(np.float64(a), -1, 0) if a.ndim > psf.ndim else np.float64(a)[None]
        for a in arrays
    )
    if observed.dtype == np.uint8:
        x = np.where(b >= 250, np.minimum(x, 255), x)
    elif (masked := blurred == b).any():
        predicted = convolved(x, psf, "symmetric")
        b, blurred = (np.where(masked, predicted, array) for array in (b, blurred))
    proposal = Proposal.of(b, x, blurred, psf, origin)
    # Where nothing is scored, half of the change is as good as all of it or none.
    miss = np.where(scored, (truth - b) / proposal.unit, proposal.change / 2)
    return Solve(proposal, np.float32(miss), importance)


def _recording(
    seed: Sequence[int], folders: Sequence[Path], searches: Sequence[blind.Search]
) -> tuple[Recording, blind.Search | None]:
    rng = np.random.default_rng([*seed, 0])
    if rng.random() < 0.1:
        is_wide = rng.random() < 0.25
        found = blind.wide_search(rng) if is_wide else searches[rng.integers(len(searches))]
        return blind.with_estimate(seed, folders, found), found
    return draw(seed, folders, never=HELD_OUT), None


def by_deblur(seed: int, folders: Sequence[Path], searches: Sequence[blind.Search]) -> Solve:
    """With no options, or with one of those that users and candidates give."""
    rng, (recording, found) = (
        np.random.default_rng([seed, 3]),
        _recording([4, seed], folders, searches),
    )
    options, psf = {}, recording.psf
    if found:
        psf = _Found("auto", 2, found=Estimate(psf, found.kind, {}, 0.0, ()))
    elif "psf_too_wide" in recording.flaws and rng.random() < 0.4:
        psf = psfs.warped(psf, rng.uniform(0.6, 0.85))
    elif recording.observed.dtype == np.uint8 and rng.random() < 0.3:
        options = {"tone": pick(rng, {"srgb": 1, "off": 1})}
    elif len(psf) in (17, 65) and rng.random() < 0.15:
        options = {
            "method": pick(rng, {"tv-hessian": 3, "tikhonov": 2, "richardson_lucy": 1, "cgls": 1})
        }
    with warnings.catch_warnings(action="ignore"):
        result = jc.deblur(as_read(recording), psf, critic=False, **options)
    origin = Origin(bool(found), result.findings.get("tone", "off") != "off")
    importance = _OF_DEBLUR * (1 if recording.flaws else _IF_SOUND)
    blurred = recording.observed - np.float64(result.residual)
    return solve_of(recording._replace(psf=result.psf), result.image, blurred, origin, importance)


def by_quick_solve(seed: int, folders: Sequence[Path], searches: Sequence[blind.Search]) -> Solve:
    rng, (recording, found) = (
        np.random.default_rng([seed, 5]),
        _recording([6, seed], folders, searches),
    )
    chance = (0.8 if recording.subject == "camera" else 0.35) * (
        recording.observed.dtype == np.uint8
    )
    srgb = bool(rng.random() < chance)
    return solve_of(recording, *quick_solve(rng, recording, srgb), Origin(bool(found), srgb), 1.0)


def by_frequency(solve: Solve) -> Example:
    proposal, error = solve.proposal, float((solve.miss**2).sum()) + 1e-20
    spectra = frequencies.spectra([proposal])
    products = frequencies.transformed(proposal.change) * frequencies.transformed(solve.miss)
    sums = spectra.energy, frequencies.cell_sums(products.sum(0))
    return Example(
        np.float16(spectra.features), *(np.float32(s / error) for s in sums), solve.importance
    )


def by_place(solve: Solve, parameters: dict[str, np.ndarray]) -> Example | None:
    """What the network by frequency, with these parameters, leaves to judge. None if nothing."""
    proposal, cell = solve.proposal, places.cell_shape(solve.proposal)
    found = verdict.from_spectra(frequencies.spectra([proposal]), proposal.unit, parameters)
    if found.keeps_nothing:
        return None
    kept = frequencies.filtered(proposal.change, found.weights)
    products = kept * kept, kept * solve.miss, solve.miss**2
    means = [places.cell_means(product.sum(0), cell)[..., None] for product in products]
    cells = np.concatenate([verdict.place_features(proposal, found, kept), *means], -1)
    grid = _PLACES[proposal.psf.ndim]
    widths = [(0, max(n - m, 0)) for n, m in zip(grid, cells.shape, strict=False)]
    cells = np.pad(cells, [*widths, (0, 0)], "symmetric")[tuple(map(slice, grid))]
    energy, help, error = np.moveaxis(cells[..., -3:], -1, 0)
    error = error.sum() + 1e-20
    importance = solve.importance * (2 if solve.importance > _OF_DEBLUR else 1)  # If it is sound.
    return Example(np.float16(cells[..., :-3]), energy / error, help / error, importance)
