"""Fine and Gray's model, where follow-up differs between groups."""

import numpy as np
import pandas as pd
import pytest

from bayesms import ArgumentError, BayesmsWarning, EventHistory, classical
from tests.classical.studies import close, cut_in_two, history

CRR = {"method": "fine-gray", "ties": "breslow"}


def trial(n, follow_up=(4, 0.8), seed=5):
    """Neither covariate has an effect."""
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    x, time = rng.normal(size=n).round(1), rng.exponential(size=n)
    end, cause = rng.exponential(np.take(follow_up, arm)), np.random.default_rng(1).random(n)
    status = (time < end) * np.where(cause < 0.5, 1, 2)
    return pd.DataFrame({"time": np.minimum(time, end), "status": status, "arm": arm, "x": x})


def fit(table, formula="arm + x", **options):
    return classical.fine_gray(EventHistory.from_subjects(table), formula, "1", **options).table


def sandwich(table, coef):
    """Fine and Gray's eta and psi with every weight written out, for untied times."""
    time, status, arm = (table[name].to_numpy() for name in ("time", "status", "arm"))
    x, events = table[["arm", "x"]].to_numpy(), np.flatnonzero(status == 1)
    peers = (arm == arm[:, None]) & (time >= time[:, None])  # (censoring, subject)
    hazard = (status == 0) / peers.sum(axis=1)

    def followed(t, group):
        return np.prod(1 - hazard[(arm == group) & (time < t)])

    weight = [
        [followed(t, a) / followed(u, a) for u, a in zip(time, arm, strict=True)]
        for t in time[events]
    ]
    weight = np.where(time >= time[events, None], 1, (status == 2) * np.array(weight))
    share = weight * np.exp(x @ coef) / (weight @ np.exp(x @ coef))[:, None]
    gap = x - (share @ x)[:, None]
    eta = np.einsum("ei,eik->ik", (events[:, None] == np.arange(len(x))) - share, gap)
    earlier = (arm == arm[:, None]) & (time < time[:, None])
    q = np.einsum("ce,ci,ei,eik->ck", time[events] >= time[:, None], earlier, share, gap)
    psi = (np.diag(status == 0) - peers * hazard[:, None]).T @ (q / peers.sum(axis=1)[:, None])
    influence = (eta + psi) @ np.linalg.inv(np.einsum("ei,eik,eil->kl", share, gap, gap))
    return np.sqrt((influence**2).sum(axis=0))


def test_coefficients_match_crr_and_errors_the_written_out_sandwich():
    """The values are from cmprsk 2.2.12, with cengroup = arm."""
    table = trial(60)
    found = fit(table, censoring_groups="arm", **CRR)
    close(found["coef"], [-1.17861671812, 0.102682730257], 1e-9)
    close(found["se"], sandwich(table, found["coef"].to_numpy()), 1e-9)
    close(fit(table, censoring_groups="arm")["coef"], found["coef"], 1e-9)
    tied = table.assign(time=np.ceil(10 * table["time"]) / 10)
    close(fit(tied, censoring_groups="arm", **CRR)["coef"], [-1.20762795971, 0.0876996335025], 1e-9)


@pytest.mark.parametrize("method", ["geskus", "fine-gray", "imputation"])
def test_pooled_weights_mislead_with_a_warning_and_grouped_ones_do_not(method):
    table, options = trial(4000, (10, 0.7)), {"method": method, "seed": 1, "imputations": 5}
    with pytest.warns(BayesmsWarning, match='censoring_groups="arm"') as caught:
        pooled = fit(table, **options)
    grouped = fit(table, censoring_groups="arm", **options).iloc[0]
    assert pooled["z"].iloc[0] < -3 and abs(grouped["z"]) < 2
    (told,) = (float(str(w.message).split("about ")[1].split()[0]) for w in caught)
    assert abs(np.log(told) - grouped["coef"]) < grouped["se"] / 2
    close(fit(table, censoring_groups=[], **options), pooled)


def test_follow_up_that_goes_with_a_number_gets_a_warning():
    table = trial(4000, (10, 0.7)).assign(year=lambda t: 2010 + 8 * t["arm"] + t["x"])
    with pytest.warns(BayesmsWarning, match='depends on "year".*a few classes'):
        fit(table, "year")


@pytest.mark.parametrize("n", [40, 400])
def test_equal_follow_up_gets_no_warning(n, recwarn):
    for seed in range(10):
        fit(trial(n, (1.5, 1.5), seed))
    assert not [w for w in recwarn if "depends on" in str(w.message)]


def test_two_columns_are_crossed_and_cut_stays_change_nothing():
    table = trial(300).assign(high=lambda t: t["x"] > 0, cell=lambda t: 2 * t["arm"] + t["high"])
    stays = cut_in_two(EventHistory.from_subjects(table).stays, 0)
    for options in ({}, CRR):
        data, groups = EventHistory.from_stays(stays), ["arm", "high"]
        found = classical.fine_gray(data, "arm + x", "1", censoring_groups=groups, **options)
        close(found.table, fit(table, censoring_groups="cell", **options))


def test_a_group_that_is_never_censored_lingers_to_the_end():
    table = trial(200, (np.inf, np.inf))
    table.loc[table["arm"] == 1, "time"] /= 5
    data = EventHistory.from_subjects(table, censored=[])
    close(*(classical.fine_gray(data, "arm", "1", censoring_groups=g).table for g in ("arm", None)))


def test_groups_must_be_few_and_fixed():
    with pytest.raises(ArgumentError, match="too many for censoring_groups"):
        fit(trial(300).assign(age=np.arange(300) / 7), censoring_groups="age")
    rows = [(1, "0", "cens", 0, 1, 0), (1, "0", "1", 1, 2, 1), (2, "0", "2", 0, 3, 0)]
    with pytest.raises(ArgumentError, match="changes during follow-up"):
        classical.fine_gray(history(rows, "arm"), None, "1", censoring_groups="arm")
