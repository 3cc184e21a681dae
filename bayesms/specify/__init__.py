"""From options and data to a hazard model and a likelihood: the default cuts and priors."""
