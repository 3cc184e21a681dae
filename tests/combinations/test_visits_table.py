"""The rows for states seen at visits, against every column of the table.

A quantity of one profile does not depend on how the study was seen, so those cells are shared.
"""

import re
from functools import cached_property
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.special import logsumexp

import bayesms as ms
from bayesms import priors
from tests.combinations import columns, test_table
from tests.combinations.columns import EXACT, FEW, HORIZON, Case, flat, log_ratios
from tests.combinations.features import Feature
from tests.combinations.oracle import Oracle
from tests.report.reading import Report

pytestmark = test_table.pytestmark
ERRORS = {"0->1": priors.Specificity(0.9, 0.98), "1->0": priors.Sensitivity(0.8, 0.95)}
REFUSED = dict.fromkeys(
    ["validate", "partitions", "to_arviz"], "needs the times of the transitions"
)
ROWS = {
    "visits": Feature(refused=REFUSED),
    "misclassification": Feature(
        {"misclassification": ERRORS, "initial": {"0": 0.8, "1": 0.2}},
        {"ill_at_first": 0.2},
        refused=REFUSED,
    ),
}
OWN = {}
# These rest on what the cell of "with_log_likelihood" and tests/likelihood/test_visits.py show.
ELSEWHERE = {"to_pymc", "kfold", "pieces", "sample_prior", "average"}


def cell(function):
    OWN[function.__name__.replace("simulate_the_", "simulate the ")] = function
    return function


class VisitCase(Case):
    def read(self, table):
        errors = {"0->1": 0.05, "1->0": 0.1} if self.feature.options else None
        visits = ms.VisitHistory.from_events(
            super().read(table), stats.uniform(1.5, 2), misclassification=errors, seed=1
        )
        self.stays = visits.as_events().stays.astype({"from": str, "to": str})  # for the centres
        return visits

    @cached_property
    def log_likelihood(self):
        """In the few draws of the oracle: a forward pass through matrix exponentials."""
        wrong = np.tile(np.eye(3), (FEW, 1, 1))
        if self.feature.options:
            wrong = flat(self.fit.misclassification().sel(draw=self.few))
        rows = self.data.visits.groupby("id")
        return np.transpose([self._forward(own, wrong) for _, own in list(rows)[:40]])

    @property
    def few(self):
        return self.fit.hazard_ratios(draws=FEW)["draw"].values

    def _forward(self, rows, wrong):
        times, codes, who = rows["time"].values, rows["state"].values, rows.iloc[0][["x", "z"]]
        now = [0.8, 0.2, 0] * wrong[:, :, int(codes[0])]
        now /= now.sum(axis=1, keepdims=True)
        for entry, leave, code in zip(times, times[1:], codes[1:], strict=False):
            knots = np.unique(np.clip([0, 4, 8, 12, 99], entry, leave))
            for left, right in zip(knots, knots[1:], strict=False):  # noqa: RUF007
                rates = np.zeros((FEW, 3, 3))
                for name in self.oracle.names:
                    hazard = self.oracle.hazard(name, [right], 0.0, dict(who))[:, 0]
                    rates[:, int(name[0]), int(name[-1])] = hazard
                whole = rates - rates.sum(axis=2)[..., None] * np.eye(3)
                now = (now[:, None] @ linalg.expm(whole * (right - left)))[:, 0]
            seen = {"2": rates[:, :, 2], "alive": [1, 1, 0]}
            now = now * (seen[code] if code in seen else wrong[:, :, int(code)])
        return np.log(now.sum(axis=1))


@pytest.fixture(scope="module", params=ROWS)
def case(request, tmp_path_factory):
    return VisitCase(ROWS[request.param], tmp_path_factory.mktemp("row"))


@pytest.mark.parametrize("column", [name for name in columns.COLUMNS if name not in ELSEWHERE])
def test_a_cell_is_right_or_refused_by_name(case, column):
    with patch.dict(columns.COLUMNS, OWN):
        test_table.test_a_cell_is_right_or_refused_by_name(case, column)


@cell
def fit(case):
    yield next(columns.fit(case))


@cell
def validate(case):
    yield case.fit.validate(case.data, [9.0])


@cell
def partitions(case):
    yield case.model.fit(method="laplace", partitions=case.folder)


