"""`Prior`: a penalty's parts, and the form in which ADMM takes a user's own."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    all_finite,
    as_float,
    as_parameter,
    is_traced,
    real_dtype,
)
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import length
from jaxconv.core.loops import unit
from jaxconv.core.networks import network_now
from jaxconv.core.pytrees import Pytree, replaced
from jaxconv.core.snapshots import is_foreign
from jaxconv.kernels.boundaries import trim
from jaxconv.objectives.shrinkage import LEAST_RHO, THRESHOLD
from jaxconv.objectives.terms import Space, Term, Units
from jaxconv.operators.base import LinearOperator, check_operator
from jaxconv.operators.convolution import Convolution
from jaxconv.operators.functions import linear_operator

_USUAL_RHO = 0.1  # For a prior whose strength is not known: a tenth of the data term's curvature.
_DENOISING = {"tol": 1e-5, "iterations": 5000}  # Another method's accuracy may rest on it.


class Prior(Pytree):
    """A penalty f(Kx) that `minimize` adds to the data term, and whose parts anyone can call.

    To make your own, subclass it. Write `value` alone if the penalty is smooth. Otherwise write
    `prox`, and `transform` unless K is the identity. Attributes that hold arrays or floats are the
    pytree's leaves, so they get gradients, and new values of them do not recompile.

    >>> class AtMost(jc.priors.Prior):
    ...     def __init__(self, level):
    ...         self.level = level
    ...     def prox(self, v, step):
    ...         return jax.numpy.minimum(v, self.level)
    >>> print(jc.minimize(jc.Convolution([1], 2), [1, 5], [AtMost(3.0)]).x.round(2))
    [1. 3.]
    """

    # Whether `prox` is that of a convex function. If not, every step is taken, with no
    # over-relaxation, and gradients go through the steps.
    convex: ClassVar[bool] = True
    ignores_pedestal: ClassVar[bool] = False  # Whether adding a constant to x leaves it as it is.
    # The boundary of each axis of a scene, and the axes that have neighbours: see `matching`.
    _layout: tuple[tuple[str, ...], Shape] | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """A user's change to a built-in prior's parts is not passed over by its fast form."""
        super().__init_subclass__(**kwargs)
        if is_foreign(cls) and {"prox", "transform"} & vars(cls).keys():
            cls.terms = vars(cls).get("terms", Prior.terms)  # type: ignore[method-assign]
            cls.ignores_pedestal = vars(cls).get("ignores_pedestal", False)

    def value(self, x: Array) -> Array:
        """The penalty f(Kx) of one scene.

        >>> print(jc.priors.TV(2).value([0, 3, 1]))
        10.0
        """
        raise InputError(
            f"{type(self).__name__} has no value: it is known only by its proximal map. "
            "Use denoise(x, step), or define value(x) in a subclass."
        )

    def transform(self, x: Array) -> Any:
        """K x, a linear function of one scene."""
        return x

    def prox(self, v: Any, step: Array) -> Any:
        """The u that minimises step · f(u) + ½ ‖u − v‖², where v is shaped like Kx.

        >>> print(jc.priors.L1(2).prox([3, -0.5], 0.5).round(2))
        [ 2. -0.]
        """
        if not self.has_value or self.has_transform:
            raise InputError(f"{type(self).__name__} has no proximal map. Define prox(v, step).")
        return self._minimised(v, step)

    def operator(self, shape: int | Sequence[int]) -> LinearOperator:
        """K, for scenes of this shape.

        >>> jc.priors.TV(1).operator((4, 5)).shape
        (2, 4, 5)
        """
        return linear_operator(_transformed, shape, self)

    def denoise(self, x: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """The proximal map of the whole prior: the u that minimises step · f(Ku) + ½ ‖u − x‖².

        >>> print(jc.priors.TV(1).denoise([0, 0, 4, 4], 2).round(2))
        [1. 1. 3. 3.]
        """
        x, step = as_float(x, "x"), as_parameter(step, "step", "not negative", single=True)
        return self._minimised(x, step) if self.has_transform else self.prox(x, step)

    def matching(self, A: LinearOperator) -> Self:
        """A copy whose parts treat x as `minimize(A, …)` does.

        They then wrap around along A's periodic axes, and keep its channels and a batch apart.
        Otherwise every axis has neighbours, and none wraps around.

        >>> print(jc.priors.TV(1).matching(jc.Convolution([1], 2, "periodic")).value([0, 3]))
        6.0
        """
        check_operator(A)
        names = tuple("periodic" if name == "periodic" else "reflexive" for name in A.boundary)
        return replaced(self, _layout=(names, tuple(A.scene_axes)))

    def space(self, shape: Shape) -> Space:
        """How the samples of an x of this shape are neighbours."""
        names, axes = self._layout or (("reflexive",) * len(shape), range(len(shape)))
        if (batch := len(shape) - len(names)) < 0:
            raise InputError(f"x has the shape {shape}, but the operator's has {len(names)} axes.")
        return Space.of_scene(shape, ("reflexive",) * batch + names, tuple(batch + i for i in axes))

    def _identity(self, shape: Shape) -> Convolution:
        space = self.space(shape)
        names = tuple("periodic" if space.wraps[axis] else "reflexive" for axis in space.axes)
        return Convolution(np.ones((1,) * len(names)), shape, names, axes=space.axes)

    def _minimised(self, x: ArrayLike, step: ArrayLike) -> Array:
        from jaxconv.methods.solvers.minimize import minimize

        x = as_float(x, "x")
        found = minimize(self._identity(x.shape), x, self, lam=step, **_DENOISING)  # type: ignore[arg-type]
        if not is_traced(found.converged) and not found.converged:
            message = f"Denoising by {type(self).__name__} did not converge. Use minimize."
            warnings.warn(message, stacklevel=3)
        return found.x

    @property
    def has_value(self) -> bool:
        return type(self).value is not Prior.value

    @property
    def has_transform(self) -> bool:
        return type(self).transform is not Prior.transform

    @property
    def is_smooth(self) -> bool:
        """Whether it is known only by its value, so that solvers take its gradient."""
        return self.has_value and type(self).prox is Prior.prox and not self.has_own_terms

    @property
    def has_own_terms(self) -> bool:
        """Whether it is a built-in one, with a fast form for ADMM."""
        return type(self).terms is not Prior.terms

    def adjoint(self, v: Any, x: Array) -> Array:
        """Kᴴ v, shaped like x."""
        transpose = jax.linear_transpose(lambda x: self.transform(x), x)
        return transpose(jax.tree.map(jnp.conj, v))[0].conj()

    def gradient(self, x: Array) -> Array:
        """The direction in which `value` rises fastest, also for a complex x."""
        return jax.grad(lambda x: self.value(x))(x).conj()

    def check(self, b: Array) -> None:
        """Refuse data that this prior cannot take."""

    def finish(self, x: Array) -> Array:
        """Remove what the solve's tolerance has left of any violated constraint."""
        return x

    def cost(self, x: Array) -> Array | float:
        """What it adds to a history of the objective."""
        return self.value(x) if self.has_value else 0.0

    def as_of_now(self, scene: jax.ShapeDtypeStruct) -> "Prior":
        """The prior as a solve takes it, which later changes to the user's objects do not reach."""
        is_own = is_foreign(type(self).prox)
        image = jax.eval_shape(lambda x: self.transform(x), scene) if is_own else None
        step = jax.ShapeDtypeStruct((), real_dtype(scene))
        inputs: dict[str, list] = {"value": [scene], "transform": [scene], "prox": [image, step]}
        parts = {
            name: network_now(lambda held, *a, name=name: getattr(held[0], name)(*a), [self], *each)
            for name, each in inputs.items()
            if is_foreign(getattr(type(self), name))
        }
        now = replaced(self, **parts) if parts else self
        if self.is_smooth:
            _check_smooth(now, scene)
        return now

    def coupling(self, units: Units) -> Any:
        """ADMM's rho for this prior, in the solve's units. None has it measured."""
        return None

    def terms(self, space: Space, units: Units) -> list[Term]:
        """The prior as ADMM sees it. The x-step takes a smooth one, whose term only tracks x."""
        if self.is_smooth:
            return [Term(jnp.full_like(units.contrast, LEAST_RHO), lambda z, _: z)]

        shape, dtype = [stop - first for first, stop in space.spans()], units.contrast.dtype
        noise = jax.random.normal(jax.random.key(1), shape, dtype)
        image, gain = self.transform(noise), jnp.ones((), dtype)
        if self.has_transform:  # K is scaled to the size of differences, for which rho is tuned.
            count = sum(leaf.size for leaf in jax.tree.leaves(image))
            gain = unit(length(image) / (2 * max(count, 1)) ** 0.5).astype(dtype)
        size = gain * units.x

        def prox(v: Any, rho: Array) -> Any:
            found = self.prox(jax.tree.map(lambda a: a * size, v), gain**2 * units.curvature / rho)
            if jax.tree.map(jnp.shape, found) != jax.tree.map(jnp.shape, v):
                raise InputError(
                    f"{type(self).__name__} must keep the shape {jax.tree.map(jnp.shape, v)}, "
                    f"not {jax.tree.map(jnp.shape, found)}."
                )
            return jax.tree.map(lambda u, a: u.astype(a.dtype) / size, found, v)

        rho = self.coupling(units)
        if rho is None:
            rho = jnp.full_like(units.contrast, _USUAL_RHO)
            if self.convex:
                rho = _measured_rho(prox, image, units.contrast)
        if not self.has_transform:
            return [Term(rho, lambda z, rho: space.within_scene(lambda x: prox(x, rho), z))]

        def apply(z: Array) -> Any:
            image = self.transform(trim(z, space.scene) / gain)
            return jax.tree.map(lambda a: a.astype(z.dtype), image)

        def adjoint(v: Any) -> Array:
            z = jnp.zeros_like(jax.tree.leaves(v)[0], shape=space.shape)
            return jax.linear_transpose(apply, z)(jax.tree.map(jnp.conj, v))[0].conj()

        return [Term(rho, prox, None, apply, adjoint)]


