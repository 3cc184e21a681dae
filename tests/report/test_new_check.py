"""A check is one function and its registration: nothing else needs to know of it."""

import pandas as pd

import bayesms as ms
from bayesms.checks.registry import CHECKS, Check


def enough_subjects(posterior, rng, draws):
    label = {"quantity": "probability", "where": "ill", "group": "", "time": [1.0, 2.0]}
    curves = pd.DataFrame(label | {"observed": 0.5, "expected": 0.4, "lower": 0.3, "upper": 0.6})
    count = posterior.spec.data.n_subjects
    return ms.CheckResult("size", count > 1000, f"{count} in {draws} draws.", curves=curves)


def test_a_registered_check_is_run_drawn_and_named_in_the_methods(fit, read_report, monkeypatch):
    entry = Check(enough_subjects, "Study size", "counting heads", "The heads.", ("draws",))
    monkeypatch.setitem(CHECKS, "size", entry)
    sections = read_report(fit, checks=fit.check("size", draws=50)).sections
    assert "Study size. 240 in 50 draws." in sections["summary"]
    assert "Study size: failed" in sections["checks"]
    assert "The heads." in sections["checks"]
    assert "Of these, counting heads showed a problem." in sections["methods"]