@cell
def simulate_the_study(case):
    oracle, chain, shares = columns.simulated(case, case.fit.simulate(10_000, seed=1))
    chances = case.fit.true_states().groupby("id").head(1).to_numpy()
    expected = 0
    for (x, z), rows in case.first_stays.reset_index().groupby(["x", "z"]):
        for state in (0, 1):
            solution = oracle.follow({"x": x, "z": z}, state, 0.0, HORIZON)
            expected += chances[rows.index, state].sum() * solution.at(HORIZON)[chain]
    yield shares, expected / len(chances), 0.017


@cell
def agreement(case):
    yield columns.not_rejected(case.check("agreement").table)
    draws = case.fit._posterior.dataset
    moved = case.with_draws(draws.assign({"beta_0->1": draws["beta_0->1"] + 0.7}))
    yield columns.rejected(case.check("agreement", moved).table.loc[["hazard_ratio"]])


@cell
def posterior_predictive(case):
    result = case.check("posterior_predictive", groups="x")
    counts, moves = result.table.loc["moves"].xs("", level="group"), case.data.moves()
    seen = np.array([moves.loc[*name.split("->")] for name in counts.index])
    yield counts["observed"], seen, 0
    yield counts["expected"], seen, 2 * np.sqrt(seen)
    yield result.passed, True, 0
    (wrong,) = columns.distorted(case).check("posterior_predictive").values()
    yield wrong.passed, False, 0


@cell
def markov(case):
    yield case.check("markov").passed, True, 0
    early = {0: 0.5, 4: 0.0}
    hazards = {"0->1": 0.1, "0->2": 0.02, "1->2": early}
    who = pd.DataFrame({"x": [0, 1], "z": [0, 1]})
    events = ms.simulate(hazards, 600, covariates=who, clock="reset", censoring=20, seed=1)
    visits = ms.VisitHistory.from_events(events, 2, seed=1)
    model = ms.Model(visits, cuts=[4, 8, 12], **case.feature.options)
    yield case.check("markov", model.fit(**columns.SAMPLING | {"chains": 1})).passed, False, 0


def does_not_apply(result):
    yield [result.passed is None, "times of the transitions" in result.message], True, 0


@cell
def proportional_hazards(case):
    yield from does_not_apply(case.check("proportional_hazards"))


@cell
def prior_predictive(case):
    prior = case.model.sample_prior(seed=1, draws=20)
    yield from does_not_apply(case.check("prior_predictive", prior))


@cell
def compare_classical(case):
    ours, options = case.fit.compare_classical()["hazard_ratios"], dict(case.feature.options)
    options["misclassification"] = list(options.get("misclassification", []))
    theirs = ms.classical.panel_markov(case.data, "x + z", cuts=[4, 8, 12], **options).table
    yield np.log(ours["likelihood"]), theirs["coef"], 0.05 * theirs["se"]
    yield (
        np.log(ours["likelihood_upper"] / ours["likelihood"]),
        1.96 * theirs["se"],
        0.1 * theirs["se"],
    )


def densities(case, fit):
    return fit.with_log_likelihood()["log_likelihood"]["history"]


@cell
def with_log_likelihood(case):
    yield flat(densities(case, case.fit).sel(draw=case.few))[:, :40], case.log_likelihood, 1e-6


@cell
def loo(case):
    logs = flat(densities(case, case.fit))
    plain = np.log(len(logs)) - logsumexp(-logs, axis=0)
    yield case.fit.loo().pointwise["total"], plain, 0.01 + 0.3 * logs.var(axis=0)


@cell
def save(case):
    case.fit.save(case.folder / "fit.nc")
    yield densities(case, ms.load(case.folder / "fit.nc")), densities(case, case.fit), EXACT


@cell
def report(case):
    fit = case.thinned(5)
    with columns.quick_reports():
        checks = fit.check(draws=39)
        path = fit.report(case.folder / "report.html", times=[HORIZON], checks=checks, groups="x")
    page, oracle = Report(path), Oracle(case.feature, case.stays, fit)
    for name in oracle.names:
        text = page.table("Hazard ratios").row("z", name.replace("->", " → "))[0]
        yield columns.shown(text, np.exp(log_ratios(oracle, name, "z")))
    yield page.table("How often each record").row("0"), case.data.moves().loc["0"], 0
    yield (
        len(re.findall("Cox|Nelson|Aalen-Johansen(?! needs)", " ".join(page.sections.values()))),
        0,
        0,
    )
    if case.feature.options:
        text = page.table("The chance of each wrong record").row("1", "0")[0]
        yield columns.shown(text, 100 * fit.misclassification().sel(state="1", recorded="0"))
