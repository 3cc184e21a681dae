"""Histories drawn from given or fitted hazards."""
