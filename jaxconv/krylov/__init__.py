"""Krylov solves of linear systems, their verdict and their derivatives."""
