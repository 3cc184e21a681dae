"""Quantities and simulated paths from draws of the hazards."""
