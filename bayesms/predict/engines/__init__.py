"""Ways to carry a cohort through the hazards."""
