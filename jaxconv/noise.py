"""Noise models for `minimize`: how the blurred scene was recorded."""

from jaxconv.objectives.noise import Gaussian, Noise, Poisson

__all__ = ["Gaussian", "Noise", "Poisson"]
