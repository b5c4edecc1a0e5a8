"""`fit_psf`: recover a PSF from a sharp picture and its blurred twin."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    as_count,
    as_float,
    as_integers,
    check_finite,
    check_real,
    inner,
    is_traced,
    like,
    norm,
)
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.boundaries import trim
from jaxconv.operators.convolution import Convolution, margins
from jaxconv.psf.names import MODELS

_STARTS: dict[str, dict[str, Any]] = {
    "gaussian": {"sigma": 1.5},
    "disk": {"radius": 2.2},
    "motion": {"length": 5.2, "angle": 20.0},
    "moffat": {"fwhm": 3.0, "beta": 2.5},
}
_SETTLED = 1e-3  # The loss's relative fall over the last tenth of the steps.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PSFFit:
    """What `fit_psf` returns.

    Attributes:
        psf: The PSF. Its sum is the pair's gain.
        params: The model's parameters. A free-form fit has none.
        residual: ‖psf * sharp − observed‖ / ‖observed‖, where no boundary was involved.
        converged: Whether the fit had stopped improving. If not, raise `iterations`.

    >>> print(jc.fit_psf([1, 0, 4, 2], [2, 0, 8, 4], 1).psf.round(3))
    [2.]
    """

    psf: Array
    params: dict[str, Array]
    residual: Array
    converged: Array


def fit_psf(
    sharp: ArrayLike,
    observed: ArrayLike,
    size: int | Sequence[int] | None = None,
    *,
    model: str | Callable[..., Array] | None = None,
    init: Mapping[str, Any] | None = None,
    iterations: int | None = None,
) -> PSFFit:
    """Minimise ‖h * sharp − observed‖ over PSFs h of this size, for two aligned pictures.

    Samples that the blur mixes with the outside of the frame are left out. A tuple `size` gives
    the PSF's rank, and leading axes are a batch. By default it is 31, or a third of a small
    picture. Without a model, h is free-form and not negative.
    `model` is "gaussian", "disk", "motion", "moffat", or a function of keyword
    parameters and `size`. `init` names the parameters to fit and their starting values, such as
    {"sigma": (1, 2), "angle": 10}.

    >>> sharp = np.random.default_rng(0).random((40, 40))
    >>> fit = jc.fit_psf(sharp, jc.convolve(sharp, "gaussian:sigma=1.2"), 11, model="gaussian")
    >>> print(f"{fit.params['sigma']:.3f}")
    1.200
    """
    x, b = as_float(sharp, "sharp"), as_float(observed, "observed")
    for name, array in (("sharp", x), ("observed", b)):
        check_finite(array, name, "Crop the pair to a part without them.")
        check_real(array, "fit_psf")
    if size is None:
        size = tuple(min(31, n // 3 | 1) for n in x.shape)
    taps = as_integers(size, "size") * (1 if np.ndim(size) else x.ndim)
    if (
        x.shape != b.shape
        or len(taps) > x.ndim
        or not all(0 < k <= n for k, n in zip(taps[::-1], x.shape[::-1], strict=False))
    ):
        raise InputError(
            f"sharp {x.shape} and observed {b.shape} need one shape, "
            f"no smaller than the PSF {taps}."
        )
    frame = [n - k + 1 for n, k in zip(x.shape[-len(taps) :], taps, strict=True)]
    blank = Convolution(np.ones(taps), frame, "unknown", backend="fft", structure="general")
    if not is_traced(x) and not np.ptp(np.asarray(x)):
        raise InputError("The sharp picture is constant, so it says nothing about the PSF.")
    scale = lax.stop_gradient(jnp.abs(x).max())
    x, b = x / scale, like(trim(b, margins(blank)), x) / scale

    def blur(h: Array) -> Array:
        return Convolution(h, frame, "unknown", backend="fft", structure="general")(x)

    count = as_count(iterations or (2000 if model is None else 80), "iterations")
    params: dict[str, Array] = {}
    if model is None:
        psf, losses = _free_form(blur, b, taps, count)
    else:
        named = isinstance(model, str) and check_name("PSF model", model, MODELS)
        if not (named or init):
            raise InputError(
                "A model of your own needs init=, with its parameters' starting values."
            )
        function: Any = MODELS[named] if named else model
        psf, params, losses = _parametric(
            blur,
            b,
            lambda p: function(**p, size=taps),
            dict(init or _STARTS[str(named)]),
            count,
            bool(named and not init),
        )
    floor = 1e-10 * inner(b, b)
    settled = losses[-max(count // 10, 2)] - losses[-1] <= _SETTLED * losses[-1] + floor
    return PSFFit(psf, params, norm(blur(psf) - b) / norm(b), settled & jnp.isfinite(psf).all())


def _free_form(
    blur: Callable[[Array], Array], b: Array, taps: Shape, count: int
) -> tuple[Array, Array]:
    """Projected gradient steps with Nesterov's momentum, which is dropped when it overshoots."""

    @jax.jit
    def fit(b: Array) -> tuple[Array, Array]:
        flat = jnp.full(taps, 1 / np.prod(taps), b.dtype)
        back = jax.linear_transpose(blur, flat)

        def normal(h: Array) -> Array:
            return back(blur(h))[0]

        # A picture's mean gives one huge curvature, along the PSF's sum. Treat it apart: project
        # in the metric c·I + stiff·11ᵀ, where c bounds the curvature of everything else.
        mean = blur(flat).mean()
        stiff = mean**2 * b.size

        def power(v: Array, _: None) -> tuple[Array, Array]:
            v = normal(v) - stiff * v.sum()
            return v / norm(v), norm(v)

        start = jax.random.uniform(jax.random.key(0), taps, b.dtype)
        curvature = 1.1 * lax.scan(power, start, length=30)[1][-1] + 1e-6 * stiff

        def project(y: Array, gradient: Array) -> Array:
            target = y - gradient / curvature
            ranked = jnp.sort(target.ravel())[::-1]
            weight, active = stiff / curvature, jnp.arange(1, y.size + 1, dtype=b.dtype)
            shifts = weight * (jnp.cumsum(ranked) - y.sum()) / (1 + weight * active)
            shift = jnp.maximum(shifts.max(), -weight * y.sum())
            return optax.projections.projection_non_negative(target - shift)

        def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, Array]:
            h, y, age = state
            r = blur(y) - b
            new = project(y, back(r)[0])
            age = jnp.where(inner(y - new, new - h) > 0, jnp.zeros_like(age), age + 1)
            return (new, new + age / (age + 3) * (new - h), age), inner(r, r)

        (psf, *_), losses = lax.scan(step, (flat, flat, jnp.zeros((), b.dtype)), length=count)
        return psf, losses

    return fit(b)


