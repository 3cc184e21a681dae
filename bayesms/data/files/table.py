"""A table as it was read, which can say where each of its rows came from."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.reading.layout_keywords import FileOptions
from bayesms.data.wording import quoted, say
from bayesms.errors import DataError, listing, suggest

MISSING_VALUES = ("NA", ".", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null")
_FILLER = re.compile(r"[\s_.\-]+")


@lru_cache(maxsize=1024)
def name_key(name: str) -> str:
    """What is left of a column's name without its case, spaces and punctuation."""
    return _FILLER.sub("", unicodedata.normalize("NFKC", name).casefold())


def cell_text(value: object) -> str:
    """A cell as text, the same whether a whole number was stored as 1 or as 1.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_numbers(column: pd.Series) -> np.ndarray:
    """NaN for a cell that is no number."""
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds text, or objects of several kinds."""
    return pd.api.types.is_string_dtype(column.dtype)


@dataclass(frozen=True)
class Request:
    """What a layout expects of a file.

    The `columns` help to find the header. Those that hold `ids` or `states` stay as typed.
    A time `with_status` may be unknown, as another column says whether its event happened.
    """

    columns: Sequence[str] = ()
    ids: Sequence[str] = ()
    states: Sequence[str] = ()
    options: FileOptions = field(default_factory=FileOptions)
    with_status: Sequence[str] = ()

    def matches(self, names: Iterable[object]) -> int:
        """How many of the expected columns are among the names."""
        return len({name_key(str(n)) for n in self.columns} & {name_key(str(n)) for n in names})

    def verbatim(self, names: Sequence[str]) -> set[str]:
        """Those of the names whose cells must not be read as numbers."""
        return {match for name in (*self.ids, *self.states) for match in matching(name, names)}

    @property
    def missing_values(self) -> list[str]:
        """The cells that stand for a missing value."""
        given = self.options.get("missing_values")
        return ["", *map(str, MISSING_VALUES if given is None else given)]


@dataclass
class Table:
    """A table, with what was done to read it.

    `place` names a row for a message, such as "line 19". `remarks` are notes on single
    columns, which matter only if the column is a covariate. `value_labels` maps a column's
    codes to their labels. `declared_missing` holds, by column and row, the codes of cells that
    are empty because the file or the user declared the code missing. The columns in `single`
    were stored in single precision.
    """

    frame: pd.DataFrame
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    from_file: bool = True
    declared_missing: dict[str, pd.Series] = field(default_factory=dict)
    single: set[Hashable] = field(default_factory=set)

    def find(self, name: object) -> str | None:
        """The column of this name, if need be in another case or with other spacing."""
        found = matching(name, list(self.frame.columns))
        if len(found) > 1:
            raise DataError(f"{quoted(name)} could mean {listing(found)}. Give the exact name.")
        return found[0] if found else None

    def require(self, named: Sequence[tuple[str, object]]) -> None:
        """Refuse the table unless it has the column of each (keyword, name) pair."""
        absent = [(keyword, name) for keyword, name in named if self.find(name) is None]
        if absent:
            which = ", ".join(f"{quoted(name)} (for {keyword}=)" for keyword, name in absent)
            raise DataError(
                f"The table has no column {which}. "
                f"{suggest(absent[0][1], self.frame.columns)} "
                "Name your own columns with the keywords, or choose another layout."
            )


class Opener(ABC):
    """A source that reads itself, such as a partition, whose path holds columns too."""

    @abstractmethod
    def open(self, request: Request) -> Table:
        """The table, as `open_table` would give it."""


def matching(name: object, names: Sequence[str]) -> list[str]:
    """The exact name if it is there, otherwise those that resemble it."""
    if str(name) in names:
        return [str(name)]
    return [other for other in names if name_key(other) == name_key(str(name))]


def check_names(names: Sequence[str]) -> None:
    """Refuse a header in which a name occurs twice."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        template = "The column name[|s] {names} occur[s|] more than once. Rename the columns."
        raise DataError(say(len(repeated), template, names=listing(repeated)))
