"""Slow work shows that it is alive, and quick work says nothing."""

import inspect
import io
import time

import pytest

import bayesms as ms
from bayesms import progress
from bayesms.progress import progress_bar, shown_if_slow


class Stream(io.StringIO):
    def wait_for(self, text):
        deadline = time.monotonic() + 30
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)


class Terminal(Stream):
    def isatty(self):
        return True


class Notebook(Stream):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("kind", [Terminal, Notebook, Stream])
def test_nested_work_shares_one_line_which_only_a_log_keeps(monkeypatch, kind):
    monkeypatch.setattr("sys.stderr", stream := kind())
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0.01)
    with progress_bar(""), progress_bar("Reporting"), progress_bar("Predicting", 4) as report:
        report(1)
        stream.wait_for("Reporting: Predicting [#####               ] 25%")
    text = stream.getvalue()
    assert text.endswith("\n") if kind is Stream else "\n" not in text and text.endswith(" \r")


def test_quick_or_silenced_work_says_nothing(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Terminal())

    @shown_if_slow("Outer")
    def work(progress):
        with progress_bar("Inner", show=True):
            time.sleep(0.05)

    work(progress=True)
    monkeypatch.setattr(progress, "PATIENCE", 0.001)
    work(progress=False)
    assert stream.getvalue() == ""


def test_a_slow_prediction_shows_itself(monkeypatch):
    prior = ms.Model(ms.datasets.load("fourD"), cuts=1).sample_prior(seed=1, draws=4)
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 0.001)
    monkeypatch.setattr(
        "bayesms.predict.engines.markov_cohort.Integral._node_shares",
        lambda *_: stream.wait_for("Predicting") or 1 / 0,
    )
    with pytest.raises(ZeroDivisionError):
        prior.state_probabilities(1)
    assert progress._LINE.get() is None


@pytest.mark.parametrize("module", [ms.classical, ms.plots], ids=["classical", "plots"])
def test_every_estimator_and_figure_shows_itself_if_slow(module):
    shown = shown_if_slow("")(print).__code__

    def wrappers(function):
        return (
            [function.__code__, *wrappers(function.__wrapped__)]
            if hasattr(function, "__wrapped__")
            else []
        )

    public = {name: getattr(module, name) for name in module.__all__}
    functions = {name: own for name, own in public.items() if inspect.isfunction(own)}
    assert len(functions) > 10
    assert [name for name, own in functions.items() if shown not in wrappers(own)] == []
