"""``bayesms inspect``: what a table holds and all that is wrong with it, before any fit."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesms.cli.terminal import FAILED, OverwriteFile, refuse_existing, show, wrapped
from bayesms.errors import ArgumentError, counted

_LISTS = ("as_is", "covariates", "missing_values", "composite", "dated")
_PYTHON = {"True": "true", "False": "false"}  # as the messages spell them


def inspect(
    file: Annotated[Path, typer.Argument(help="A table, or an analysis file (.toml).")],
    layout: Annotated[
        str | None,
        typer.Option(
            help="stays, subjects, transitions, wide, endpoints, mstate, counting, events, visits "
            "or intervals. By default, the one whose columns the table has."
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
    overwrite: OverwriteFile = False,
) -> None:
    """Show transition counts, person-time, crude rates, missing values and every problem."""
    from bayesms.analysis import inspection  # --help does not wait for pandas

    if file.suffix.lower() == ".toml":
        if layout or settings or write:
            raise ArgumentError("--layout, --set and --write are for a table, not an analysis.")
        found = inspection.of_analysis(file)
    else:
        if write is not None and write.suffix.lower() != ".toml":
            raise ArgumentError(f'An analysis file ends in .toml, but --write names "{write}".')
        if write is not None:
            refuse_existing(write, overwrite)
        keys = _parse_settings(settings or [], (*inspection.COLUMN_KEYS, "endpoint"))
        found = inspection.of_table(file, keys | ({"layout": layout} if layout else {}), write)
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


def _parse_settings(settings: list[str], columns: tuple[str, ...]) -> dict[str, Any]:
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
        if key not in columns or text.startswith(("{", "[", '"')):
            with suppress(tomllib.TOMLDecodeError):
                value = tomllib.loads(f"value = {_PYTHON.get(text, text)}")["value"]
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
