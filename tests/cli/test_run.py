import html
import re
import subprocess
import sys
from functools import partialmethod

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesms as ms
from bayesms import classical
from bayesms.analysis.plan import Plan
from bayesms.analysis.results import Results
from bayesms.cli import app, cluster
from bayesms.cli import run as run_command

ILL = "[bold]=ill$x$"
STUDY = f"""
title = "[red]Trial[/red] \\u001b[2J"
[data]
file = "stays.csv"
states = {{ 0 = "well", 1 = "{ILL}", 2 = "dead" }}
drop_missing = true
[model]
formula = "arm"
cuts = 1
[fit]
seed = 3
chains = 2
draws = 300
progress = false
"""
ASKED = """
[[quantities]]
name = "time_in_state"
title = "Time alive"
horizon = 3
by = { arm = ["a", "b"] }
difference = ["b", "a"]
select = { from_state = "well", state = "well" }
[[sensitivity]]
title = "two pieces"
cuts = 2
[[comparison]]
title = "six pieces"
cuts = 6
"""
FULL = f"{STUDY}[output]\ntimes = [1, 2]\nstart = 0.5\nprob = 0.9\n{ASKED}"
QUICK = f"{STUDY}[output]\nchecks = false\nreport = false\n"
DIFFERENCE = "quantity_1_time_in_state_difference"


