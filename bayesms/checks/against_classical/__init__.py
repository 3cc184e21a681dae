"""A fit beside Cox and Aalen-Johansen."""
