"""The normal equations of several frames of one scene, or of a coarser sensor."""

from collections.abc import Sequence

from jax import lax

from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import Blur
from jaxconv.operators.interface import Map
from jaxconv.operators.solves.circulant import circulant_inverse
from jaxconv.operators.solves.edges import edge_inverse, edges_are_cheap, why_no_edges
from jaxconv.operators.solves.equations import NormalEquations, Plan


def frames_inverse(A: LinearOperator, blurs: Sequence[Blur], equations: NormalEquations) -> Map:
    """Roughly (AᴴA + R)⁻¹, where AᴴA is near the sum of that of the blurs, if there are any."""
    alike = len({(blur.shape, blur.input_shape, blur.boundary) for blur in blurs}) == 1
    if alike and equations.is_plain and equations.preconditioner == "auto":
        term, dtype = equations.penalties[0], equations.dtype
        if all(not why_no_edges(blur, dtype) and edges_are_cheap(blur) for blur in blurs):
            blurs, lam = lax.stop_gradient((blurs, term.weight))
            return edge_inverse(blurs, lam, Plan("transpose", term.power or 0, "krylov"), dtype)
    return circulant_inverse(A, equations.penalties, equations.dtype)
