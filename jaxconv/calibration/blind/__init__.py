"""Estimate the blur of a photograph from the photograph alone."""