def invoke(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    return result.exit_code, " ".join(result.output.split())


def run(folder, text, *options):
    """The study's hazards rise steeply, so that one piece fails the predictive check."""
    rng, n = np.random.default_rng(1), 300
    arm = np.where(np.arange(n) % 2, "a", "b").astype(object)
    ill = 2 * rng.weibull(3, n) * np.where(arm == "a", 1, 1.3)
    arm[0] = None
    first = pd.DataFrame({"id": range(n), "from": 0, "to": 1, "entry": 0, "exit": ill, "arm": arm})
    second = first.assign(**{"from": 1}, to=2, entry=ill, exit=ill + rng.exponential(2, n))
    pd.concat([first, second]).to_csv(folder / "stays.csv", index=False)
    (folder / "study.toml").write_text(text)
    return invoke("run", folder / "study.toml", "--output", folder / "out", *options)


def table(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, *run(folder, FULL, "--strict")


@pytest.fixture(scope="module")
def fit(finished):
    return ms.load(finished[0] / "out" / "fit.nc")


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(Results, "comparisons", lambda _: {})
    monkeypatch.setattr(Results, "figure", lambda _, path: path.touch())


@pytest.fixture
def sampled(monkeypatch, fit, quick):
    monkeypatch.setattr(Plan, "sample", lambda *_: fit)


def time_gained(fit):
    days = fit.time_in_state(3, start=0.5, by={"arm": ["a", "b"]})
    return (days.sel(arm="b") - days.sel(arm="a")).sel(from_state=["well"], state=["well"])


@pytest.mark.filterwarnings("ignore::bayesms.errors.ConvergenceWarning")
def test_the_fit_is_the_one_that_python_gives(fit):
    direct = ms.Model(fit.data, "arm", cuts=1).fit(seed=3, chains=2, draws=300, progress=False)
    np.testing.assert_array_equal(fit.hazard_ratios(), direct.hazard_ratios())
    assert fit._posterior.run.analysis == FULL
    assert (fit.seed, fit._posterior.shape, fit.data.n_subjects) == (3, (2, 300), 299)


def test_the_tables_have_the_numbers_of_the_api(finished, fit):
    columns, pair = ["mean", "lower", "upper"], {"from_state": "well", "to_state": "dead"}
    written = table(finished[0], "transition_probabilities")
    assert len(written) == 2 * 5
    rows = written.query("from_state == 'well' and to_state == 'dead'")
    steps = classical.aalen_johansen(fit.data, [1, 2], 0.5, prob=0.9)
    np.testing.assert_allclose(rows["aalen_johansen"], steps["estimate"].sel(pair))
    np.testing.assert_allclose(rows["aalen_johansen_upper"], steps["upper"].sel(pair))
    np.testing.assert_array_equal(rows["at_risk"], steps["at_risk"].sel(from_state="well"))
    for found, draws in [
        (rows, fit.transition_probabilities([1, 2], 0.5).sel(pair)),
        (table(finished[0], "hazard_ratios"), fit.hazard_ratios()),
        (table(finished[0], DIFFERENCE), time_gained(fit)),
    ]:
        np.testing.assert_allclose(found[columns], ms.summarize(draws, 0.9)[columns])
    cox = classical.cox(fit.data, "arm").table["coef"]
    np.testing.assert_allclose(table(finished[0], "classical_hazard_ratios")["cox"], np.exp(cox))


@pytest.mark.filterwarnings("ignore::bayesms.errors.ConvergenceWarning")
def test_the_refits_are_those_of_the_api(finished, fit):
    expected = fit.sensitivity(time_gained, {"two pieces": {"cuts": 2}}, prob=0.9, progress=False)
    written = table(finished[0], "sensitivity")
    rows = written[written["result"] == "Time alive: arm = b minus arm = a"]
    assert rows["variation"].tolist() == ["as fitted", "two pieces"]
    np.testing.assert_allclose(rows[list(expected)], expected)


@pytest.mark.filterwarnings("ignore::bayesms.errors.BayesmsWarning")
def test_models_are_compared_and_the_figures_are_the_runs_own_files(finished, fit):
    written = table(finished[0], "comparison").set_index("model")
    assert written.loc["as fitted", "elpd"] == pytest.approx(fit.loo().elpd)
    assert '"six pieces" predicts best. It is clearly better than "as fitted".' in finished[2]
    assert "Comparison of models" in (finished[0] / "out" / "report.html").read_text()
    assert "report-hazards.svg" in (finished[0] / "out" / ".bayesms-files.json").read_text()


def test_the_summary_has_notes_results_and_verdicts(finished, fit):
    folder, _, printed = finished
    gain = ms.summarize(time_gained(fit), 0.9).iloc[0]
    shown = re.search(r"b minus a \(arm\) .*? well well (\S+) \((\S+) to (\S+)\)", printed).groups()
    np.testing.assert_allclose([*map(float, shown)], gain[["median", "lower", "upper"]], atol=0.005)
    assert fit.data.notes
    for text in (*fit.data.notes, "onverged", "posterior_predictive: FAILED", "two pieces: "):
        assert text in printed
    assert " ".join((folder / "out" / "summary.txt").read_text().split()) in printed
    assert (folder / "out" / "transition_probabilities.png").read_bytes().startswith(b"\x89PNG")


def test_the_users_text_stays_text(finished):
    assert "[red]Trial[/red] \\x1b[2J" in finished[2]
    assert ILL in finished[2]


def test_a_failed_check_fails_a_strict_run_only(finished, tmp_path, monkeypatch, sampled):
    folder, status, printed = finished
    assert status == 3
    assert "these checks failed: " in printed
    verdicts = table(folder, "checks").set_index("check")["verdict"]
    assert verdicts["posterior_predictive"] == "failed"
    monkeypatch.setattr(ms.Fit, "check", partialmethod(ms.Fit.check, "posterior_predictive"))
    status, printed = run(tmp_path, f"{STUDY}[output]\nreport = false")
    assert status == 0
    assert "posterior_predictive: FAILED" in printed


def test_report_repeats_the_analysis_from_the_fit_alone(finished, fit, tmp_path, monkeypatch):
    first = html.unescape((finished[0] / "out" / "report.html").read_text())
    assert "Time alive: b minus a (arm)" in first
    given = {}
    monkeypatch.setattr(ms.Fit, "report", lambda _, path, **keywords: given.update(keywords))
    fit.save(tmp_path / "moved.nc")
    assert invoke("report", tmp_path / "moved.nc")[0] == 0
    assert (given["times"], given["start"], given["prob"]) == ([1, 2], 0.5, 0.9)
    np.testing.assert_allclose(
        given["results"]["Time alive: arm = b minus arm = a"], time_gained(fit)
    )
    assert given["checks"]["posterior_predictive"].passed is False
    np.testing.assert_allclose(given["sensitivity"]["sd"], table(finished[0], "sensitivity")["sd"])


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "exists already"), (["-o", "fit.nc", "--overwrite"], "ends in .html")],
)
def test_report_replaces_nothing_unasked(finished, monkeypatch, options, message):
    monkeypatch.chdir(finished[0] / "out")
    status, printed = invoke("report", "fit.nc", *options)
    assert status == 1
    assert message in printed


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FULL.replace("stays.csv", "stay.csv"), [], "In [data]: "),
        (FULL.replace('"arm"', '"arms"'), [], 'Did you mean "arm"?'),
        (FULL.replace("seed = 3", 'method = "laplce"'), [], 'Did you mean "laplace"?'),
        (FULL.replace('["a", "b"]', '["a", "c"]'), [], "In [[quantities]] number 1: "),
        (QUICK, ["--strict"], "--strict needs the checks"),
        (QUICK, ["--scheduler", ""], "--scheduler is empty"),
    ],
    ids=range(6),
)
def test_a_mistake_stops_the_run_before_sampling(tmp_path, monkeypatch, text, options, message):
    monkeypatch.delattr("bayesms.inference.sampling.sample_posterior")
    status, printed = run(tmp_path, text, *options)
    assert (status, printed.count("Error:")) == (1, 1)
    assert message in printed
    assert not (tmp_path / "out").exists()