def _transformed(prior: Prior, x: Array) -> Array:
    if not hasattr(image := prior.transform(x), "shape"):
        name = type(prior).__name__
        raise InputError(f"An operator gives one array, but {name}.transform does not. Stack them.")
    return image


_gradient = jax.jit(Prior.gradient)


def _check_smooth(prior: Prior, scene: jax.ShapeDtypeStruct) -> None:
    """A solve starts from a constant, which is also where a norm of differences has its kink."""
    name, value = type(prior).__name__, jax.eval_shape(lambda x: prior.value(x), scene)
    if getattr(value, "shape", None) != () or value.dtype.kind != "f":
        raise InputError(f"{name}.value must return one real number. Sum it over the samples.")
    if not all_finite(_gradient(prior, np.full(scene.shape, 0.3, scene.dtype))):
        raise InputError(
            f"{name}.value has no gradient at a constant scene. Make it smooth, as sqrt(t**2 + "
            "1e-4) is, or define prox(v, step)."
        )


def _measured_rho(prox: Callable[[Any, Array], Any], shapes: Any, contrast: Array) -> Array:
    """The rho at which a proximal map takes as much from noise as a built-in prior's does.

    A prior that is coupled far too stiffly converges so slowly that a small step says nothing of
    the distance left. A constraint's map does not depend on rho, and gets the usual one.
    """
    contrast, key = lax.stop_gradient(contrast), jax.random.key(0)
    probe = jax.tree.map(
        lambda a: contrast * jax.random.normal(key, a.shape, contrast.dtype), shapes
    )
    count = sum(leaf.size for leaf in jax.tree.leaves(probe))

    def taken(exponent: Array) -> Array:
        ends = (prox(jax.tree.map(lambda a, s=s: s * a, probe), 10**exponent) for s in (1, -1))
        moves = jax.tree.map(lambda v, up, down: v - (up - down) / 2, probe, *ends)
        return lax.stop_gradient(length(moves) / count**0.5)

    exponents = jnp.asarray(np.arange(np.log10(LEAST_RHO), 1.1, 0.5), contrast.dtype)
    moves = lax.map(taken, exponents)
    # The moves fall as rho grows, so their negatives rise, as interpolation needs.
    falls = -jnp.log(jnp.maximum(moves, 1e-6 * contrast))
    rho = 10 ** jnp.interp(-jnp.log(THRESHOLD * contrast), falls, exponents)
    return jnp.where(moves[0] > 1.01 * moves[-1], rho, _USUAL_RHO)
