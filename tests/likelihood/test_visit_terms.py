"""Strata, smooths and random slopes where a move is only known to lie between two visits."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms


@pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")
def test_the_likelihood_of_visits_is_that_of_the_predicted_hazards():
    rng, size, times = np.random.default_rng(0), 300, np.arange(6.0)
    who = pd.DataFrame({"x": rng.normal(size=size), "arm": rng.integers(2, size=size)})
    who = who.assign(site=rng.integers(2, size=size), unit=rng.integers(4, size=size))
    shape = np.where(who["site"], 2.0, 0.7)
    onset = 3 * (rng.exponential(size=size) / np.exp(who["arm"] / 2)) ** (1 / shape)
    table = who.assign(id=range(size), onset=onset).merge(pd.Series(times, name="time"), "cross")
    table = table[table["time"] < table["onset"] + 1]
    table = table.assign(state=np.where(table["time"] < table["onset"], "well", "ill"))
    visits = ms.VisitHistory.from_visits(table.drop(columns="onset"), transitions=["well->ill"])
    terms = {"strata": "site", "random_effects": "unit", "random_slopes": "arm | unit"}
    model = ms.Model(
        visits, "s(x, k=4) + arm", cuts=[1.5, 3], time_varying="arm", effect_cuts=[2], **terms
    )
    fit = model.fit(seed=1, draws=100, chains=1, tune=150, progress=False)

    staying = np.exp(-fit.cumulative_hazards(times, covariates=who).values[0, :, :, 0])
    chances = -np.diff(staying, append=0)[:, range(size), np.minimum(onset, 5).astype(int)]
    ours = fit.with_log_likelihood()["log_likelihood"]["history"].values[0]
    np.testing.assert_allclose(ours, np.log(chances), atol=1e-4)
    ratios = np.log(fit.relative_hazards({"site": [1]}, {"site": 0}, [0.5, 4]))
    assert (ratios.isel(time=0) < ratios.isel(time=1)).all()
