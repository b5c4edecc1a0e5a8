"""Read the scenes, PSFs and pairs that a config names, and combine them into scenarios."""

import dataclasses
import functools
import hashlib
import itertools
import json
import os
from collections.abc import Iterator

import numpy as np

from jaxconv.calibration.estimating import KINDS
from jaxconv.core.arrays import Shape, check_finite, check_real
from jaxconv.core.devices import is_wide
from jaxconv.core.errors import InputError
from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import read
from jaxconv.operators.convolution import Convolution
from jaxconv.psf.names import as_psf, family_members
from jaxconv.psf.varying import PsfGrid
from jaxconv.restore.datasets.psf_files import Reading, from_file
from jaxconv.sweeps.config import blaming
from jaxconv.sweeps.imaging import CROPPED, Imaging, blur_operator, in_view
from jaxconv.sweeps.plugin_scenario import PluginScenario
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.scenarios import Scenario, middle_psf
from jaxconv.sweeps.scenes import built_in_scene
from jaxconv.sweeps.schema import MIDDLE_PSF, TRUE_PSF, Pair, ProblemTable, PsfSource, Source
from jaxconv.sweeps.simulation import sliced
from jaxconv.sweeps.sources import BUILTIN
from jaxconv.sweeps.viewing import Picture, as_shown


