"""Formulas, and the coding of covariates."""
