"""The reference data sets as tables of stays, and the values that R gives for them.

The recodings use pandas alone, so that they check the package's own readers.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
SHIPPED = Path(__file__).resolve().parents[1] / "bayesms" / "data" / "examples"
STUDIES = (
    "icu.pneu_3state",
    "icu.pneu_4state",
    "sir.cont",
    "abortion",
    "fourD",
    "los.data",
    "sir.adm",
    "okiss",
    "ebmt3",
    "prothr",
    "mgus2",
    "fleming1978",
)


def reference_file(relative):
    """A file of the reference folder. Without it the test skips, except in CI."""
    path = REFERENCE / relative
    if not path.exists():
        if os.environ.get("CI"):
            pytest.fail(f"The reference file {relative} is missing.")
        pytest.skip(f"The reference file {relative} is not beside this checkout.")
    return path


def raw_file(name):
    shipped = SHIPPED / f"{name}.csv"
    return shipped if shipped.exists() else reference_file(f"data/test-only/{name}.csv")


def expected(name):
    """The cases of one file of expected values."""
    return json.loads(reference_file(f"expected/{name}.json").read_text())["cases"]


def _table(ids, source, target, entry, leave, **covariates):
    columns = {"id": ids, "from": source, "to": target, "entry": entry, "exit": leave}
    return pd.DataFrame(columns | covariates).astype({"from": str, "to": str})


def _competing(raw, censored, ids, male, **covariates):
    target = raw["status"].astype(str).where(raw["status"] != censored, "cens")
    is_male = (raw["sex"] == male).astype(int)
    return _table(ids, 0, target, 0.0, raw["time"], sex=raw["sex"], male=is_male, **covariates)


def _illness_death(ids, ill, ill_time, end_state, end_time, **covariates):
    first_exit = np.where(ill, ill_time, end_time)
    first = _table(ids, 0, np.where(ill, "1", end_state), 0.0, first_exit, **covariates)
    second = _table(ids, 1, end_state, ill_time, end_time, **covariates)[ill]
    return pd.concat([first, second]).sort_values(["id", "entry"]).reset_index(drop=True)


def _person(raw):
    return {"age": raw["age"], "sex": raw["sex"], "male": (raw["sex"] == "M").astype(int)}


def stays(study):
    """One of `STUDIES`, recoded as the files of expected values describe."""
    raw = pd.read_csv(raw_file(study.split("_")[0]))
    if study.startswith("icu.pneu"):
        ending = raw["event"].astype(str) if study.endswith("4state") else "2"
        goes_on = raw.duplicated("id", keep="last")
        target = np.where(raw["status"] == 1, ending, np.where(goes_on, "1", "cens"))
        return _table(raw["id"], raw["pneu"], target, raw["start"], raw["stop"], **_person(raw))
    if study == "sir.cont":
        entry = raw.groupby("id")["time"].shift(fill_value=0)
        return _table(raw["id"], raw["from"], raw["to"], entry, raw["time"], **_person(raw))
    if study == "abortion":
        return _table(raw["id"], 0, raw["cause"], raw["entry"], raw["exit"], group=raw["group"])
    if study == "fourD":
        return _competing(raw, 0, raw["id"], "Male", age=raw["age"])
    if study == "sir.adm":
        return _competing(raw, 0, raw["id"], "M", age=raw["age"], pneu=raw["pneu"])
    if study == "okiss":
        return _competing(raw, 11, raw.index + 1, "m", allo=raw["allo"])
    if study == "los.data":
        end = raw[["j.02", "j.03", "j.12", "j.13"]].min(axis=1)
        ending = np.where(np.isfinite(raw[["j.02", "j.12"]].min(axis=1)), "2", "3")
        return _illness_death(raw["adm.id"], np.isfinite(raw["j.01"]), raw["j.01"], ending, end)
    if study == "ebmt3":
        indicators = {
            "ALL": raw["dissub"] == "ALL",
            "CML": raw["dissub"] == "CML",
            "age20_40": raw["age"] == "20-40",
            "age_over40": raw["age"] == ">40",
            "mismatch": raw["drmatch"] == "Gender mismatch",
            "tcd": raw["tcd"] == "TCD",
        }
        covariates = {name: flag.astype(int) for name, flag in indicators.items()}
        ending = np.where(raw["rfsstat"] == 1, "2", "cens")
        recovered = raw["prstat"] == 1
        return _illness_death(
            raw["id"], recovered, raw["prtime"], ending, raw["rfstime"], **covariates
        )
    if study == "mgus2":
        progression = raw["ptime"] - 0.1 * (raw["ptime"] == raw["futime"])
        ending = np.where(raw["death"] == 1, "2", "cens")
        return _illness_death(
            raw["id"], raw["pstat"] == 1, progression, ending, raw["futime"], **_person(raw)
        )
    if study == "prothr":
        raw = raw[raw["Tstart"] < raw["Tstop"]].sort_values(["id", "Tstart", "status"])
        raw = raw.drop_duplicates(["id", "Tstart"], keep="last").reset_index(drop=True)
        target = raw["to"].astype(str).where(raw["status"] == 1, "cens")
        treated = (raw["treat"] == "Prednisone").astype(int)
        return _table(
            raw["id"], raw["from"], target, raw["Tstart"], raw["Tstop"], prednisone=treated
        )
    return raw.astype({"from": str, "to": str})
