"""``bayesms inspect``: what a table holds and all that is wrong with it, before any fit.

The data layer is imported inside the functions, so that ``--help`` does not wait for pandas.
"""

import json
import keyword
import os
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayesms.cli.terminal import FAILED, show, wrapped
from bayesms.errors import (
    ArgumentError,
    BayesmsError,
    DataError,
    StorageError,
    counted,
    held_warnings,
    warn,
)

if TYPE_CHECKING:
    from bayesms.analysis.data_section import DataSection
    from bayesms.data import EventHistory
    from bayesms.data.files import Table

_COLUMN_KEYS = ("id", "from_state", "to_state", "state", "entry", "exit", "time", "status")
_LISTS = ("as_is", "covariates", "missing_values", "composite")
_GUESSED = ("wide", "endpoints")
_MOST_TERMS, _MOST_LEVELS = 5, 10


@dataclass
class _Inspection:
    paragraphs: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    history: "EventHistory | None" = None
    advice: str = ""


def inspect(
    file: Annotated[Path, typer.Argument(help="A table, or an analysis file (.toml).")],
    layout: Annotated[
        str | None,
        typer.Option(
            help="stays, subjects, transitions, wide, endpoints, mstate, counting or events. By "
            "default, the one whose columns the table has."
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A data key of the analysis file, such as id=patient or censored=11. Repeatable.",
        ),
    ] = None,
    write: Annotated[
        Path | None, typer.Option(help="Write a starting analysis file with this name.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace that file if it exists.")
    ] = False,
) -> None:
    """Show transition counts, person-time, crude rates, missing values and every problem."""
    if file.suffix.lower() == ".toml":
        if layout or settings or write:
            raise ArgumentError("--layout, --set and --write are for a table, not an analysis.")
        _show(_inspect_analysis(file))
        return
    if write is not None:
        _check_target(write, overwrite)
    keys = _parse_settings(settings or []) | ({"layout": layout} if layout else {})
    found, section = _inspect_table(file, keys)
    if write is not None:
        _write_starter(write, section, found.history)
        found.paragraphs.append(f"Wrote {write}.")
    _show(found)


def _show(found: _Inspection) -> None:
    problems = [wrapped(text, f"{k}. ", "   ") for k, text in enumerate(found.problems, 1)]
    verdict = "\n".join(
        [f"{counted(len(problems), 'problem')}:", *problems, "", found.advice]
    ).rstrip()
    if not problems:
        doubts = [wrapped(text, "- ") for text in found.doubts]
        heading = f"The data can be read, with {counted(len(doubts), 'warning')}:"
        verdict = "\n".join([heading, *doubts]) if doubts else "No problems."
    show("\n\n".join([*found.paragraphs, verdict]))
    if problems:
        raise typer.Exit(FAILED)


def _parse_settings(settings: list[str]) -> dict[str, Any]:
    """Values are TOML, or else text. ``time.ill=day`` sets one entry of a table."""
    keys: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        key, dot, entry = key.strip().partition(".")
        if not equals or key in ("file", "example"):
            raise ArgumentError(
                f'--set takes a key and a value, as in id=patient, not "{setting}".'
            )
        value: Any = text
        if key not in (*_COLUMN_KEYS, "endpoint") or text.startswith(("{", "[", '"')):
            with suppress(tomllib.TOMLDecodeError):
                value = tomllib.loads(f"value = {text}")["value"]
        if key in _LISTS and not dot and not isinstance(value, list | dict):
            value = [value]
        path = [key, entry] if dot else [key]
        if key == "recode" and dot and not isinstance(value, dict):
            # A column's name may hold dots, as may a cell such as 99.9.
            found = re.fullmatch(r"(.+?)\.(-?\d+\.\d+|[^.]*)", entry)
            path = [key, *found.groups()] if found else path
        table = keys
        for step in path[:-1]:
            table[step] = table[step] if isinstance(table.get(step), dict) else {}
            table = table[step]
        table[path[-1]] = value
    return keys


def _section(keys: dict[str, Any]) -> "DataSection":
    from pydantic import ValidationError

    from bayesms.analysis.data_section import DataSection

    try:
        return DataSection(**keys)
    except ValidationError as error:
        first = error.errors()[0]
        own = first.get("ctx", {}).get("error")
        raise ArgumentError(str(own or f'"{first["loc"][0]}": {first["msg"]}.')) from None


