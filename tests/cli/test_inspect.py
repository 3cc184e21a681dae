"""``bayesms inspect``."""

import re
import subprocess
import sys
import tomllib

import pytest
from typer.testing import CliRunner

from bayesms import datasets
from bayesms.cli import app
from tests.data.helpers import random_history
from tests.reference import raw_file

HEADER = "id,from,to,entry,exit,bmi\n"


def inspect(*arguments):
    result = CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False)
    return result.exit_code, re.sub(r"\s+", " ", result.output)


@pytest.fixture
def stays(tmp_path):
    path = tmp_path / "stays.csv"
    path.write_text(HEADER + "1,0,1,0,2,\n1,1,2,2,6,\n\n2,0,cens,0,6,22\n")
    return path


def test_counts_rates_missing_values_and_notes_are_shown(stays):
    status, output = inspect(stays)
    assert status == 0
    for part in (
        "0->1 1 8 0.125",
        "1->2 1 4 0.25",
        "bmi (1 subject)",
        "1 empty row",
        "No problems",
    ):
        assert part in output


def test_every_problem_is_shown_at_once_with_the_counts_so_far(stays):
    stays.write_text(HEADER + "1,0,1,5,2,\n2,0,1,0,x,20\n3,0,censored,0,6,22\n4,0,1,0,4,\x1b[2J\n")
    status, output = inspect(stays)
    assert status == 1
    for part in ("3 problems", "id 1; line 2", "id 2; line 3", "id 3; line 4", "0->1 1 10 0.1"):
        assert part in output
    assert "\x1b" not in output


@pytest.mark.parametrize(("name", "layout"), [("sir.cont", "transitions"), ("fourD", "subjects")])
def test_the_layout_is_told_from_the_columns(name, layout):
    status, output = inspect(datasets.path(name))
    assert (status, f'layout "{layout}"' in output) == (0, True)


def test_the_long_form_is_not_taken_for_another_layout(tmp_path):
    random_history(0).to_mstate().to_csv(tmp_path / "long.csv", index=False)
    assert 'layout "mstate"' in inspect(tmp_path / "long.csv")[1]


def test_intervals_with_a_status_start_a_formula_of_what_stays_fixed(tmp_path):
    rows = (
        f"{n},{k},{k + 1},{int(k < 2)},{n % 2},{k + n % 3}" for n in range(12) for k in range(3)
    )
    (table := tmp_path / "falls.csv").write_text(
        "id,tstart,tstop,status,arm,dose\n" + "\n".join(rows)
    )
    assert "recurrent=True" in inspect(table)[1]
    assert inspect(table, "--set", "recurrent=True", "--write", tmp_path / "falls.toml")[0] == 0
    written = tomllib.loads((tmp_path / "falls.toml").read_text())
    assert (written["data"]["status"], written["model"]["formula"]) == ("status", "arm")


def test_keys_are_set_on_the_command_line():
    settings = ["time=exit", "status=cause", "censored=[]", "states.1=induced", "states.2=birth"]
    arguments = [part for setting in settings for part in ("--set", setting)]
    assert "112 rows have an undeclared state" in inspect(datasets.path("abortion"), *arguments)[1]
    assert 'Did you mean "censored"' in inspect(datasets.path("fourD"), "--set", "censord=1")[1]


def test_the_starting_file_is_accepted_and_not_overwritten(tmp_path):
    target = tmp_path / "analysis.toml"
    assert inspect(datasets.path("fourD"), "--write", target)[0] == 0
    # The other two covariates are constant.
    assert tomllib.loads(target.read_text())["model"] == {"formula": "sex + age"}
    status, output = inspect(target)
    assert (status, "0->1 243" in output) == (0, True)
    target.write_text("# mine")
    assert "--overwrite" in inspect(datasets.path("fourD"), "--write", target)[1]
    assert target.read_text() == "# mine"


@pytest.mark.parametrize(("formula", "cause"), [("bmi", "missing"), ("bim", 'Did you mean "bmi"')])
def test_an_analysis_that_a_fit_would_refuse_is_refused(stays, formula, cause):
    analysis = stays.with_name("analysis.toml")
    analysis.write_text(f'[data]\nfile = "stays.csv"\n[model]\nformula = "{formula}"\n')
    status, output = inspect(analysis)
    assert (status, cause in output) == (1, True)


