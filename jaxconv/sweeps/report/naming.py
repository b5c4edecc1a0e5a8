"""Short names for the tables and the figures. They say only what tells things apart."""

from collections.abc import Iterable, Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

from jaxconv.files import samples
from jaxconv.sweeps.axes import AUTO, CHOICES, SHARED_OPTIONS
from jaxconv.sweeps.cases import Case
from jaxconv.sweeps.draws import LEVELS, MEASURED, RELATIVE, Draw
from jaxconv.sweeps.imaging import IMAGING
from jaxconv.sweeps.report.curves import Condition
from jaxconv.sweeps.schema import TRUE_PSF
from jaxconv.sweeps.solvers import FIXED
from jaxconv.sweeps.sources import BUILTIN, has_suffix
from jaxconv.sweeps.store.outline import Metric, Outline, Problem

SYMBOLS = {"lam": "λ", "threshold": "threshold", "iterations": "iterations"}
MEAN = "mean"


class Word(NamedTuple):
    """The value that one axis has."""

    value: object
    text: str
    goes_without_saying: bool = False


def scene_of(problem: Problem) -> str:
    """Measured pairs share one condition, so here their PSFs tell them apart."""
    own_psf = problem.measured and problem.psf_name != problem.name
    return f"{problem.name}, {problem.psf_name}" if own_psf else problem.name


def _shortened(labels: Iterable[str]) -> dict[str, str]:
    """Without prefixes, folders and extensions, unless two would then be the same."""

    def short(label: str) -> str:
        if has_suffix(label) and ", " not in label:
            return PurePosixPath(label).stem
        return label.removeprefix(BUILTIN).removeprefix(samples.PREFIX) or label

    found = {label: short(label) for label in labels}
    return found if len(set(found.values())) == len(found) else {label: label for label in found}


def _level_name(level: Draw) -> str:
    if level.noise_kind == MEASURED:
        return MEASURED
    name = LEVELS[level.key].name(level.amount)
    if level.noise_kind != "poisson" or LEVELS[level.key].own_kind or not level.amount:
        return name
    return name.replace("noise", "Poisson noise") if "noise" in name else f"Poisson {name}"


def joined(*parts: str) -> str:
    return ", ".join(dict.fromkeys(filter(None, parts)))


def listing(items: Iterable[str]) -> str:
    *others, last = [*items] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def spoken(words: Iterable[Word]) -> str:
    return joined(*(word.text for word in words if not word.goes_without_saying))


class Names:
    """The names of one study's scenes, conditions, cases and metrics, with the user's labels."""

    def __init__(self, outline: Outline, labels: Mapping[str, str]) -> None:
        self._labels = labels
        self.offered: dict[str, None] = {}  # Each name for which a label has been looked up.
        problems = [problem for problem in outline.problems if not problem.tuning]
        self._scenes = _shortened(map(scene_of, problems))
        self._psfs = _shortened(name for p in problems for name in (p.psf_name, p.restoring_name))
        self._imagings = {problem.imaging for problem in problems}
        cases = [series.asked for p in problems for group in p.groups for series in group]
        boundaries = {case.boundary for case in cases} - {"", AUTO}
        # The one that all methods have, where it is then left out of their names.
        self.boundary = boundaries.pop() if len(boundaries) == 1 else ""
        self._varying = [
            key for key in SHARED_OPTIONS if len({getattr(case, key) for case in cases} - {""}) > 1
        ]

    def label(self, name: str, usual: str | None = None) -> str:
        """The user's label for a name or for its usual form, and else that form."""
        usual = name if usual is None else usual
        self.offered |= dict.fromkeys((name, usual))
        return self._labels.get(name, self._labels.get(usual, usual))

    def scene(self, problem: Problem) -> str:
        return self.label(scene_of(problem), self._scenes[scene_of(problem)])

    def psf(self, label: str) -> str:
        return self.label(label, self._psfs.get(label))

    def level(self, level: Draw) -> str:
        return self.label(_level_name(level))

    def metric(self, metric: Metric) -> str:
        return self.label(metric.name, metric.title)

    def in_prose(self, metrics: Iterable[Metric]) -> str:
        """As the first words of a caption."""
        text = listing(self.metric(metric).replace(", dB", " in dB") for metric in metrics)
        return text if ":" in text.partition(" ")[0] else text[:1].upper() + text[1:]

    def words(self, condition: Condition) -> dict[str, Word]:
        """By the key of each axis. One key stands for all the ways to give the noise."""
        psf, restoring, imaging, level = condition
        found = {"psf": Word(psf, self.psf(psf))}
        for key, value in imaging._asdict().items():
            # One that all problems share is left to the caption, unless it is an unusual number.
            is_usual = {getattr(other, key) for other in self._imagings} == {value}
            is_usual &= isinstance(value, str) or value == IMAGING[key].default
            found[key] = Word(value, self.label(IMAGING[key].name(value)), is_usual)
        told = f"restoring PSF {self.psf(restoring)}"
        found["restoring_psf"] = Word(restoring, told, restoring == TRUE_PSF)
        return found | {RELATIVE: Word(level, self.level(level))}

    def blur(self, condition: Condition) -> str:
        """All of a condition but its noise."""
        return spoken(word for key, word in self.words(condition).items() if key != RELATIVE)

    def _settings(self, case: Case) -> list[str]:
        chosen = {key: getattr(case, key) for key in CHOICES}
        told = [v for k, v in chosen.items() if k in self._varying or v != CHOICES[k].default]
        edges = "" if case.boundary in (self.boundary, AUTO) else case.boundary
        return [word for word in (case.method, edges, *told, case.options) if word]

    def case(self, case: Case) -> str:
        """The method, with each setting that tells it from others or is not the default."""
        words, rule = self._settings(case), "" if case.rule in (FIXED, AUTO) else case.rule
        plain = " ".join(words)
        name = " ".join(filter(None, map(self.label, words)))
        name = self.label(plain, name) if words[1:] else name
        return self.label(f"{plain}, {rule}", joined(name, self.label(rule))) if rule else name
