"""What a table or an analysis file holds and all that is wrong with it, and a file to start from.

The model is imported only where it is needed, so that a table is described quickly.
"""

import json
import keyword
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from bayesms.analysis.data_section import LAYOUTS, DataSection, layout_keywords
from bayesms.analysis.read_analysis import read_analysis, read_text
from bayesms.data import EventHistory, VisitHistory
from bayesms.data.files import Table
from bayesms.data.operations import overview
from bayesms.data.reading.guessing import (
    guess_counting,
    guess_endpoints,
    guess_subjects,
    guess_visits,
    guess_wide,
)
from bayesms.data.reading.layout_keywords import FileOptions, Options, as_list
from bayesms.data.reading.problems import HistoryError
from bayesms.data.writing import replacing
from bayesms.errors import ArgumentError, BayesmsError, DataError, counted, held_warnings, warn

_OF_VISITS = ("verified", "observation", "last_well", "first_ill", "ill", "dead")
COLUMN_KEYS = (
    "id",
    "from_state",
    "to_state",
    "state",
    "entry",
    "exit",
    "time",
    "status",
    *_OF_VISITS,
)
_GUESSED = ("wide", "endpoints")
_MOST_TERMS, _MOST_LEVELS = 5, 10
_NEXT_STEPS = """
[fit]
seed = 1

# For a report that others will read, name the unit and the states under [data], and adapt these:
#
# [output]
# times = [365, 730]
# labels = { arm = "Treatment", "sex=1" = "male" }
#
# [[quantities]]
# name = "state_probabilities"
# by = { arm = ["control", "treated"] }
# difference = ["treated", "control"]
"""


@dataclass
class Inspection:
    paragraphs: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    history: EventHistory | VisitHistory | None = None
    advice: str = ""


def _section(keys: dict[str, Any]) -> DataSection:
    try:
        return DataSection(**keys)
    except ValidationError as error:
        first = error.errors()[0]
        own = first.get("ctx", {}).get("error")
        raise ArgumentError(str(own or f'"{first["loc"][0]}": {first["msg"]}.')) from None


def _needed_columns(keys: dict[str, Any]) -> dict[str, list[str]]:
    """For each layout that the keys allow, the columns that it would read."""
    if isinstance(keys.get("time"), dict):
        return {"wide": [str(column) for own in keys["time"].values() for column in as_list(own)]}
    if {"endpoint", "endpoints"} & set(keys):
        named = layout_keywords("endpoints") | keys
        return {"endpoints": [str(named[key]) for key in ("id", "endpoint", "time", "status")]}
    own = {layout: layout_keywords(layout) for layout in LAYOUTS if layout not in _GUESSED}
    given = {key for key in keys if any(key in keywords for keywords in own.values())}
    allowed = [layout for layout in own if given <= set(own[layout])] or list(own)
    values = {layout: own[layout] | keys for layout in allowed}
    return {
        layout: [str(named[k]) for k in COLUMN_KEYS if k in own[layout] and named[k] is not None]
        for layout, named in values.items()
    }


def of_table(file: Path, keys: dict[str, Any], starter: Path | None) -> Inspection:
    # The keys that say how to read the file are checked before it is read with them.
    _section({k: keys[k] for k in FileOptions.__annotations__ if k in keys} | {"file": file})
    layouts = _needed_columns(keys)
    table = overview.look_at(file, layouts, keys)
    layout = keys.get("layout") or overview.likely_layout(table, layouts)
    guessed = _guess(table, layouts.get(layout, []), keys)
    layout = guessed.pop("layout", layout)
    section = _section(guessed | keys | {"file": file, "layout": layout})
    found = _load(section, Path())
    how = "" if "layout" in keys else " (a guess; --layout overrides it)"
    heading = f'{file.name}: {counted(len(table.frame), "row")}, layout "{layout}"{how}'
    columns = [] if found.history else [overview.describe_columns(table.frame)]
    if guessed:
        lines = (f"  {key} = {_toml(value)}" for key, value in guessed.items())
        heading = "\n".join([heading, "Guessed keys, to check (--set overrides them):", *lines])
    found.paragraphs[:0] = [heading, *columns]
    found.advice = (
        "Give a keyword with --set, as in --set same_time=order or --set recurrent=true,\n"
        "or under [data] in the analysis file."
    )
    if starter is not None:
        _write_starter(starter, section, found.history)
        found.paragraphs.append(f"Wrote {starter}.")
    return found


