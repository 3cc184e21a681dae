"""``bayesms predict``."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import bayesms as ms
from bayesms.cli import predict as command
from bayesms.cli.terminal import guarded

PEOPLE = pd.DataFrame({"age": [70.5, 40.0], "sex": ["M", "F"]}, index=["007", "=a"])
TABLE = "id,age,sex\n007,70.5,M\n=a,40,F\n"


@pytest.fixture(scope="module")
def saved(ventilation_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    ventilation_fit.save(path)
    return path


@pytest.fixture
def run(saved, tmp_path):
    app = typer.Typer()
    app.command()(guarded(command.predict))

    def run(text, *options, fit=saved):
        (tmp_path / "new.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        output = tmp_path / "out.csv"
        arguments = [fit, tmp_path / "new.csv", "-o", output, "--draws", 40, *options]
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        table = pd.read_csv(output, dtype={"id": str}) if result.exit_code == 0 else None
        return table, " ".join(result.output.split())

    return run


@pytest.mark.parametrize(
    "text", [TABLE, "ID;Age;Sex;other\r\n007;70,5; M ;\r\n=a;40;F;x\r\n".encode("utf-16")]
)
def test_the_table_is_that_of_the_python_call(run, ventilation_fit, monkeypatch, text):
    monkeypatch.setattr(command, "_VALUES_PER_BLOCK", 1)
    table, said = run(text, "--times", "7,14", "--start", 2, "--prob", 0.8)
    draws = ventilation_fit.transition_probabilities([7, 14], 2, covariates=PEOPLE, draws=40)
    expected = ms.summarize(draws.sel(from_state=["0", "1"]), 0.8)
    assert list(table) == ["id", "from_state", "to_state", "time", *expected]
    assert table["id"].unique().tolist() == ["007", "'=a"]
    np.testing.assert_allclose(table[list(expected)], expected, atol=1e-12)
    assert "2 subjects from time 2 to 7, 14, with 80% intervals" in said


def test_another_quantity_from_one_state_at_the_default_times(run):
    table, _ = run("age,sex\n60,F\n", "--quantity", "time_in_state", "--from-state", "1")
    assert set(table["row"]) == set(table["from_state"]) == {1}
    totals = table.groupby("time")["mean"].sum()
    assert len(totals) == 3
    np.testing.assert_allclose(totals, totals.index)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,agee,sex\n1,60,F\n", [], 'needs a column "age". Did you mean "agee"?'),
        (TABLE + "3,,F\n", [], '"age" is missing in 1 row (first at line 4)'),
        (TABLE + "3,60,\n", [], '"sex" is missing in 1 row (first at line 4)'),
        (TABLE + "3,old,F\n", [], 'not a number in 1 row (first at line 4: "old")'),
        (TABLE + "3,inf,F\n", [], '"age" is infinite in 1 row (first at line 4'),
        (TABLE + "3,60,W\n", [], 'did not have in 1 row (first at line 4: "W")'),
        (TABLE + "007,60,F\n", [], "repeats an earlier one"),
        (TABLE, ["--id", "patient"], 'needs a column "patient"'),
        (TABLE, ["--times", "7;x"], "--times takes numbers"),
        (TABLE, ["--from-state", "9"], '--from-state names the state "9"'),
        (TABLE, ["--quantity", "time_in_states"], 'Did you mean "time_in_state"'),
        (TABLE, ["--prob", "95"], "between 0 and 1"),
    ],
)
def test_mistakes_get_a_sentence_and_no_file(run, tmp_path, text, options, message):
    table, said = run(text, *options)
    assert table is None
    assert message in said
    assert not (tmp_path / "out.csv").exists()


def test_nothing_is_overwritten_unasked(run, tmp_path):
    run(TABLE)
    assert "pass --overwrite" in run(TABLE)[1]
    assert run(TABLE, "--overwrite")[0] is not None
    assert "one of the inputs" in run(TABLE, "-o", tmp_path / "new.csv", "--overwrite")[1]


def test_random_effects_of_new_subjects(run, tmp_path):
    people = pd.DataFrame({"centre": ["01", "02", "1"] * 30})
    data = ms.simulate({"0->1": 1.0, "1->0": 1.0}, covariates=people, censoring=5, seed=1)
    model = ms.Model(data, random_effects={"centre": ["0->1"], "id": ["1->0"]})
    model.sample_prior(seed=1, draws=40).save(path := tmp_path / "prior.nc")
    text = "id,centre\n1,01\n2,01\n3,1\n4,03\n"
    assert "--new-groups" in run(text, fit=path)[1]
    table, said = run(text, "--new-groups", fit=path)
    assert 'averaged over the random effect of "id"' in said
    assert "prior predictions" in said
    means = table["mean"].to_numpy().reshape(4, -1)
    assert [np.allclose(means[0], other) for other in means[1:]] == [True, False, False]


@pytest.mark.thorough
def test_pymc_is_not_imported(saved, tmp_path):
    (tmp_path / "new.csv").write_text(TABLE)
    code = (
        "import sys; from pathlib import Path; from bayesms.cli.predict import predict;"
        "predict(Path(sys.argv[1]), Path('new.csv'), draws=8);"
        "assert not {'pymc', 'pytensor', 'nutpie'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, saved], cwd=tmp_path, check=True)
    assert (tmp_path / "predictions.csv").exists()
