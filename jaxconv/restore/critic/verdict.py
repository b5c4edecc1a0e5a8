"""The critic's verdict on a solve, and the result that follows from it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxconv.restore.critic import frequencies, network, places
from jaxconv.restore.critic.proposal import TINY, Proposal
from jaxconv.restore.recording.windows import window_slices

# Of large data, so much is judged by frequency. More costs time, and adds little.
_WINDOWS, _WINDOW_SAMPLES = 4, 2**16


class Verdict(NamedTuple):
    """By frequency. One verdict can serve all the tiles of a restoration."""

    weights: np.ndarray  # At the nodes of `frequencies`.
    gain: float  # What it expects the result to gain over the data, in dB.
    held_back: float  # The share of the change that the weights drop, in the 2-norm.
    kept: float  # The energy of what they keep, by which the squared error should fall.
    slope: float  # As in `Spectra`, in the proposal's unit.
    unit: float

    @property
    def keeps_nothing(self) -> bool:
        return self.held_back == 1


def from_spectra(
    spectra: frequencies.Spectra, unit: float, parameters: Mapping[str, np.ndarray]
) -> Verdict:
    shares = spectra.energy / (spectra.energy.sum() + TINY)
    weights, whole = network.run(parameters, spectra.features, shares)
    assert whole is not None
    gain, odds = map(float, whole)
    if odds < 0:  # The risk of harm outweighs the chance of a gain.
        return Verdict(np.zeros_like(weights), 0.0, 1.0, 0.0, spectra.slope, unit)
    weights = weights.clip(0, 1)
    held_back = float((shares * (1 - weights) ** 2).sum() ** 0.5)
    kept = float((spectra.energy * weights**2).sum())
    return Verdict(weights, gain, held_back, kept, spectra.slope, unit)


def judge(proposal: Proposal) -> Verdict:
    taps = [2 * n for n in proposal.psf.shape]
    windows = window_slices(proposal.data.shape[1:], taps, _WINDOWS, _WINDOW_SAMPLES)
    spectra = frequencies.spectra([proposal.cut(window) for window in windows])
    return from_spectra(spectra, proposal.unit, network.trained("frequency"))


def place_features(proposal: Proposal, verdict: Verdict, kept: np.ndarray) -> np.ndarray:
    slope = verdict.slope * (verdict.unit / proposal.unit) ** 2
    return places.features(proposal, kept, slope, [verdict.gain, verdict.held_back])


class Blend(NamedTuple):
    """The weights by frequency and by place. Once they are fixed, the critic is a linear map."""

    by_frequency: np.ndarray
    by_place: np.ndarray  # One for each sample.

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """What is kept of a change."""
        planes = change.reshape(-1, *self.by_place.shape)
        kept = self.by_place * frequencies.filtered(planes, self.by_frequency)
        return kept.reshape(change.shape)


def blend_for(proposal: Proposal, verdict: Verdict) -> tuple[Blend, np.ndarray]:
    """The blend, and what it keeps of the proposal's change."""
    filtered = frequencies.filtered(proposal.change, verdict.weights)
    weights, _ = network.run(network.trained("place"), place_features(proposal, verdict, filtered))
    cell = places.cell_shape(proposal)
    by_place = places.at_samples(weights.clip(0, 1), cell, proposal.data.shape[1:])
    return Blend(verdict.weights, by_place), by_place * filtered
