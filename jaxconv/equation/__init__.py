"""The convolution equation F * X = B: its matrix form, its solvability and its solution."""
