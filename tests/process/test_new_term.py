"""A term from outside the package: one class and its registration."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import bayesms as ms
from bayesms.process.priors import NormalBlock
from bayesms.process.terms import TERMS, Term
from bayesms.process.terms.setting import in_order, layout
from tests import simulated


@dataclass(frozen=True)
class Shift(Term):
    """A slot for the day shift, and one for the night shift."""

    form, reads, level_labels = "shift", ("night",), ("day", "night")

    @classmethod
    def of(cls, options, data, k):
        yield cls()

    @classmethod
    def blocks(cls, setting):
        for k, hazard in enumerate(setting.hazards):
            key, ones = setting.key(hazard.name, "shift"), np.ones(2)
            uses = in_order([k], hazard.group_slots("night"))
            fields = layout(f"shift_{key}", f"shifts_{key}", cls.level_labels, "strata", uses)
            yield NormalBlock(mean=0 * ones, sd=ones, unit=ones, **fields)

    def level_numbers(self, frame):
        return frame["night"].to_numpy(dtype=np.int64)


def test_its_levels_are_fitted_predicted_and_saved(monkeypatch, tmp_path):
    for module in ("specify.build", "specify.parameters", "process.hazard"):
        monkeypatch.setattr(f"bayesms.{module}.TERMS", (Shift, *TERMS))
    night = np.arange(600) % 2
    times = np.random.default_rng(0).exponential(1 / (1 + 2 * night))
    data = ms.EventHistory.from_stays(simulated.survival(times, np.inf, night=night))
    ms.Model(data, cuts=1).fit(seed=1, progress=False).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    rates = fit.hazards([1.0], by={"night": [0, 1]}).mean(("chain", "draw")).to_numpy().ravel()
    assert_allclose(rates, 300 / np.bincount(night, times), rtol=0.02)
    assert_array_equal(fit.idata["posterior"]["shifts_0->1"], Shift.level_labels)