def _guess(table: Table, needed: list[str], keys: dict[str, Any]) -> dict[str, Any]:
    """A layout and keys that the table's shape suggests, where its column names do not."""
    asked = keys.get("layout")
    fits = all(table.find(name) for name in needed)
    guesses = {"endpoints": guess_endpoints, "wide": guess_wide, "subjects": guess_subjects}
    for layout, guess in (
        {"counting": guess_counting} | guesses | {"visits": guess_visits}
    ).items():
        known = {*layout_keywords(layout), *Options.__annotations__, "layout"}
        foreign = any(key in DataSection.model_fields and key not in known for key in keys)
        # A row per kind of event has all the columns of a row per subject.
        other = fits and (layout != "endpoints" or len(needed) > 4 or "from" in needed)
        if layout == "visits":  # and a row per visit those of an event log
            other = fits and "state" not in needed
        if layout == "counting" and fits:
            continue
        if asked == layout != "subjects" or not (asked or foreign or other):
            found = guess(table) or {}
            if found and not (layout == "wide" and "time" in keys):
                if "endpoints" in keys:
                    found.pop("composite", None)
                return {"layout": layout} | {k: v for k, v in found.items() if k not in keys}
    return {}


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _load(section: DataSection, folder: Path) -> Inspection:
    try:
        with held_warnings() as doubts:
            history = section.load(folder)
    except HistoryError as error:
        found = Inspection(problems=list(error.problems))
        if error.counts is not None and len(error.counts):
            counts = overview.describe_counts(error.counts)
            found.paragraphs.append(f"Provisional counts, until the problems are solved:\n{counts}")
        return found
    except DataError as error:
        return Inspection(problems=[str(error)])
    return Inspection(overview.describe_history(history, doubts), doubts=doubts, history=history)


def of_analysis(file: Path) -> Inspection:
    """Describe the data, then put the file through all that a run does before it samples."""
    text = read_text(file)
    found = _load(read_analysis(text).data, file.parent)
    if found.history is not None:
        from bayesms.analysis.plan import Plan

        try:
            with held_warnings() as held:
                Plan.from_text(text, file.parent)
            for caveat in (caveat for caveat in held if caveat not in found.doubts):
                warn(caveat)
        except BayesmsError as error:
            found.problems.append(str(error))
    return found


def _write_starter(
    path: Path, section: DataSection, history: EventHistory | VisitHistory | None
) -> None:
    def from_here(file: Path) -> str:
        with suppress(ValueError):  # On Windows no path leads to another drive.
            return Path(os.path.relpath(file.resolve(), path.resolve().parent)).as_posix()
        return file.resolve().as_posix()

    given = section.model_dump(exclude_defaults=True)
    for table in (given, *given.get("join", ())):
        table["file"] = from_here(table["file"].expanduser())
    usual = {k: v for k, v in layout_keywords(section.layout).items() if type(v) is str}
    data = {"file": given["file"], "layout": section.layout} | usual | given
    text = (
        f"{tomli_w.dumps({'data': data})}\n[model]\n"
        '# A first guess. Keep the covariates that your question needs; "1" means none.\n'
        f"{tomli_w.dumps({'formula': _first_formula(history) if history else '1'})}"
        f"{_NEXT_STEPS}"
    )
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _first_formula(given: EventHistory | VisitHistory) -> str:
    """The first few covariates that the model takes as they are, without a caveat.

    One that changes during follow-up may be a result of the events, and allows no prediction.
    """
    from bayesms.process.options import ModelOptions
    from bayesms.specify.build import specify

    history = given.as_events() if isinstance(given, VisitHistory) else given
    stays, terms = history.stays, list[str]()
    unavoidable = len(specify(history, ModelOptions())[1])
    for name in history.covariates[: 4 * _MOST_TERMS]:
        if (stays.groupby("id", sort=False)[name].nunique() > 1).any():
            continue
        measured = stays[name].dtype.kind in "iufb"
        if len(terms) < _MOST_TERMS and (measured or stays[name].nunique() <= _MOST_LEVELS):
            term = name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
            with suppress(BayesmsError):
                caveats = specify(history, ModelOptions(" + ".join([*terms, term])))[1]
                terms += [term] if len(caveats) <= unavoidable else []
    return " + ".join(terms) or "1"
