"""The Markov property and proportional hazards."""
