"""Dates, clocks and ties."""
