"""Boundary rules, and the primitives that convolve and filter."""
