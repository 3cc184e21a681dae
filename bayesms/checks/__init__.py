"""Checks that can fail, and the comparison of models."""

from bayesms.checks.result import CheckResult

__all__ = ["CheckResult"]
