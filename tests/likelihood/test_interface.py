"""A likelihood from outside the package: one class, one compiled function, and a registration."""

import numba
import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms.likelihood import LIKELIHOODS
from bayesms.likelihood.exact_times import ExactTimes
from bayesms.numerics.likelihoods.density import ADDEND, pack

EVENTS, PERSON_TIME = 400.0, 100.0


@numba.cfunc(ADDEND)
def registry(size, slots, slope, buffer):
    words = numba.carray(buffer, buffer[0])
    events, person_time = words.view(np.float64)[words[3] : words[4]]
    slope[0] += events - person_time * np.exp(slots[0])
    return events * slots[0] - person_time * np.exp(slots[0])


class WithRegistry(ExactTimes):
    """Two registries also counted the events of a constant hazard."""

    form = "with_registry"
    refusals = dict.fromkeys(["clock=", 'method="laplace"', "LOO"], "cannot use a registry.")

    def for_kernel(self, model, rows, first_slot):
        half = registry, pack([np.array([EVENTS, PERSON_TIME]) / 2])
        return super().for_kernel(model, rows, first_slot)._replace(addends=[half, half])


@pytest.fixture
def data(monkeypatch):
    for module in ("build", "specification"):
        monkeypatch.setattr(f"bayesms.specify.{module}.LIKELIHOODS", (WithRegistry, *LIKELIHOODS))
    times = np.random.default_rng(0).exponential(1.0, 100)
    stays = {"id": range(100), "from": "a", "to": "b", "entry": 0.0, "exit": times}
    return ms.EventHistory.from_stays(pd.DataFrame(stays))


def test_its_addends_reach_the_posterior_and_it_is_saved(data, tmp_path):
    fit = ms.Model(data, cuts=1).fit(seed=1, progress=False)
    rate = (100 + EVENTS) / (data.stays["exit"].sum() + PERSON_TIME)
    assert float(fit.hazards([1.0]).mean()) == pytest.approx(rate, rel=0.01)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert loaded._posterior.run == fit._posterior.run
    with pytest.raises(ms.ModelError, match="LOO cannot use a registry"):
        loaded.loo()


def test_it_refuses_options_and_methods_by_name(data):
    with pytest.raises(ms.ModelError, match="clock= cannot use a registry"):
        ms.Model(data, clock="reset")
    with pytest.raises(ms.ModelError, match='"laplace" cannot use a registry'):
        ms.Model(data).fit(method="laplace")
