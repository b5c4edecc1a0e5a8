"""The two halves of an objective: noise models, and priors."""
