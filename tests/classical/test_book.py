"""Figures printed in Beyersmann, Allignol and Schumacher (2012)."""

import numpy as np
import pytest

from bayesms import classical
from bayesms.data import EventHistory
from tests.classical.studies import cases, close, study
from tests.reference import stays

STAY = {"proportional": ["0->2", "1->2"]}
ADJUSTED = {"formula": {"0->2": "age + male", "1->2": "age + male"}, "shared": ["age", "male"]}
COX = {
    "sir.adm_death": ("sir.adm", "0->2", {"formula": "pneu"}),
    "sir.adm_discharge": ("sir.adm", "0->1", {"formula": "pneu"}),
    "abortion_induced": ("abortion", "0->1", {"formula": "group"}),
    "abortion_live_birth": ("abortion", "0->2", {"formula": "group"}),
    "abortion_spontaneous": ("abortion", "0->3", {"formula": "group"}),
    "icu.pneu_01": ("icu.pneu_3state", "0->1", {"formula": "age + sex"}),
    "icu.pneu_02": ("icu.pneu_3state", "0->2", {"formula": "age + sex"}),
    "icu.pneu_12": ("icu.pneu_3state", "1->2", {"formula": "age + sex"}),
    "icu.pneu_time_dependent": ("icu.pneu_3state", "1->2", STAY),
    "icu.pneu_time_dependent_adjusted": ("icu.pneu_3state", "1->2", STAY | ADJUSTED),
    "icu.pneu_time_dependent_death": ("icu.pneu_4state", "1->2", STAY),
    "icu.pneu_time_dependent_discharge": (
        "icu.pneu_4state",
        "1->3",
        {"proportional": ["0->3", "1->3"]},
    ),
}


def as_printed(values, figure):
    close(values, figure["computed"], 1e-7)
    assert (np.abs(np.asarray(values) - figure["printed"]) <= figure["tolerance"]).all()


@pytest.mark.parametrize("name", COX)
def test_cox_models(name):
    case, (source, transition, options) = cases("published")[f"book_cox_{name}"], COX[name]
    fit = classical.cox(study(source), **options)
    table = fit.table.loc[transition]
    table = table.iloc[np.argsort(~table.index.str.startswith("vs"), kind="stable")]
    as_printed(table["coef"], case["coef"])
    as_printed(table["se"], case["se"])
    for key in {"likelihood_ratio", "likelihood_ratio_wald_score"} & set(case):
        tests = fit.tests.loc[transition, ["likelihood_ratio", "wald", "score"]]
        as_printed(tests[: len(case[key]["printed"])], case[key])


@pytest.mark.parametrize("transition", ["0->1", "1->0"])
def test_the_ventilation_models_with_entry_times_and_not_as_printed(transition):
    case = cases("published")[f"book_cox_sir.cont_{transition.replace('->', '')}"]
    table = stays("sir.cont")
    as_in_book = EventHistory.from_stays(table.assign(id=table.index, entry=0))
    wrong = classical.cox(as_in_book, "age + male").table.loc[transition]
    right = classical.cox(study("sir.cont"), "age + male").table.loc[transition]
    for key in ("coef", "se"):
        as_printed(wrong[key], case[key])
        close(right[key], case["with_entry_times"][key], 1e-7)
    robust = classical.cox(study("sir.cont"), "age + male", robust=True).table.loc[transition]
    close(robust["se"], case["with_entry_times"]["robust_se"], 1e-7)


def test_counts():
    def events(name, groups=None):
        return classical.occurrence_exposure(study(name), groups=groups).events.values[..., 0]

    def printed(name, key="counts"):
        return cases("published")[f"book_counts_{name}"][key]["printed"]

    for name, size in (("sir.adm", 2), ("fourD", 2), ("icu.pneu_4state", 5)):
        censored = (study(name).arrays.target < 0).sum()
        close([*events(name), censored], printed(name.split("_")[0])[: size + 1])
    close(events("sir.adm", "pneu")[1, 1], printed("sir.adm")[4])
    for k in (0, 1):
        close(events("abortion", "group")[k], printed("abortion", f"group{k}"))
        close(events("okiss", "allo")[k, :2], printed("okiss", f"allo{k}")[1:])


def test_the_quantile_of_the_length_of_stay_allows_for_censoring():
    case = cases("published")["book_quantile_sir.adm"]
    close(
        classical.survival_quantiles(study("sir.adm"), 0.95).estimate, case["quantile"]["computed"]
    )
    ended = EventHistory.from_stays(stays("sir.adm").assign(to="1"))
    as_printed(classical.survival_quantiles(ended, 0.95).estimate, case["ignoring_censoring"])


def test_the_median_age_is_over_patients():
    case = cases("published")["book_median_age_icu.pneu"]
    ages = study("icu.pneu_3state").stays.drop_duplicates("id")["age"]
    close([ages.median()], case["median"]["computed"])
