"""Sampling goes on, with the same draws, when nutpie's private interface is gone or changed."""

import numba
import numpy as np
import pytest
from nutpie import compile_pymc

import bayesms as ms

SAMPLING = {"seed": 1, "draws": 60, "tune": 60, "chains": 2, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")


@pytest.fixture(scope="module")
def model():
    return ms.Model(ms.datasets.load("fourD"), "age", cuts=3)


def other_arguments(*_):
    return None, numba.int64(numba.types.voidptr)


CHANGES = {
    "removed": lambda patch: patch.delattr(compile_pymc, "CompiledPyMCModel"),
    "other fields": lambda patch: patch.setattr(compile_pymc, "CompiledPyMCModel", dict),
    "other C function": lambda p: p.setattr(compile_pymc, "_make_c_logp_func", other_arguments),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_public_interface_gives_the_same_posterior_with_one_warning(model, monkeypatch, change):
    expected = model.fit(**SAMPLING).idata
    CHANGES[change](monkeypatch)
    with pytest.warns(ms.BayesmsWarning) as caught:
        found = model.fit(**SAMPLING).idata
    assert sum("public one" in str(warning.message) for warning in caught) == 1
    for group in ("posterior", "sample_stats"):
        for name, values in expected[group].data_vars.items():
            np.testing.assert_allclose(found[group][name], values, err_msg=name)
