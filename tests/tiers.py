"""Which cases of a parametrised test every run has."""

import pytest


def quick_first(cases, quick=1):
    """The first `quick` cases as they are, and the others marked as thorough."""
    return [
        pytest.param(case, marks=[pytest.mark.thorough] * (number >= quick))
        for number, case in enumerate(cases)
    ]
