"""Measure a PSF from data: from point sources, a photograph, or a sharp and blurred pair."""
