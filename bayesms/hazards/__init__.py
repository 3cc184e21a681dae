"""The definition of the hazards: cuts, priors, likelihood and the PyMC graph."""
