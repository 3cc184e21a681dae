"""Every command, and the report, say what was counted as an event and what as censoring."""

import html

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bayesms.cli import app

ANALYSIS = """
[data]
file = "adtte.csv"
layout = "subjects"
status = "CNSR"
censored = 1
states = { 0 = "dead" }
[model]
formula = "arm"
cuts = 1
[fit]
seed = 1
chains = 2
draws = 500
progress = false
[output]
checks = false
report = false
"""
TOLD = (
    'Counted as events: 60 moves to "dead" ("CNSR" is 0). '
    'Counted as censored: 20 subjects ("CNSR" is 1).'
)


@pytest.mark.thorough
def test_the_coding_is_told_with_its_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = np.random.default_rng(0).exponential(size=80)
    table = pd.DataFrame({"time": times, "CNSR": np.repeat([0, 1], [60, 20]), "arm": [0, 1] * 40})
    table.to_csv("adtte.csv", index=False)
    (tmp_path / "a.toml").write_text(ANALYSIS)
    fit = "a-results/fit.nc"
    for command in ("inspect a.toml", "run a.toml", f"predict {fit} adtte.csv", f"report {fit}"):
        result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert TOLD in " ".join(result.output.split()), command
    assert TOLD in html.unescape((tmp_path / "a-results/report.html").read_text(encoding="utf-8"))
