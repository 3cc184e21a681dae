"""The cases that R's msm computed, as visits, as arguments of a model, and as its slots."""

import numpy as np
import pandas as pd

import bayesms as ms
from tests import reference

CAV = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
SHARED = {"donor": [["1->2", "2->3"], ["2->1", "3->2"], ["1->4", "2->4", "3->4"]]}


def case_of(name):
    """Those of panel_msm.json are put in the form of panel_more.json."""
    if name in (cases := reference.expected("panel_more")):
        return cases[name]
    own = reference.expected("panel_msm")[name.removesuffix("_undated")]
    model = {"states": [1, 2, 3, 4], "transitions": CAV, "subject": "PTNUM", "time": "years"}
    model |= {"state": "state", "exact_entry": [] if name.endswith("_undated") else [4]}
    case = {"data": "data/test-only/cav_schemes.csv", "model": model}
    value = own["minus2loglik" + "_without_deathexact" * name.endswith("_undated")]
    if "log_intensity" not in own:
        logs = [[np.log(own["Q"][int(t[0]) - 1][int(t[-1]) - 1])] for t in CAV]
        return case | {"fixed": {"log_intensity": logs, "minus2loglik": value}}
    estimate = {"log_intensity": np.c_[own["log_intensity"]], "minus2loglik": value}
    se = {"log_intensity": np.c_[own["log_intensity_se"]]}
    for term, effect in own.get("effects", {}).items():
        if term == "donor":
            estimate["effects"], se["effects"] = {term: effect["coef"]}, {term: effect["se"]}
        else:
            model["cuts"] = [5]
            estimate["log_intensity"] = np.c_[own["log_intensity"], effect["coef"]].cumsum(axis=1)
            se["log_intensity"] = np.c_[own["log_intensity_se"], np.full(7, np.nan)]
    return case | {"estimate": estimate, "se": se}


def visits_of(case, table=None):
    model = case["model"]
    table = pd.read_csv(reference.reference_file(case["data"])) if table is None else table
    terms = list(case.get("fixed", case.get("estimate")).get("effects", ()))
    return ms.VisitHistory.from_visits(
        table,
        id=model["subject"],
        time=model["time"],
        state=model["state"],
        transitions=model["transitions"],
        dated=list(map(str, model.get("exact_entry", ()))),
        uncertain={code: list(map(str, own)) for code, own in model.get("censor", {}).items()},
        verified=model.get("obstrue"),
        observation=model.get("obstype"),
        covariates=terms,
    )


def arguments_of(case, values):
    """Only the terms and cuts that these values use."""
    model, formula, cuts = case["model"], {}, {}
    for k, name in enumerate(model["transitions"]):
        terms = [term for term, own in values.get("effects", {}).items() if own[k]]
        formula[name] = " + ".join(terms) or None
        cuts[name] = model["cuts"] if np.ptp(values["log_intensity"][k]) else 1
    arguments = {"formula": formula, "cuts": cuts, "misclassification": model.get("errors")}
    if max(model.get("initial", [1])) < 1:
        arguments["initial"] = dict(zip(map(str, model["states"]), model["initial"], strict=True))
    if "97" in model.get("censor", ()):
        arguments["initial"] = {"1": 0.5, "2": 0.5}
    return arguments


def slots_of(spec, case, values):
    slots = []
    for hazard in spec.hazards:
        k = case["model"]["transitions"].index(hazard.name)
        effects = [values["effects"][term][k] for term in hazard.terms]
        logs = np.array(values["log_intensity"][k][: len(hazard.cuts) + 1])
        slots += [*(logs + hazard.centre[:-1] @ effects), *effects]
    return np.array([*slots, *values.get("E_logit", ())])