class Loader:
    """Reads a config's sources, and notes the hash of each array and whether any needs float64."""

    def __init__(self, problem: ProblemTable, plugins: Plugins) -> None:
        self._problem, self._plugins = problem, plugins
        self._picture = functools.cache(self._read_picture)
        self.wide = False
        self.hashes: dict[str, str] = {}

    def content(self, text: str) -> str:
        """The hash of a source that was read, or else the text that defines it."""
        return self.hashes.get(text, text)

    def _key(self, imaging: Imaging, **sources: str) -> str:
        """Defaults are left out, so that a new setting does not change the keys of stored runs."""
        given = {role: self.content(text) for role, text in sources.items() if text != TRUE_PSF}
        usual = Imaging()._asdict()
        changed = {key: value for key, value in imaging._asdict().items() if value != usual[key]}
        return json.dumps(given | changed, sort_keys=True)

    def _note(self, text: str, array: np.ndarray) -> None:
        digest = hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        self.hashes[text] = digest.hexdigest()

    def _read_picture(self, text: str) -> Picture:
        """Cropped to the size."""
        if text.startswith(BUILTIN):
            picture = Picture(built_in_scene(text.removeprefix(BUILTIN)))
        else:
            dataset = read(text).with_colour_guess()
            self._note(text, dataset.data)
            self.wide |= is_wide(dataset.data.dtype)
            picture = as_shown(dataset, text, self._problem.colour)
        check_finite(picture.samples, text, "A sweep needs complete scenes.")
        size = self._problem.size
        middle = (
            slice(max(n - (size or n), 0) // 2, (n + (size or n)) // 2) for n in picture.shape
        )
        return picture._replace(samples=sliced(picture.samples, middle))

    def _psf(self, text: str, shape: Shape) -> np.ndarray:
        """With an axis for each of the scene's, or for a grid of PSFs with two for each."""
        rank = len(shape)
        if os.path.isabs(text):
            found, *others = from_file(text, Dataset(np.empty(shape), "Q" * rank), Reading())
            if others:
                raise InputError(f"{text} holds several PSFs. A sweep takes one at a time.")
            psf = found.nodes if isinstance(found, PsfGrid) else found
            self._note(text, psf)
        else:
            psf = np.asarray(as_psf(text, rank, shape))
        check_real(psf, f"The PSF {text}")
        if rank > 1 and psf.ndim == 2 * rank:
            blur_operator(psf, shape, ["reflexive"])
        else:
            Convolution(psf, shape, structure="general")
        return psf.reshape((1,) * (rank - psf.ndim) + psf.shape).astype(float)

    def _simulated(self, entry: Source, blur: PsfSource, imaging: Imaging) -> Scenario:
        picture, count = self._picture(entry.source), imaging.frames
        texts = family_members(blur.source, count, disjoint=True) if count > 1 else []
        psfs = tuple(self._psf(text, picture.shape) for text in texts or [blur.source])
        taps = psfs[0].shape[-len(picture.shape) :]
        with blaming(f"{entry.label} with {blur.label}"):
            whole = sliced(
                picture.samples, in_view(picture.shape, taps, self._problem.view, imaging)
            )
        edges = self._plugins.boundaries(imaging.simulate.replace(CROPPED, "unknown"))
        if len(edges) not in (1, len(picture.shape)):
            raise InputError(
                f"problem.simulate needs one boundary, or one per axis of {entry.label}."
            )
        names = str(entry.label), str(blur.label), ""
        return Scenario(
            *names,
            whole,
            picture.colour,
            psfs,
            imaging,
            edges,
            own_level=blur.level,
            converted=picture.converted,
        )

    def _measured(self, pair: Pair) -> Scenario:
        truth, observed = self._picture(pair.truth), self._picture(pair.observed)
        if truth.samples.shape != observed.samples.shape:
            raise InputError(f"{pair.truth} and {pair.observed} differ in shape. Crop them alike.")
        names, psf = (str(pair.label), str(pair.psf_label), ""), self._psf(pair.psf, truth.shape)
        return Scenario(
            *names,
            truth.samples,
            truth.colour,
            (psf,),
            observed=observed.samples,
            converted=truth.converted or observed.converted,
        )

    def _restored_with(self, base: Scenario, entry: Source, sources: dict[str, str]) -> Scenario:
        text, psf, blind = entry.source, None, entry.source in KINDS
        if text == MIDDLE_PSF:
            psf = middle_psf(base.psfs[0], base.rank)
        elif text != TRUE_PSF and not blind:
            psf = self._psf(text, base.whole.shape[base.colour :])
        return dataclasses.replace(
            base,
            key=self._key(base.imaging, **sources, restoring_psf=text),
            restoring_name=str(entry.label),
            other_psf=psf,
            blind=text if blind else "",
        )

    def _scenarios(self, scenes: list[Source], pairs: list[Pair]) -> Iterator[Scenario]:
        problem = self._problem
        ways = itertools.product(*problem.imaging.values())
        bases = [
            (
                self._simulated(entry, blur, Imaging(*way)),
                {"scene": entry.source, "psf": blur.source},
            )
            for entry, blur, way in itertools.product(scenes, problem.psf, ways)
        ] + [
            (
                self._measured(pair),
                {"scene": pair.truth, "psf": pair.psf, "observed": pair.observed},
            )
            for pair in pairs
        ]
        for (base, sources), entry in itertools.product(bases, problem.restoring_psf):
            yield self._restored_with(base, entry, sources)
        for entry, name in itertools.product(scenes, problem.make):
            picture, make = self._picture(entry.source), self._plugins.function(name)
            key = self._key(Imaging(), scene=entry.source, make=name)
            yield PluginScenario(
                str(entry.label),
                name,
                key,
                picture.samples,
                picture.colour,
                converted=picture.converted,
                make=make,
            )

    def scenarios(self) -> list[Scenario]:
        """Those of a config whose sources are labelled and absolute."""
        problem = self._problem
        found = list(self._scenarios(problem.scene, problem.pair))
        found += [dataclasses.replace(s, tuning=True) for s in self._scenarios(problem.tune_on, [])]
        tested = {self.content(entry.source) for entry in problem.scene}
        for entry in problem.tune_on:
            if self.content(entry.source) in tested:
                raise InputError(
                    f"{entry.label} is in problem.tune_on and is also a scene to test on, which "
                    "would make its tuned rows an oracle's. Remove it from one of them."
                )
        if problem.colour and not any(scenario.colour for scenario in found):
            raise InputError("problem.colour is true, but no scene is in colour. Remove it.")
        names = {(s.name, s.psf_name, s.restoring_name, s.tuning, s.imaging) for s in found}
        if len(names) < len(found):
            raise InputError("Two problems have the same names. Remove one, or give it a label.")
        return found
