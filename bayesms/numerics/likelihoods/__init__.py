"""The sampler's kernel, and the log likelihoods that feed it."""
