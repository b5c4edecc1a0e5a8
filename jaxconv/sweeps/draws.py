"""A draw of the noise: its kind, its level and its seed, and the data that it gives."""

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from jaxconv.sweeps.axes import Axis, Value
from jaxconv.sweeps.simulation import add_noise, count_photons, random_generator

MEASURED = "measured"  # The kind of a pair's own noise.
RELATIVE = "noise"  # The level that a draw has unless it names another.
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Draw(NamedTuple):
    noise_kind: str
    key: str = RELATIVE  # Which of `LEVELS` gives the amount.
    amount: float = 0.0
    seed: int = 0

    @property
    def level(self) -> "Draw":
        return self._replace(seed=0)

    def settings(self) -> dict[str, Value]:
        amounts = {key: level.default for key, level in LEVELS.items()} | {self.key: self.amount}
        return {"noise_kind": self.noise_kind, **amounts, "seed": self.seed}


def _added(blurred: np.ndarray, truth: np.ndarray, draw: Draw) -> np.ndarray:
    relative = draw.amount if draw.key == RELATIVE else 0.0
    return add_noise(blurred, relative, draw.seed, draw.noise_kind, stated_std(blurred, draw))


def _photons(blurred: np.ndarray, truth: np.ndarray, draw: Draw) -> np.ndarray:
    return count_photons(blurred, draw.amount / (abs(truth).max() or 1), draw.seed, draw.key)


def _impulses(blurred: np.ndarray, truth: np.ndarray, draw: Draw) -> np.ndarray:
    low, high = (0, 1) if truth.min() >= 0 and truth.max() <= 1 else (truth.min(), truth.max())
    lot = random_generator(draw.seed).random(blurred.shape)
    return np.where(lot < draw.amount, np.where(lot < draw.amount / 2, low, high), blurred)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Level(Axis):
    """A way to state how much noise there is. Its default stands for none."""

    default: float = 0.0
    logarithmic: bool = True
    own_kind: str = ""  # The kind of noise, if `noise_kind` does not choose it.
    std: Callable[[np.ndarray, float], float] | None = None  # σ, from the data and the amount.
    apply: Callable[[np.ndarray, np.ndarray, Draw], np.ndarray] = _added


LEVELS = {
    level.key: level
    for level in (
        Level(
            key=RELATIVE,
            type=NotNegative,
            name=lambda share: f"{100 * share:g}% noise" if share else "no added noise",
            note=lambda _: "A percentage is the norm of the noise over that of the data.",
            title="relative noise level",
        ),
        Level(
            key="noise_std",
            type=NotNegative,
            name="noise σ = {:.4g}".format,
            note=lambda _: "The standard deviation σ is in the scene's units.",
            title="noise σ",
            std=lambda blurred, sigma: sigma,
        ),
        Level(
            key="bsnr",
            type=Annotated[float, Field(ge=-300, le=300)],
            default=math.inf,
            name="BSNR {:g} dB".format,
            note=lambda _: "The BSNR is the variance of the noiseless data over that of the noise.",
            title="BSNR, dB",
            logarithmic=False,
            std=lambda blurred, decibels: float(blurred.std()) * 10 ** (-decibels / 20),
        ),
        Level(
            key="peak",
            type=Annotated[float, Field(gt=0, allow_inf_nan=False)],
            name="peak of {:g} photons".format,
            note=lambda _: "The peak is the count at the sharp scene's brightest sample.",
            title="photons at the peak",
            own_kind="poisson",
            apply=_photons,
        ),
        Level(
            key="impulse",
            type=Annotated[float, Field(gt=0, le=1)],
            name=lambda share: f"{100 * share:g}% impulses",
            note=lambda _: "An impulse replaces a sample by the least or the greatest value.",
            title="share of impulses",
            own_kind="impulse",
            apply=_impulses,
        ),
    )
}


def noise_levels(kinds: list[str], amounts: list[tuple[str, float]]) -> list[Draw]:
    """Each kind at each amount. No noise is one level, whichever key states it."""
    found = (
        Draw(kind)
        if amount == LEVELS[key].default
        else Draw(LEVELS[key].own_kind or kind, key, amount)
        for kind in kinds
        for key, amount in amounts
    )
    return list(dict.fromkeys(found))


def stated_std(blurred: np.ndarray, draw: Draw) -> float:
    """σ, if the draw's level states one. Else 0."""
    std = LEVELS[draw.key].std
    return std(blurred, draw.amount) if std else 0.0


def noisy(blurred: np.ndarray, truth: np.ndarray, draw: Draw) -> np.ndarray:
    """The data, in the scene's units."""
    return blurred if draw.noise_kind == MEASURED else LEVELS[draw.key].apply(blurred, truth, draw)
