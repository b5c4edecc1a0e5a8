"""The arrays that the report's pictures show. Each is computed once, and kept in `pictures/`."""

import functools
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.atomic import atomic
from jaxconv.operators.solves.damping import tikhonov_gain
from jaxconv.operators.spectrum import gram_terms
from jaxconv.sweeps.coefficients import Norms
from jaxconv.sweeps.evaluation import Restoring
from jaxconv.sweeps.filters import Basis
from jaxconv.sweeps.points import Group, digest, draw_key
from jaxconv.sweeps.report.curves import Curve
from jaxconv.sweeps.routes import lean_operator
from jaxconv.sweeps.scenarios import Trial
from jaxconv.sweeps.scores import of_distance
from jaxconv.sweeps.store.parts import damaged
from jaxconv.sweeps.study import Study

Arrays = dict[str, Any]
_BINS = 150  # Of a Picard plot, spread evenly over the logarithm of the rank.


def _plane(image: np.ndarray, colour: bool = False) -> np.ndarray:
    """The middle one, with any colours last."""
    if colour:
        return np.dstack([_plane(channel) for channel in image])
    return np.asarray(image[tuple(n // 2 for n in image.shape[:-2])], np.float32)


def _psf_picture(psf: np.ndarray, rank: int) -> np.ndarray:
    if psf.ndim == 4 and rank == 2:  # A grid, whose PSFs differ in their peaks.
        return np.block([list(row) for row in psf / psf.max((2, 3), keepdims=True)])
    return np.pad(_plane(psf), 1)


def _scored(study: Study, group: Group, trial: Trial, image: np.ndarray) -> Arrays:
    with np.errstate(divide="ignore"):
        found = of_distance(np.linalg.norm(image - trial.truth), trial.truth, study.dtype)
    return {"image": _plane(image, group.scenario.channel_axis == 0), "psnr": found["psnr"]}


def _scene(study: Study, group: Group, draw: int, row: int) -> Arrays:
    scenario = group.scenario
    psfs = dict(zip(["PSF"], scenario.psfs, strict=False))
    if scenario.blind:
        psfs["estimated PSF"] = scenario.estimated_psf(group.draws[draw])
    elif scenario.other_psf is not None:
        psfs["restoring PSF"] = scenario.other_psf
    pictures = {name: _psf_picture(psf, scenario.rank) for name, psf in psfs.items()}
    return {"scene": _plane(scenario.whole, scenario.colour)} | pictures


def _data(study: Study, group: Group, draw: int, row: int) -> Arrays:
    scenario = group.scenario
    trial = scenario.trial(group.draws[draw])
    found = _scored(study, group, trial, scenario.as_picture(trial.observed, group.draws[draw]))
    return found | {"truth": _plane(trial.truth, scenario.channel_axis == 0)}


def _restoration(study: Study, group: Group, draw: int, row: int) -> Arrays:
    x = Restoring(study, group.for_draw(draw)).restore(draw, row)
    return _scored(study, group, group.scenario.trial(group.draws[draw]), x)


def _l_curve(c: np.ndarray, fields: list, gram: dict, floor: Any, lams: np.ndarray) -> np.ndarray:
    """The norms of the residual and of the penalty at each λ, from the data's coefficients."""

    def residual(values: Any, weights: Any) -> Any:
        return 1 - values * tikhonov_gain(values, lams[:, None] * weights, floor)

    def penalty(values: Any, weights: Any) -> Any:
        return np.sqrt(weights) * tikhonov_gain(values, lams[:, None] * weights, floor)

    zeros = np.zeros_like(c)
    norms = Norms(np.stack([c, zeros]), zeros, fields, gram)
    return np.sqrt(np.abs([norms.quadratics(f, len(lams))[0, :, 0] for f in (residual, penalty)]))


def _spectrum(study: Study, group: Group, draw: int, row: int) -> Arrays:
    (variant, value), devices, A = group.rows[row], study.devices, lean_operator(group)
    chosen = variant.solver.filter
    assert chosen is not None
    basis = Basis(A, variant.case.basis, devices, jax.ShapeDtypeStruct(A.shape, study.dtype))
    S, floor, laplacian = basis.diagonalize(devices.copies(A))
    values, weights = np.asarray(S.values)[0], chosen.penalty(np.asarray(laplacian)[0])
    b = group.scenario.trial(group.draws[draw]).observed.astype(study.dtype)
    c, sizes = np.asarray(basis.analyze(S, devices.copies(b)))[0], np.abs(values).ravel()
    grid = np.logspace(-8, 1, 31) * sizes.max() ** 2
    lams = np.append(grid, value ** (2 if chosen.truncates else 1))
    gram = gram_terms(basis.diagonalize.outputs[0])
    order = np.argsort(-sizes)
    edges = np.unique(np.geomspace(1, len(sizes) + 1, _BINS).astype(int)) - 1

    def binned(array: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.abs(array).ravel()[order], edges[:-1]) / np.diff(edges)

    return {
        "l_curve": _l_curve(c, [values, weights], gram, np.asarray(floor)[0], lams),
        "ranks": edges[1:],
        "values": binned(values),
        "coefficients": binned(c),
    }


class NotKept(InputError):
    """A picture is not in the folder, and its inputs or its plugin are not at hand."""


class Gallery:
    """Each method takes a curve, for its first seed and its reported parameter.

    `study` is called only for what has not been kept.
    """

    def __init__(self, folder: Path, study: Callable[[], Study]) -> None:
        self._folder, self._study = folder / "pictures", study

    @functools.cached_property
    def _groups(self) -> dict[tuple[str, str], list[tuple[Group, int]]]:
        """By problem and row. Problems that differ only in their own noise share a key."""
        try:
            groups = self._study().groups
        except InputError as error:
            raise NotKept(error) from error
        found = defaultdict(list)
        for group in groups:
            for row in range(len(group.rows)):
                found[group.scenario.key, group.row_key(row)].append((group, row))
        return dict(found)

    def _kept(
        self, make: Callable[[Study, Group, int, int], Arrays], curve: Curve, of_row: bool
    ) -> Arrays:
        problem, series = curve.problem, curve.series
        draw = curve.level._replace(seed=problem.seeds[0])
        row_key = series.key(curve.parameter() if curve.is_swept else series.values[0])
        keys = make.__name__, problem.key, problem.edits, draw_key(draw), row_key * of_row
        if not (path := self._folder / f"{digest(*keys)}.npz").exists():
            alike = self._groups.get((problem.key, row_key), [])
            group, row = next((pair for pair in alike if draw in pair[0].draws), (None, 0))
            if group is None:
                raise NotKept(f"An input or a plugin of {problem.name} has changed.")
            arrays = make(self._study(), group, group.draws.index(draw), row)
            self._folder.mkdir(exist_ok=True)
            with atomic(path) as scratch:
                np.savez(scratch, **arrays)
        try:
            with np.load(path, allow_pickle=False) as file:
                return dict(file)
        except Exception as error:
            raise damaged(path) from error

    def scene(self, curve: Curve) -> Arrays:
        """The "scene" with its margins, and a picture of each PSF under its name."""
        return self._kept(_scene, curve, of_row=False)

    def data(self, curve: Curve) -> Arrays:
        """The "truth", and the data's "image" and "psnr"."""
        return self._kept(_data, curve, of_row=False)

    def restoration(self, curve: Curve) -> Arrays:
        """Its "image" and "psnr"."""
        return self._kept(_restoration, curve, of_row=True)

    def spectrum(self, curve: Curve) -> Arrays:
        """The "l_curve", which ends with the reported parameter, and the lines of a Picard plot."""
        return self._kept(_spectrum, curve, of_row=True)
