"""The one table of methods, which `deblur`, tiles and sweeps share."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxconv.core.errors import InputError, check_name
from jaxconv.methods.admm.variational import (
    Colour,
    Framelets,
    GeneralisedVariation,
    GivenPriors,
    TotalVariation,
    TVHessian,
)
from jaxconv.methods.fista import FISTA
from jaxconv.methods.function import FunctionMethod
from jaxconv.methods.hqs import HQS
from jaxconv.methods.iterations.cgls import CGLS
from jaxconv.methods.iterations.gmres import GMRES
from jaxconv.methods.iterations.hybrid import HybridGMRES, HybridLSQR
from jaxconv.methods.iterations.iterated_tikhonov import IteratedTikhonov
from jaxconv.methods.iterations.landweber import Landweber
from jaxconv.methods.iterations.mrnsd import MRNSD
from jaxconv.methods.iterations.rrgmres import RRGMRES
from jaxconv.methods.learned.method import LearnedMethod, LearnedPrior
from jaxconv.methods.lplq import LpLq
from jaxconv.methods.method import Method, configured
from jaxconv.methods.poisson.richardson_lucy import RichardsonLucy
from jaxconv.methods.poisson.sparse import Sparse
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.methods.tsvd import Truncation
from jaxconv.objectives.learned import Learned
from jaxconv.objectives.priors import Prior

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        TVHessian(),
        TotalVariation(),
        Colour(),
        LearnedMethod(),
        Sparse(),
        Tikhonov(),
        Truncation(),
        RichardsonLucy(),
        CGLS(),
        GMRES(),
        RRGMRES(),
        Landweber(),
        MRNSD(),
        HybridLSQR(),
        HybridGMRES(),
        IteratedTikhonov(),
        FISTA(),
        Framelets(),
        GeneralisedVariation(),
        LpLq(),
        HQS(),
    )
}
AnyMethod = str | Method | Callable[..., Any] | Prior | Sequence[Prior]


def as_method(method: AnyMethod) -> Method:
    """The method that a name, a `Method`, a function `(A, b, lam)` or some priors stand for."""
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if isinstance(method, Method):
        return method
    if isinstance(method, Prior | list | tuple):
        return for_priors(method)
    if callable(method):
        return FunctionMethod(method)
    return METHODS[check_name("method", method, METHODS)]


def as_priors(given: Prior | Sequence[Prior]) -> tuple[Prior, ...]:
    priors = tuple(given) if isinstance(given, list | tuple) else (given,)
    for prior in priors:
        if not isinstance(prior, Prior):
            raise InputError(
                f"priors takes objects such as priors.TV(0.01), not {prior!r}. "
                "Wrap a function in priors.Denoiser, or subclass priors.Prior."
            )
    return priors


def for_priors(given: Prior | Sequence[Prior], tol: ArrayLike | None = None) -> Method:
    """The method that minimises the data term plus these priors."""
    priors = as_priors(given)
    if any(isinstance(prior, Learned) for prior in priors):
        return LearnedPrior.of(priors)
    return GivenPriors(given=priors, tol=tol)  # type: ignore[arg-type]


def method(name: str, **options: Any) -> Method:
    """A method of the table with these options, for `iterate` and `deblur`.

    Args:
        name: The method's name, such as "cgls" or "tv".
        **options: Those that `Method.options` lists. Any other is refused.

    Returns:
        A `Method`.

    >>> jc.method("tgv", ratio=3).options()
    {'tol': None, 'nonnegative': False, 'ratio': 3.0}
    """
    return configured(as_method(name), **options)
