"""The methods by which a fit is checked."""

from bayesms.predict.quantities import Quantities


class Checking(Quantities):
    """A base of `Fit`."""
