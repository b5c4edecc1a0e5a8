"""The solvers' functions. Each is a call of `iterate` with one method and its options."""
