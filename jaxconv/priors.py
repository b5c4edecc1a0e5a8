"""Priors for `minimize`: what scenes look like."""

from jaxconv.objectives.constraints import Box, NonNegative
from jaxconv.objectives.denoiser import Denoiser
from jaxconv.objectives.framelets import Framelet
from jaxconv.objectives.generalised_variation import TGV
from jaxconv.objectives.learned import Learned
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.roughness import L1, TV, Hessian
from jaxconv.objectives.wavelets import Wavelet

__all__ = [
    "L1",
    "TGV",
    "TV",
    "Box",
    "Denoiser",
    "Framelet",
    "Hessian",
    "Learned",
    "NonNegative",
    "Prior",
    "Wavelet",
]
