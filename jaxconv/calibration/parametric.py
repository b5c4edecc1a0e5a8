"""Least squares over the parameters of a PSF model."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxconv.core.arrays import Shape, as_float, check_finite, inner, like
from jaxconv.core.errors import InputError, check_name
from jaxconv.core.snapshots import replay, snapshot
from jaxconv.psf.names import MODELS

Parameters = dict[str, Array]

# The first of each is its width. None is a round number, where a sharp-edged model has a kink.
_STARTS: dict[str, dict[str, float]] = {
    "gaussian": {"sigma": 1.5},
    "disk": {"radius": 2.2},
    "motion": {"length": 5.2, "angle": 20.0},
    "moffat": {"fwhm": 3.0, "beta": 2.5},
    "airy": {"radius": 3.1},
    "lorentzian": {"fwhm": 3.0},
    "voigt": {"sigma": 1.5, "gamma": 1.0},
}
_SEARCH_WIDTHS = np.linspace(-1, 2, 13)  # Logarithms of the width, over its starting value.
_SEARCH_ANGLES = np.arange(12) * np.pi / 12


@dataclasses.dataclass(frozen=True)
class Family:
    """A model and where its fit starts. With `search`, that start is only a guess."""

    psf: Callable[..., Array]
    start: Mapping[str, Any]
    search: bool

    @classmethod
    def checked(cls, model: Any, init: Any, shape: Shape) -> "Family":
        function = model if callable(model) else MODELS[check_name("PSF model", model, MODELS)]
        if init is not None and not isinstance(init, Mapping):
            raise InputError(f"init must map names to values, as in {{'sigma': 2}}, not {init!r}.")
        if not init and (callable(model) or model not in _STARTS):
            raise InputError("This model needs init=, with its parameters' starting values.")
        start = dict(init or _STARTS[model])
        signature = inspect.signature(function)
        if all(p.kind != p.VAR_KEYWORD for p in signature.parameters.values()):
            fitted = [name for name in signature.parameters if name not in ("size", "ndim")]
            for name in start:
                check_name("parameter in init", name, fitted)
        try:
            signature.bind(**start, size=shape)
        except TypeError as error:
            raise InputError(f"The model cannot be called with init and size: {error}.") from None
        for name, value in start.items():
            check_finite(as_float(value, name), name, "Give a finite starting value.")
        if not callable(model):
            function(**start, size=shape)  # It refuses values that are out of range.
        return cls(functools.partial(function, size=shape), start, search=not init)


def fit_family(
    blur: Callable[[Array], Array], b: Array, family: Family, steps: int
) -> tuple[Array, Parameters, Array]:
    """Minimise ‖gain · blur(model) − b‖² by L-BFGS.

    The unknowns are the logarithms of positive parameters, any angle in radians, and the other
    parameters as they are, each counted from its start. Returns the PSF with its gain, the
    parameters, and the misfit before each step.
    """
    start = {name: like(as_float(value, name), b) for name, value in family.start.items()}

    def decode(unknowns: Parameters) -> Parameters:
        return {name: _moved(name, start[name], change) for name, change in unknowns.items()}

    def psf_and_residual(unknowns: Parameters) -> tuple[Array, Array]:
        psf = like(family.psf(**decode(unknowns)), b)
        blurred = blur(psf)
        gain = inner(blurred, b) / inner(blurred, blurred)
        return gain * psf, gain * blurred - b

    def log_misfit(unknowns: Parameters) -> Array:
        residual = psf_and_residual(unknowns)[1]
        return jnp.log(inner(residual, residual) + 1e-12 * inner(b, b))

    optimiser = optax.lbfgs()

    def step(carry: tuple[Parameters, Any], _: None) -> tuple[tuple[Parameters, Any], Array]:
        unknowns, state = carry
        value, gradient = jax.value_and_grad(log_misfit)(unknowns)
        updates, state = optimiser.update(
            gradient, state, unknowns, value=value, grad=gradient, value_fn=log_misfit
        )
        moved = optax.apply_updates(unknowns, updates)
        better = functools.partial(jnp.where, log_misfit(moved) <= value)
        return (jax.tree.map(better, moved, unknowns), state), jnp.exp(value)

    def fit() -> tuple[Parameters, Array]:
        unknowns = jax.tree.map(jnp.zeros_like, start)
        if family.search:  # Sharp-edged models have local minima.
            grid = {name: like(column, b) for name, column in _coarse_grid(list(start)).items()}
            best = jnp.nanargmin(lax.map(log_misfit, grid))
            unknowns = {name: column[best] for name, column in grid.items()}
        (unknowns, _), misfits = lax.scan(step, (unknowns, optimiser.init(unknowns)), length=steps)
        return unknowns, misfits

    unknowns, misfits = replay(snapshot(fit))  # Another pair of this shape does not recompile.
    return psf_and_residual(unknowns)[0], decode(unknowns), misfits


def _moved(name: str, start: Array, change: Array) -> Array:
    if name == "angle":
        return start + jnp.rad2deg(change)
    positive = (start > 0).all()
    return jnp.where(positive, start * jnp.exp(jnp.where(positive, change, 0)), start + change)


def _coarse_grid(names: list[str]) -> dict[str, np.ndarray]:
    """Every pair of a width and an angle, as unknowns. The other parameters stay at their start."""
    widths, angles = np.meshgrid(_SEARCH_WIDTHS, _SEARCH_ANGLES if "angle" in names else [0.0])
    columns = {"angle": angles.ravel(), names[0]: widths.ravel()}
    return {name: columns.get(name, np.zeros(widths.size)) for name in names}