@pytest.mark.thorough
def test_pymc_is_not_imported(stays):
    quantity = '[[quantities]]\nname = "hazards"\ntimes = [1]'
    code = (
        "import sys; from bayesms.cli import app\n"
        "app(['inspect', 'stays.csv', '--write', 'a.toml'], standalone_mode=False)\n"
        f"print({quantity!r}, file=open('a.toml', 'a'), flush=True)\n"
        "app(['inspect', 'a.toml'], standalone_mode=False)\n"
        "print({'pymc', 'pytensor', 'arviz'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=stays.parent, text=True)
    assert output.count("No problems") == 2
    assert output.endswith("set()\n")


@pytest.mark.parametrize(
    ("name", "settings", "layout", "counts"),
    [
        ("colon", ["--set", "same_time=order"], "endpoints", ["0->1 468", "0->2 38", "1->2 414"]),
        ("ebmt4", [], "wide", ["rec->recae 227", "ae->recae 433"]),
    ],
)
def test_a_layout_is_suggested_from_the_shape_and_written(tmp_path, name, settings, layout, counts):
    target = tmp_path / "analysis.toml"
    assert f'layout "{layout}"' in inspect(raw_file(name))[1]
    assert inspect(raw_file(name), *settings, "--write", target)[0] == 0
    status, output = inspect(target)
    assert status == 0
    assert all(count in output for count in counts)


def test_cdisc_names_are_known(tmp_path):
    rows = ["a,OS,9,0", "a,PFS,4,0", "b,OS,6,0", "b,PFS,6,0", "c,OS,8,1", "c,PFS,8,1"]
    (tmp_path / "adtte.csv").write_text("\n".join(["USUBJID,PARAMCD,AVAL,CNSR", *rows]))
    status, output = inspect(tmp_path / "adtte.csv")
    assert status == 0
    for part in ("censored = [1]", 'composite = ["PFS"]', "start->PFS 1", "start->OS 1"):
        assert part in output


def test_the_coding_and_each_warning_are_shown_once_until_a_key_settles_it(tmp_path):
    rows = [f"{k + 1},{k % 2},{50 + k if k else 999}" for k in range(10)]
    (path := tmp_path / "study.csv").write_text("\n".join(["time,status,age", *rows]))
    status, output = inspect(path, "--write", tmp_path / "analysis.toml")
    assert (status, output.count('"age" has 999'), "No problems" in output) == (0, 1, False)
    assert '5 moves to "1" ("status" is 1). Counted as censored: 5 subjects' in output
    assert inspect(tmp_path / "analysis.toml")[1].count('"age" has 999') == 1
    for setting in ('as_is=["age"]', 'recode.age={999=""}'):
        assert "No problems" in inspect(path, "--set", setting)[1]


def test_a_row_per_subject_is_guessed_with_the_coding_of_cnsr(tmp_path):
    path = tmp_path / "os.csv"
    path.write_text("USUBJID,AVAL,CNSR\na,5,0\nb,7,1\nc,9,2\nd,11,0\n")
    status, output = inspect(path)
    assert status == 0
    assert 'layout "subjects"' in output
    assert "4 subjects (2 censored)" in output


def test_a_wide_table_is_guessed_with_the_coding_of_cnsr(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("id,rel_time,rel_cnsr,os_time,os_cnsr\n1,2,0,5,0\n2,7,1,7,1\n3,9,1,9,1\n")
    status, output = inspect(path)
    assert status == 0
    assert "3 subjects (2 censored) in 4 stays" in output


@pytest.mark.parametrize(
    ("setting", "shown"),
    [
        ("as_is=wt.loss", "0 to 99.9"),
        ("recode.wt.loss.99.9=", "wt.loss (1 subject)"),
        ('recode.wt.loss={"99.9"=""}', "wt.loss (1 subject)"),
        ("missing_values=99.9", "wt.loss (1 subject)"),
    ],
)
def test_the_advice_of_a_warning_can_be_given_with_set(tmp_path, setting, shown):
    path = tmp_path / "study.csv"
    rows = (f"{k + 1},{k % 2},{k / 4 if k < 29 else 99.9}\n" for k in range(30))
    path.write_text("time,status,wt.loss\n" + "".join(rows))
    assert "1 warning" in inspect(path)[1]
    output = inspect(path, "--set", setting)[1]
    assert shown in output
    assert "No problems" in output


def test_visits_show_their_moves_even_before_the_transitions_are_declared(tmp_path):
    status, output = inspect(raw_file("cav"))
    assert status == 1
    for part in ('layout "visits"', "1 1367 204 44 148 2 46 134 54 48", "1 problem", "Declare"):
        assert part in output
    moves = '["1->2", "2->1", "2->3", "3->2", "1->4", "2->4", "3->4"]'
    keys = ("--set", f"transitions={moves}", "--set", "dated=4")
    status, output = inspect(raw_file("cav"), *keys, "--write", tmp_path / "cav.toml")
    assert (status, "3 4 13 107 55" in output) == (0, True)
    assert tomllib.loads((tmp_path / "cav.toml").read_text())["data"]["dated"] == [4]
