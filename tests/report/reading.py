"""Small studies for the report's tests, and a reader of its HTML."""

import re
import warnings
from dataclasses import dataclass, field
from html.parser import HTMLParser

import numpy as np
import pandas as pd

import bayesms as ms

HOSTILE = "<script>$x^2$&amp;</script>"


def stays(n=240, seed=0, states=("well", "ill", "dead")):
    """An illness-death study in whole days. Its ids and centres are easy to search for."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(n):
        arm, age = rng.choice(["A", "B"]), int(rng.integers(4, 8)) * 10
        risk = np.exp(0.6 * (arm == "B") + 0.02 * (age - 55))
        ill, dead, later = np.ceil(rng.exponential([14, 25, 9] / risk))
        end = float(rng.integers(15, 40))
        path = [(0, 1, ill), (1, 2, ill + later)] if ill < dead else [(0, 2, dead)]
        entry, own = 0.0, (arm, age, f"CENTRE{number % 4}")
        for source, target, time in path:
            reached = states[target] if time < end else "cens"
            rows.append((f"PERSON{number}", states[source], reached, entry, min(time, end), *own))
            if time >= end:
                break
            entry = time
    columns = ["id", "from", "to", "entry", "exit", "arm", "age", "centre"]
    return pd.DataFrame(rows, columns=columns)


def study(table=None, **options):
    return ms.EventHistory.from_stays(stays() if table is None else table, unit="days", **options)


def quick_fit(model, draws=150):
    """Too short to converge, which these tests do not need."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.ConvergenceWarning)
        return model.fit(seed=1, draws=draws, chains=2, tune=100, progress=False)


@dataclass
class Table:
    caption: str = ""
    rows: list = field(default_factory=list)

    def row(self, *labels):
        (found,) = [row for row in self.rows if tuple(row[: len(labels)]) == labels]
        return found[len(labels) :]


class Report(HTMLParser):
    """The text of each section, outside its figures, and the cells of every table."""

    def __init__(self, path):
        super().__init__()
        self.html = path.read_text(encoding="utf-8")
        self.sections, self.tables, self._open, self._section = {}, [], [], "header"
        self.feed(self.html)

    def handle_starttag(self, tag, attrs):
        self._open.append(tag)
        if tag == "section":
            self._section = dict(attrs)["id"]
        elif tag == "table":
            self.tables.append(Table())
        elif tag == "tr":
            self.tables[-1].rows.append([])
        elif tag in ("td", "th"):
            self.tables[-1].rows[-1].append("")

    def handle_endtag(self, tag):
        while self._open and self._open.pop() != tag:
            pass

    def handle_data(self, data):
        if {"svg", "style"} & set(self._open):
            return
        self.sections[self._section] = self.sections.get(self._section, "") + data
        if "caption" in self._open:
            self.tables[-1].caption += data
        elif {"td", "th"} & set(self._open):
            self.tables[-1].rows[-1][-1] += data

    def table(self, beginning):
        return next(
            table for table in self.tables if table.caption.partition(". ")[2].startswith(beginning)
        )


def assert_shows(text, expected, scale=1.0):
    """Each number in the text is the expected one, correctly rounded to a telling digit."""
    shown = re.findall(r"-?[\d,]*\.?\d+", text.replace("\N{MINUS SIGN}", "-"))
    expected = scale * np.array(expected, dtype=float)
    assert len(shown) == len(expected), text
    for number, value in zip(shown, expected, strict=True):
        unit = 10.0 ** -len(number.partition(".")[2])
        assert abs(float(number.replace(",", "")) - value) <= 0.5001 * unit, (text, expected)
        assert len(expected) == 1 or unit < expected[2] - expected[1], (text, expected)


def summary_of(draws):
    return ms.summarize(draws).iloc[0][["median", "lower", "upper"]]


def limits_of(result):
    return [float(result[part]) for part in ("estimate", "lower", "upper")]
