"""Sampling, and the storage of draws."""
