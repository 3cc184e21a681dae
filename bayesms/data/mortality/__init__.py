"""The mortality of a general population."""
