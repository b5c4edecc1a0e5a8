"""Compiled loops, Krylov methods and the implicit derivative rules that all solvers share."""
