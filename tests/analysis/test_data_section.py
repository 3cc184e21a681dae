"""The [data] table of an analysis file."""

import inspect
import tomllib

import pytest
from pydantic import ValidationError

from bayesms import EventHistory
from bayesms.analysis.data_section import LAYOUTS, DataSection, JoinSection, layout_keywords
from bayesms.data.reading.layout_keywords import FileOptions, Options
from tests.data.helpers import rows_of


def section(text):
    return DataSection.model_validate(tomllib.loads(text))


def test_every_keyword_of_the_api_is_a_key():
    keywords = {key for layout in LAYOUTS for key in layout_keywords(layout)}
    assert keywords | set(Options.__annotations__) <= set(DataSection.model_fields)
    joining = set(inspect.signature(EventHistory.join).parameters) - {"self", "table", "options"}
    assert joining | set(FileOptions.__annotations__) <= set(JoinSection.model_fields)


def test_a_file_is_read_beside_the_analysis_and_taken_through_every_step(tmp_path):
    (tmp_path / "wide.csv").write_text(
        "Patient;in;out;how\n"
        "1;01.01.2020;04.01.2020;2\n2;01.01.2020;20.01.2020;3\n"
        "3;02.01.2020;04.01.2020;3\n4;02.01.2020;03.01.2020;0\n"
    )
    (tmp_path / "people.csv").write_text("id,sex,bmi\n1,F,20\n2,F,25\n3,M,30\n4,F,\n")
    text = """
        file = "wide.csv"
        layout = "wide"
        id = "patient"
        entry = "in"
        origin = 2020-01-01
        initial = "ward"
        time = { home = "out", dead = "out" }
        status = { home = ["how", 2], dead = ["how", 3] }
        join = { file = "people.csv" }
        merge = { left = ["home", "dead"] }
        horizon = 10
        subset = { sex = "F" }
        drop_missing = ["bmi"]
    """
    history = section(text).load(tmp_path)
    assert rows_of(history) == [(1, "ward", "left", 0, 3), (2, "ward", "cens", 0, 10)]
    assert history.stays["bmi"].tolist() == [20, 25]


def test_visits_are_read_with_their_keys(tmp_path):
    (tmp_path / "visits.csv").write_text("id,time,state\n1,0,1\n1,1,3\n1,5,4\n2,0,2\n2,2,99\n")
    text = """
        file = "visits.csv"
        layout = "visits"
        states = { 1 = "well", 2 = "ill", 3 = "ill", 4 = "dead" }
        transitions = ["well->ill", "ill->dead"]
        dated = ["dead"]
        uncertain = { 99 = ["well", "ill"] }
        horizon = 3
    """
    visits = section(text).load(tmp_path).visits
    assert visits["state"].tolist() == ["well", "ill", "99", "ill", "99"]


def test_an_example_takes_the_steps_too(tmp_path):
    history = section('example = "abortion"\nsubset = { group = 1 }').load(tmp_path)
    assert history.counts()["events"].tolist() == [38, 92, 43]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "either"),
        ('file = "a.csv"\nexample = "fourD"', "either"),
        ('file = "a.csv"\ncensord = 0', 'Did you mean "censored"'),
        ('file = "a.csv"\nlayout = "wid"', 'Did you mean "wide"'),
        ('file = "a.csv"\nstatus = "s"', 'layout "stays" has no key "status"'),
        ('file = "a.csv"\nlayout = "wide"', "a column for each state"),
        ('file = "a.csv"\njoin = { file = "b.csv", tme = "day" }', 'Did you mean "time"'),
        ('file = "a.csv"\nlayout = "visits"\nsame_time = "order"', 'no key "same_time"'),
        ('file = "a.csv"\nlayout = "visits"\nmerge = { a = [1, 2] }', "several codes one name"),
        ('example = "sir"', '"sir.cont"'),
        ('example = "fourD"\ncensored = 1', '"censored" is for a file'),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(ValidationError, match=cause):
        section(text)
