"""The log likelihood by transition, against the sum of its terms by subject."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms.likelihood import exact_times
from bayesms.likelihood.interface import Likelihood

OPTIONS = [
    {"weights": "weight"},
    {"clock": {"1->2": "both"}, "time_varying": "x"},
    {"clock": {"1->2": "reset"}},
    {"random_effects": "centre", "strata": "group", "entry_time": ["1->2"]},
]


@pytest.mark.filterwarnings("ignore::bayesms.BayesmsWarning")
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: ",".join(options))
def test_the_two_are_equal(options, monkeypatch):
    rng, size = np.random.default_rng(0), 200
    people = pd.DataFrame({"x": rng.normal(size=size), "weight": rng.lognormal(0, 0.3, size)})
    people = people.assign(centre=rng.choice([*"abcdef"], size), group=rng.choice([*"uv"], size))
    hazards = {"0->1": 0.3, "0->2": 0.1, "1->2": 0.3}
    data = ms.simulate(hazards, covariates=people, censoring=8, seed=0)
    spec = ms.Model(data, "x", cuts=3, **options)._spec
    slots, blocks = rng.normal(-0.5, 0.5, (4, spec.model.first_slot[-1])), [slice(0, size)]
    monkeypatch.setattr(exact_times, "_VALUES_PER_BLOCK", 300)
    np.testing.assert_allclose(
        spec.likelihood.by_transition(spec.model, slots, blocks),
        Likelihood.by_transition(spec.likelihood, spec.model, slots, blocks),
        rtol=1e-11,
    )