def _needed_columns(keys: dict[str, Any]) -> dict[str, list[str]]:
    """For each layout that the keys allow, the columns that it would read."""
    from bayesms.analysis.data_section import layout_keywords
    from bayesms.data.constructors import LAYOUTS

    if isinstance(keys.get("time"), dict):
        return {"wide": [str(column) for column in keys["time"].values()]}
    if {"endpoint", "endpoints"} & set(keys):
        named = layout_keywords("endpoints") | keys
        return {"endpoints": [str(named[key]) for key in ("id", "endpoint", "time", "status")]}
    own = {layout: layout_keywords(layout) for layout in LAYOUTS if layout not in _GUESSED}
    given = {key for key in keys if any(key in keywords for keywords in own.values())}
    allowed = [layout for layout in own if given <= set(own[layout])] or list(own)
    values = {layout: own[layout] | keys for layout in allowed}
    return {
        layout: [str(named[k]) for k in _COLUMN_KEYS if k in own[layout] and named[k] is not None]
        for layout, named in values.items()
    }


def _inspect_table(file: Path, keys: dict[str, Any]) -> tuple[_Inspection, "DataSection"]:
    from bayesms.data.operations import overview
    from bayesms.data.reading.layout_keywords import FileOptions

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
    found.advice = "Give a keyword with --set, as in --set censored=0 or --set same_time=order."
    return found, section


def _guess(table: "Table", needed: list[str], keys: dict[str, Any]) -> dict[str, Any]:
    """A layout and keys that the table's shape suggests, where its column names do not."""
    from bayesms.analysis.data_section import DataSection, layout_keywords
    from bayesms.data.reading.guessing import guess_endpoints, guess_subjects, guess_wide
    from bayesms.data.reading.layout_keywords import Options

    asked = keys.get("layout")
    fits = all(table.find(name) for name in needed)
    guesses = {"endpoints": guess_endpoints, "wide": guess_wide, "subjects": guess_subjects}
    for layout, guess in guesses.items():
        known = {*layout_keywords(layout), *Options.__annotations__, "layout"}
        foreign = any(key in DataSection.model_fields and key not in known for key in keys)
        # A row per kind of event has all the columns of a row per subject.
        other = fits and (layout != "endpoints" or len(needed) > 4 or "from" in needed)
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


def _load(section: "DataSection", folder: Path) -> _Inspection:
    from bayesms.data.operations import overview
    from bayesms.data.reading.problems import HistoryError

    try:
        with held_warnings() as doubts:
            history = section.load(folder)
    except HistoryError as error:
        found = _Inspection(problems=list(error.problems))
        if error.counts is not None and len(error.counts):
            counts = overview.describe_counts(error.counts)
            found.paragraphs.append(f"Provisional counts, until the problems are solved:\n{counts}")
        return found
    except DataError as error:
        return _Inspection(problems=[str(error)])
    return _Inspection(overview.describe_history(history, doubts), doubts=doubts, history=history)


def _inspect_analysis(file: Path) -> _Inspection:
    """Describe the data, then put the file through all that a run does before it samples."""
    from bayesms.analysis.read_analysis import read_analysis
    from bayesms.analysis.toml_text import read_text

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


def _check_target(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".toml":
        raise ArgumentError(f'An analysis file ends in .toml, but --write names "{path}".')
    if path.exists() and not overwrite:
        raise StorageError(f'"{path}" exists already. Choose another name, or pass --overwrite.')


def _write_starter(path: Path, section: "DataSection", history: "EventHistory | None") -> None:
    import tomli_w

    from bayesms.analysis.data_section import layout_keywords
    from bayesms.data.writing import replacing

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
    )
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _first_formula(history: "EventHistory") -> str:
    """The first few covariates that the model takes as they are, without a caveat."""
    from bayesms.process.options import ModelOptions
    from bayesms.specify.build import specify

    stays, terms = history.stays, list[str]()
    unavoidable = len(specify(history, ModelOptions())[1])
    for name in history.covariates[: 4 * _MOST_TERMS]:
        measured = stays[name].dtype.kind in "iufb"
        if len(terms) < _MOST_TERMS and (measured or stays[name].nunique() <= _MOST_LEVELS):
            term = name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
            with suppress(BayesmsError):
                caveats = specify(history, ModelOptions(" + ".join([*terms, term])))[1]
                terms += [term] if len(caveats) <= unavoidable else []
    return " + ".join(terms) or "1"
