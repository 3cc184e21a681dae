"""The methods by which a fit is reported."""

from bayesms.checks.methods import Checking


class Reporting(Checking):
    """A base of `Fit`."""
