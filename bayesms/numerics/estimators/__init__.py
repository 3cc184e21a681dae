"""The arithmetic of the classical estimators."""
