"""The text of an analysis file, and its tables as TOML gives them."""

import re
import tomllib
from pathlib import Path
from typing import Any

from bayesms.data.files.encoding import as_utf8
from bayesms.errors import ArgumentError, DataError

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


def parse(text: str) -> dict[str, Any]:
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
