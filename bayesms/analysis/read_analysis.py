"""Read an analysis file, check its syntax and keys, and word its first mistake."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bayesms.analysis.schema import REPEATED, TABLES, Analysis
from bayesms.data.files.encoding import as_utf8
from bayesms.errors import ArgumentError, BayesmsError, DataError

MAX_BYTES = 1_000_000

# What a line that TOML refuses usually holds, and the remedy. The first match is given.
_HINTS = (
    (r"[\u2018\u2019\u201c-\u201e]", 'Use straight quotes ("), not typographic ones.'),
    (r"[\xa0\u200b\u202f]", "It has a non-breaking or invisible space: type the spaces again."),
    (r'"[^"]*\\', "Write a path with / between its folders, or put it in single quotes."),
    (r'^[^"\'#]*->', 'Put a transition in quotes, as in "0->1".'),
    (r"=\s*(None|NULL|null)\b", 'Leave the key out; for exact times write resolution = "none".'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"[{,]\s*[\"'][^\"']*[\"']\s*:", 'Write a dict with = for :, as in { "0->1" = "reset" }.'),
    (r"=\s*c\(", "Write a list in square brackets, as in [7, 14, 28]."),
    (r"=\s*[^\W\d]", 'Put text in quotes, as in formula = "age + sex".'),
    (r"=\s*\d+,\d", "Write a decimal with a point, and a list in square brackets."),
    (r"^\s*\w+\s*:", "Write key = value, with an equals sign."),
)


def read_analysis(text: str) -> Analysis:
    """The analysis that a file's text describes. Neither the data nor the model is touched."""
    content = _parse(text)
    try:
        return Analysis.model_validate(content)
    except ValidationError as error:
        raise ArgumentError(_message(error.errors()[0], content)) from None


def place(table: str, position: int | None = None) -> str:
    """How a message names a table, or one of several with that name."""
    return f"[{table}]" if position is None else f"[[{table}]] number {position + 1}"


@contextmanager
def within(where: str, kind: type[BayesmsError] = BayesmsError) -> Iterator[None]:
    """Say which part of the file an error of the API is about."""
    try:
        yield
    except kind as error:
        raise ArgumentError(f"In {where}: {error}") from error


def _message(error: Mapping[str, Any], content: dict[str, Any]) -> str:
    path, where, section, values = list(error["loc"]), "the analysis file", Analysis, content
    own = error.get("ctx", {}).get("error")
    if path and path[0] in TABLES and (own or len(path) > 1 + (path[0] in REPEATED)):
        table = path.pop(0)
        position = path.pop(0) if table in REPEATED else None
        where, section = place(table, position), TABLES[table]
        values = content[table] if position is None else content[table][position]
    if own is not None:
        return f"In {where}: {own}" if not path else f'In {where}, at "{path[0]}": {own}'
    key = path[0]
    takes = section.model_fields[key].description
    if key not in values:
        return f'In {where}: "{key}" is missing. Give {takes}.'
    given = json.dumps(values[key], ensure_ascii=False, default=str)[:80]
    if takes is None:
        inner = "".join(f' ("{step}")' for step in path[2:3] if key == "join")
        return f'In {where}: "{key}" cannot be {given}. {error["msg"]}{inner}.'
    return f'In {where}: "{key}" takes {takes}, not {given}.'


def read_text(path: Path) -> str:
    """The file's text, whichever line ends and Unicode encoding it was saved with."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ArgumentError(
            f'The analysis file "{path}" cannot be read: {error.strerror}. '
            "Give the path of a .toml file."
        ) from None
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet") or len(raw) > MAX_BYTES:
        raise ArgumentError(
            f'"{path}" looks like data, not like an analysis file. To start one for a table, '
            f'run: bayesms inspect "{path}" --write analysis.toml'
        )
    guesses: list[str] = []
    try:
        text = as_utf8(raw, None, guesses).decode()
    except DataError:
        text = None
    # A guessed code page could misspell a state or a level, and TOML is UTF-8 by definition.
    if text is None or guesses:
        raise ArgumentError(f'"{path}" is not UTF-8 text. Save it as UTF-8 in a text editor.')
    return text


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ArgumentError(_syntax_message(str(error), text)) from None
    except (RecursionError, ValueError):
        raise ArgumentError(
            "The analysis file has a number or a nesting too long to read. Shorten it."
        ) from None


def _syntax_message(reason: str, text: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", reason)
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    reason, line = reason[: place.start() if place else None], lines[number - 1].strip(" \t")
    if re.match("Cannot (overwrite|declare|redefine)|Duplicate", reason):
        hint = "Give each key and each [table] once. A table that repeats is written [[table]]."
    else:
        fallback = "Check the quotes, commas and brackets here and on the line before."
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), fallback)
    return (
        f"Line {number} of the analysis file is not valid TOML ({reason}):\n"
        f"    {line[:200]}\n{hint}"
    )
