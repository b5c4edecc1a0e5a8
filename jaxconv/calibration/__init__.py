"""Measure from data what a restoration needs: the PSF and the noise."""
