"""Priors for `minimize`: what scenes look like."""

from jaxconv.objectives.learned import Learned
from jaxconv.objectives.priors import L1, Denoiser, NonNegative, Prior
from jaxconv.objectives.roughness import TV, Hessian

__all__ = ["L1", "TV", "Denoiser", "Hessian", "Learned", "NonNegative", "Prior"]
