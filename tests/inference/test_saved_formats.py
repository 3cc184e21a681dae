"""Fits that each format's own version saved, with what it predicted: see tools/save_fixtures.py.

They were written once, on one stack, so they also cross to the other.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesms as ms
from bayesms.data.operations.as_dataset import fingerprint
from bayesms.inference.storage import FORMAT_VERSION
from tests.tiers import quick_first

SAVED = Path(__file__).parent / "saved"
FITS = sorted(SAVED.glob("format_*/*.nc"))


def assert_predicts(fit, answers):
    for name, asked in answers.items():
        now = getattr(fit, name)(**asked["arguments"]).mean(("chain", "draw"))
        then = np.array(asked["mean"], dtype=float)
        tolerance = asked.get("tolerance", 1e-9)
        np.testing.assert_allclose(now, then, rtol=1e-8, atol=tolerance, err_msg=name)


def test_every_format_has_its_fits():
    assert {path.parent.name for path in FITS} == {
        f"format_{version}" for version in range(1, FORMAT_VERSION + 1)
    }


@pytest.mark.filterwarnings("ignore::bayesms.errors.BayesmsWarning")
@pytest.mark.parametrize(
    "path",
    quick_first(FITS, len(list(SAVED.glob("format_1/*.nc")))),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_saved_fit_predicts_what_it_did_and_again_in_the_present_format(path, tmp_path):
    fit, then = ms.load(path), json.loads(path.with_suffix(".json").read_text())
    fit.save(tmp_path / "again.nc")
    again = ms.load(tmp_path / "again.nc")
    assert again.idata.equals(fit.idata)
    for each in (fit, again):
        assert fingerprint(each.data) == then["data"]
        assert_predicts(each, then["answers"])