def _parametric(
    blur: Callable[[Array], Array],
    b: Array,
    model: Callable[[dict[str, Array]], Array],
    start: dict[str, Any],
    count: int,
    search: bool,
) -> tuple[Array, dict[str, Array], Array]:
    """L-BFGS over the logarithms of the parameters, and over any angle in radians."""
    start = {name: like(as_float(value, name), b) for name, value in start.items()}
    signed = {name for name, value in start.items() if name == "angle" or (value <= 0).any()}

    def decode(free: dict[str, Array]) -> dict[str, Array]:
        scaled = {name: v * (180 / np.pi if name == "angle" else 1) for name, v in free.items()}
        return {
            name: start[name] + v if name in signed else start[name] * jnp.exp(v)
            for name, v in scaled.items()
        }

    def gained(free: dict[str, Array]) -> tuple[Array, Array]:
        h = like(model(decode(free)), b)
        y = blur(h)
        gain = inner(y, b) / inner(y, y)
        return gain * h, gain * y - b

    def loss(free: dict[str, Array]) -> Array:
        r = gained(free)[1]
        return jnp.log(inner(r, r) + 1e-12 * inner(b, b))

    @jax.jit
    def fit() -> tuple[dict[str, Array], Array]:
        free = jax.tree.map(jnp.zeros_like, start)
        if search:  # Sharp-edged models have local minima, so start from the best of a coarse grid.
            width, turn = (
                g.ravel()
                for g in np.meshgrid(
                    np.linspace(-1, 2, 13), np.arange(12 if "angle" in start else 1) * np.pi / 12
                )
            )
            first = next(iter(start))
            grid = {n: like(width if n == first else turn * (n == "angle"), b) for n in start}
            best = jnp.nanargmin(lax.map(loss, grid))
            free = jax.tree.map(lambda column: column[best], grid)
        optimiser = optax.lbfgs()

        def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
            free, state = carry
            value, gradient = jax.value_and_grad(loss)(free)
            updates, state = optimiser.update(
                gradient, state, free, value=value, grad=gradient, value_fn=loss
            )
            moved = optax.apply_updates(free, updates)
            better = loss(moved) <= value
            return (
                jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, free),
                state,
            ), jnp.exp(value)

        (free, _), losses = lax.scan(step, (free, optimiser.init(free)), length=count)
        return free, losses

    free, losses = fit()
    return gained(free)[0], decode(free), losses
