"""Config-driven studies: test problems, the runner, the run folder and its report."""