def test_earlier_results_are_replaced_only_when_asked(tmp_path, quick):
    assert run(tmp_path, QUICK)[0] == 0
    (tmp_path / "out" / "notes.txt").write_text("mine")
    plain = QUICK.replace('formula = "arm"', "")
    assert run(tmp_path, plain)[0] == 1
    assert (tmp_path / "out" / "hazard_ratios.csv").exists()
    assert run(tmp_path, plain, "--overwrite")[0] == 0
    assert not (tmp_path / "out" / "hazard_ratios.csv").exists()
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(MemoryError("full"), 1, "MemoryError: full"), (KeyboardInterrupt(), 130, "Interrupted")],
)
def test_the_fit_outlives_a_later_failure(tmp_path, monkeypatch, sampled, error, status, message):
    def fail(_, path):
        path.write_text("half")
        raise error

    monkeypatch.setattr(Results, "figure", fail)
    ended, printed = run(tmp_path, QUICK)
    assert ended == status
    assert message in printed
    assert ms.load(tmp_path / "out" / "fit.nc").seed == 3
    assert not list((tmp_path / "out").rglob("*.png"))


def test_a_fit_that_its_folder_refuses_is_saved_elsewhere(tmp_path, monkeypatch, fit):
    def block_the_folder(*_):
        (tmp_path / "out").rename(tmp_path / "moved")
        (tmp_path / "out").touch()
        return fit

    monkeypatch.setattr(Plan, "sample", block_the_folder)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    status, printed = run(tmp_path, QUICK)
    (spare,) = tmp_path.glob("bayesms-*/fit.nc")
    assert status == 1
    assert str(spare) in printed
    assert ms.load(spare).seed == 3


@pytest.mark.parametrize("mended", [True, False])
@pytest.mark.thorough
def test_a_fit_that_no_disk_takes_waits_for_room(tmp_path, monkeypatch, sampled, mended):
    def full(_):
        raise OSError(28, "No space left on device")

    def make_room(trouble):
        assert "No space left" in trouble
        disk.undo()
        return mended

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(run_command, "_try_again", make_room)
    with monkeypatch.context() as disk:
        disk.setattr("os.fsync", full)
        status, printed = run(tmp_path, QUICK)
    assert (status, "not saved. seed = 3" in printed) == (int(not mended), not mended)
    assert (tmp_path / "out" / "fit.nc").exists() == mended
    assert not list(tmp_path.glob("bayesms-*"))


def test_a_time_that_is_never_reached_is_shown_as_such(tmp_path, sampled):
    never = """
        [[quantities]]
        name = "first_passage_quantiles"
        remove = "dead"
        by = { arm = ["a", "b"] }
        ratio = ["b", "a"]
        select = { from_state = "well", to_state = "dead" }
    """
    status, printed = run(tmp_path, QUICK + never)
    assert status == 0
    assert "b well dead 0.5 infinite" in printed
    assert "well dead 0.5 undefined" in printed
    assert "invalid value" not in printed


def test_the_demo_runs_its_file_into_the_current_folder(tmp_path, monkeypatch, quick):
    short = (
        (run_command.WORKED / "ventilation.toml")
        .read_text()
        .replace("seed = 1", "seed = 1\ndraws = 20\nchains = 1")
    )
    short = short.replace("[output]", "[output]\nchecks = false\nreport = false")
    (tmp_path / "ventilation.toml").write_text(short)
    (tmp_path / "4d.toml").write_text(
        short.replace("sir.cont", "fourD").split("[[")[0].split("times")[0]
    )
    monkeypatch.setattr(run_command, "WORKED", tmp_path)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    status, printed = invoke("demo")
    assert status == 0
    assert "747 subjects" in printed
    assert "Not converged" in printed
    assert (tmp_path / "elsewhere" / "demo-results" / "fit.nc").exists()
    assert "636 subjects" in invoke("demo", "4d")[1]
    assert (tmp_path / "elsewhere" / "4d-results" / "fit.nc").exists()
    assert 'Did you mean "pregnancy"?' in invoke("demo", "pregnant")[1]


@pytest.mark.thorough
def test_a_cluster_does_the_work_and_changes_no_number(finished, tmp_path, monkeypatch, sampled):
    distributed = pytest.importorskip("distributed")
    text = FULL.replace("[output]", "[output]\nchecks = false\nreport = false")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=0, processes=False, threads_per_worker=1, **local
    ) as own:
        with monkeypatch.context() as patch:
            patch.setattr(cluster, "PATIENCE", 1)
            assert "has no workers" in run(tmp_path, text, "--scheduler", own.scheduler_address)[1]
        own.scale(1)
        assert run(tmp_path, text, "--scheduler", own.scheduler_address)[0] == 0
        tasks = set(own.scheduler.task_prefixes)
    assert "refit" in tasks
    assert len(tasks) > 1
    for name in (DIFFERENCE, "sensitivity"):
        pd.testing.assert_frame_equal(table(tmp_path, name), table(finished[0], name))


def test_a_scheduler_without_dask_names_the_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, printed = run(tmp_path, QUICK, "--scheduler", "tcp://127.0.0.1:8786")
    assert status == 1
    assert "needs Dask" in printed


def test_help_lists_the_commands_without_the_slow_imports():
    command = [sys.executable, "-X", "importtime", "-m", "bayesms", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"pymc", "numba", "matplotlib", "pandas"}
    assert all(
        f"  {name} " in done.stdout for name in ("demo", "inspect", "run", "report", "predict")
    )
