"""Boundaries, convolution operators and PSF models."""
