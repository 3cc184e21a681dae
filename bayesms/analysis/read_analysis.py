"""Check an analysis file's keys, and word its first mistake."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from bayesms.analysis.schema import REPEATED, TABLES, Analysis
from bayesms.analysis.toml_text import parse
from bayesms.errors import ArgumentError, BayesmsError


def read_analysis(text: str) -> Analysis:
    """The analysis that a file's text describes. Neither the data nor the model is touched."""
    content = parse(text)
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
        where, section = place(table, position), TABLES[table]  # type: ignore[assignment]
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
