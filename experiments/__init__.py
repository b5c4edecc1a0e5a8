"""The studies and benchmarks whose figures the docs quote. Run each with `python -m`."""
