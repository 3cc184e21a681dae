"""The keywords that all layouts share."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict

import numpy as np

from bayesms.errors import DataError, suggest

Label = str | int | float
Labels = Label | Sequence[Label]
SameTime = Literal["refuse", "order", "drop"]
Recode = Mapping[str, Mapping[Any, Any]]


class FileOptions(TypedDict, total=False):
    """How to read a file, where the file itself does not tell."""

    encoding: str | None
    separator: str | None
    decimal: Literal[".", ","] | None
    missing_values: Sequence[Label] | None
    sheet: str | None


class VisitOptions(FileOptions, total=False):
    """The keywords of every constructor, which `EventHistory` describes."""

    states: Sequence[Label] | Mapping[Any, str] | None
    transitions: Sequence[str | Sequence[Label]] | None
    covariates: Sequence[str] | None
    unit: str | None
    origin: str | datetime.date | None
    date_format: str | None
    recode: Recode | None
    as_is: Sequence[str] | None


class Options(VisitOptions, total=False):
    """With those that only dated transitions have."""

    same_time: SameTime
    began: str | None
    recruitment: str | None
    recurrent: bool | None


_TEXT = ("encoding", "separator", "unit", "date_format")
_COLLECTIONS = ("states", "transitions", "covariates", "missing_values", "as_is")
_CHOICES = {"same_time": ("refuse", "order", "drop"), "decimal": (".", ",")}


def check_options(options: Mapping[str, Any], known: Iterable[str]) -> None:
    """Refuse a keyword that is not `known`, or a value of the wrong kind."""
    known = sorted(known)
    for name, value in options.items():
        if name not in known:
            raise DataError(f'There is no keyword "{name}" here. {suggest(name, known)}')
        if value is None:
            continue
        if name in _TEXT and not isinstance(value, str):
            raise DataError(f"{name}= takes text, not {value!r}.")
        if name in _COLLECTIONS and (isinstance(value, str) or not isinstance(value, Iterable)):
            raise DataError(f"{name}= takes a list, such as [{value!r}].")
        if name == "recode" and not (
            isinstance(value, Mapping) and all(isinstance(new, Mapping) for new in value.values())
        ):
            raise DataError('recode= takes new cells by column, as in {"smoker": {"Y": "Yes"}}.')
        if name == "recurrent" and not isinstance(value, bool | np.bool_):
            raise DataError(f"recurrent= is True or False, not {value!r}.")
        if name in _CHOICES and value not in _CHOICES[name]:
            raise DataError(f"{name}= cannot be {value!r}. {suggest(value, _CHOICES[name])}")


def as_list(value: Any) -> list[Any]:
    """One value, or several, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
