"""Which code computed a point. It is part of the point's key, beside the settings.

A method's name can come to mean something else in two ways: its plugin is edited, or a release
changes it. Either gives its points new keys, so old ones are never taken for new ones, and nothing
is overwritten. What has not changed since a folder was started adds nothing to a key.

Points of a plugin's earlier text are computed again. Those of an earlier release are results that
someone may have published, so they stand, with a remark, until `--recompute` replaces them.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from jaxconv.sweeps.axes import AUTO
from jaxconv.sweeps.cases import Case
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.scenarios import Scenario

_MINIMISING = ("tv", "tv-hessian", "colour", "fista", "framelet", "tgv", "lplq")


class Change(NamedTuple):
    text: str  # It ends the sentence "These points were computed before …".
    applies: Callable[[Case, Scenario], bool]


def _started_dark(case: Case, scenario: Scenario) -> bool:
    """A plugin's method may call any of these."""
    starts_from_zero = ("cgls", "landweber", "hybrid_lsqr", "iterated_tikhonov", "fista")
    is_one = case.method in starts_from_zero or ":" in case.method
    is_one |= case.method == "gmres" and "preconditioner" in case.options
    return is_one and scenario.has_margins(case.boundary)


def _is_faint_or_thin(case: Case, scenario: Scenario) -> bool:
    sides = scenario.shape[scenario.colour :]
    return min(sides) < 7 <= max(sides) or 0 < scenario.brightest < 1 / 255


# A stored point holds how many of the changes that apply to it had been made. So add new ones at
# the end, and never widen or narrow one that has been released.
CHANGES = [
    Change(
        "jaxconv 0.3.0 read this scene as a viewer shows it",
        lambda case, scenario: scenario.converted,
    ),
    Change("jaxconv 0.3.0 changed the PSNR and SSIM of faint or thin scenes", _is_faint_or_thin),
    Change("jaxconv 0.3.0 changed where iterations start in the margins", _started_dark),
    Change(
        "jaxconv 0.3.0 changed when linear solves stop",
        lambda case, scenario: case.basis == "krylov" or case.method == "hqs",
    ),
    Change(
        "jaxconv 0.3.0 changed how GCV and UPRE find the trace",
        lambda case, scenario: (
            case.method == "tikhonov"
            and case.rule in ("gcv", "upre")
            and scenario.has_margins(case.boundary)
        ),
    ),
    Change(
        "jaxconv 0.3.0 changed how methods approach their minimum, and when they stop",
        lambda case, scenario: case.method in _MINIMISING,
    ),
    Change(
        "jaxconv 0.3.0 changed the gain and the read noise that sparse assumes",
        lambda case, scenario: case.method == "sparse" and "gain=" not in case.options,
    ),
    Change("jaxconv 0.3.0 changed how deblur chooses", lambda case, scenario: case.method == AUTO),
]


class Definition(NamedTuple):
    edits: str = ""  # The hashes of those of its plugins that have been edited.
    changes: tuple[str, ...] = ()  # The texts of those that apply to it.


class Definitions(NamedTuple):
    plugins: Plugins
    first: Mapping[str, str]  # The hash that each plugin and metric had when the folder met it.

    def _is_edited(self, stem: str) -> bool:
        digest = self.plugins.hashes[stem]
        return self.first.get(stem, digest) != digest

    def edits(self, settings: Iterable[str]) -> str:
        """Of the plugins that these settings name: alone, in a list or as an option's value."""
        text = "\n".join(settings)
        return " ".join(
            digest
            for stem, digest in sorted(self.plugins.hashes.items())
            if self._is_edited(stem) and re.search(rf'(^|[,"]){re.escape(stem)}:', text, re.M)
        )

    def of_point(self, case: Case, scenario: Scenario) -> Definition:
        changes = tuple(change.text for change in CHANGES if change.applies(case, scenario))
        return Definition(self.edits([*case, scenario.made_by]), changes)

    def column_key(self, name: str) -> str:
        """A metric that changes needs every solve again, so only its own lines of a file count."""
        if not self.edits([name]) or (own := self.plugins.own_hash(name)) == self.first.get(name):
            return name
        return f"{name} {own}"

    def noted(self, metrics: Iterable[str]) -> dict[str, str]:
        """`first`, with the plugins and the metrics that are new to the folder."""
        unedited = (name for name in metrics if ":" in name and not self.edits([name]))
        own = {name: self.plugins.own_hash(name) for name in unedited}
        return self.plugins.hashes | own | dict(self.first)
