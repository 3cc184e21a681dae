"""How people move: options, terms and priors, without any data."""
