"""Regularised inverses, the choice of λ, and automatic restoration."""
