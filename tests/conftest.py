"""Fits that several test files share."""

import gc
import os
import re

# Small matrices gain nothing from BLAS threads, which fight the test workers for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import bayesms as ms
from bayesms import progress
from tests import reference

# In the name of a test or of its file.
ON_THE_STACK = re.compile("pymc|arviz|sampling|fallback|saved_formats|model_comparison|compiled")

gc.set_threshold(100_000)  # with these libraries loaded, a full collection takes a quarter second


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if ON_THE_STACK.search(f"{item.path.name} {item.name}"):
            item.add_marker("stack")


@pytest.fixture(scope="session", autouse=True)
def _patient():
    """What a test prints must not depend on how busy the machine is."""
    progress.PATIENCE = 3600


@pytest.fixture(scope="session")
def ventilation():
    """sir.cont, with states "0" (not ventilated), "1" (ventilated) and "2" (end of stay)."""
    return ms.EventHistory.from_stays(reference.stays("sir.cont"))


@pytest.fixture(scope="session")
def ventilation_fit(ventilation):
    return ms.Model(ventilation, "age + sex").fit(seed=1, progress=False)
