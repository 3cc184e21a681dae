"""The files of a study that is too large for one process, each read as its sample was."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote

import numpy as np
import pandas as pd

from bayesms.data.cohort import NobodyLeftError
from bayesms.data.files import Opener, Request, Table, open_table, read_parquet
from bayesms.data.files.table import matching
from bayesms.data.history import EventHistory
from bayesms.data.operations import editing
from bayesms.data.reading.layout_keywords import FileOptions, as_list
from bayesms.data.reading.state_names import CENSORED_LABEL, split_transition
from bayesms.data.recipe import Step, steps_of
from bayesms.data.wording import quoted, visible
from bayesms.errors import ArgumentError, DataError, listing
from bayesms.numerics.arrays import Flags

_PARQUET = (".parquet", ".pq", ".parq")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_STAYS = {"id": "id", "from_state": "from", "to_state": "to", "entry": "entry", "exit": "exit"}
_REPEATED = ("subset", "censor_at", "drop_missing", "merge_states")


@dataclass(frozen=True)
class Partition(Opener):
    """A file, with the columns that folders such as ``site=a`` give to all its rows."""

    path: Path
    name: str
    size: int
    constants: Mapping[str, Any]
    is_parquet: bool

    def open(self, request: Request) -> Table:
        if self.is_parquet:
            table = self._parquet(lambda: read_parquet(self.path, request))
        else:
            table = open_table(self.path, request)
        for name, value in self.constants.items():
            if name not in table.frame:
                table.frame[name] = value
        return table

    def header(self, options: FileOptions) -> pd.DataFrame | None:
        """The columns with their types, or None if there are no rows."""
        if not self.is_parquet:
            return self.open(Request(options=options)).frame.iloc[:0]

        def read() -> pd.DataFrame | None:
            import pyarrow.parquet

            with self.path.open("rb") as stream:
                file = pyarrow.parquet.ParquetFile(stream)
                empty = file.schema_arrow.empty_table().to_pandas(ignore_metadata=True)
                return empty.assign(**self.constants) if file.metadata.num_rows else None

        return cast(pd.DataFrame | None, self._parquet(read))

    def _parquet(self, read: Any) -> Any:
        try:
            if self.path.stat().st_size != self.size:
                raise DataError("It has changed since the fit began. Fit again once it is whole.")
            return read()
        except DataError:
            raise
        except (FileNotFoundError, PermissionError) as error:
            raise DataError(
                f"It cannot be opened: {error.strerror}. Every worker must be able to read it as "
                f'"{visible(self.path)}".'
            ) from None
        except Exception as error:  # pyarrow reports damage with every kind of error.
            raise DataError(
                f"It cannot be read as Parquet ({visible(error)[:200]}). Write it again, or move "
                "it away if it is no part of the study."
            ) from None


def find_partitions(given: Any, sample: EventHistory) -> tuple[list[Partition], list[str]]:
    """The files that a path or a list of paths names, and the other files in those folders."""
    paths = [given] if isinstance(given, str | os.PathLike) else as_list(given)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ArgumentError(f"partitions= takes a folder or a list of files, not {given!r:.80}.")
    found, others, covariates = [], [], sample._cohort.covariates
    try:
        for root in sorted(Path(os.path.abspath(os.path.expanduser(path))) for path in paths):  # noqa: PTH100, PTH111
            for file in _visible_files(root) if root.is_dir() else [root]:
                keys = [part for part in file.parent.parts if "=" in part]
                name = str(file.relative_to(root)) if file != root else "/".join([*keys, file.name])
                pairs = (map(unquote, key.split("=", 1)) for key in keys)
                constants = {k: _typed(v, covariates.get(k)) for k, v in pairs if k}
                size, is_parquet = file.stat().st_size, _is_parquet(file)
                if is_parquet or file == root:
                    found.append(Partition(file, name, size, constants, is_parquet))
                else:
                    others.append(name)
    except OSError as error:
        raise ArgumentError(
            f'partitions= cannot read "{visible(error.filename)}": {error.strerror}. Give a '
            "folder of Parquet files, or a list of files."
        ) from None
    if not found:
        raise ArgumentError(
            f"partitions={given!r:.200} has no files. Give a folder of Parquet files, or a list "
            'of files. In a folder, names that begin with "." or "_" are passed over.'
        )
    return found, others


def _visible_files(folder: Path) -> Iterator[Path]:
    """pyarrow's rule, which passes over Spark's unfinished files and a Mac's side files."""
    for path in sorted(folder.iterdir()):
        if not path.name.startswith((".", "_")):
            yield from _visible_files(path) if path.is_dir() else [path]


def _is_parquet(file: Path) -> bool:
    """Hive gives its files no extension."""
    with file.open("rb") as stream:
        return file.suffix.lower() in _PARQUET or stream.read(4) == b"PAR1"


def _typed(text: str, like: pd.Series | None) -> Any:
    """A folder's value in the type of the sample's column, so that 007 may stay text."""
    if text == _HIVE_NULL:
        return np.nan
    if like is not None:
        kind = (like.cat.categories if like.dtype == "category" else like).dtype.kind
        if kind in "biuf":
            with suppress(KeyError):
                return {"true": True, "false": False}[text.lower()]
            with suppress(ValueError):
                return pd.to_numeric(text)
    return text


@dataclass(frozen=True)
class Recipe:
    """How the sample was read and changed, as far as another file can follow it."""

    reading: Step
    changes: Sequence[Step]
    covariates: tuple[str, ...]
    unit: str | None

    @classmethod
    def of(cls, sample: EventHistory) -> "Recipe":
        steps = steps_of(sample)
        if not steps or not steps[0].method.startswith("from_"):
            first = Step("from_stays", {}, sample.states, sample.transitions)
            steps = (first, *(step for step in steps if step.method != "merge_states"))
        changes = [step for step in steps if step.method in _REPEATED and not is_mask(step)]
        return cls(steps[0], changes, sample.covariates, sample.unit)

    def read(self, partition: Partition) -> tuple[EventHistory | None, bool]:
        """The file's history, if it has rows, and whether its ids are the table's own."""
        given = self.reading.arguments
        options = {name: given[name] for name in FileOptions.__annotations__ if name in given}
        header = partition.header(cast(FileOptions, options))
        if header is None:
            return None, False
        method, keywords = self._keywords(header)
        has_ids = bool(matching(keywords.get("id") or "id", list(header)))
        read = getattr(EventHistory, method)
        try:
            return read(partition, **keywords | _graph(self.reading, keywords)), has_ids
        except DataError:
            # A file that was written from a history has the names of the merged states.
            for step in (step for step in self.changes if step.method == "merge_states"):
                with suppress(DataError):
                    return read(partition, **keywords | _graph(step, {})), has_ids
            raise

    def change(self, history: EventHistory) -> EventHistory | None:
        """The history after the sample's changes, or None if they leave nobody."""
        merges = [step.states for step in self.changes if step.method == "merge_states"]
        done = merges.index(history.states) + 1 if history.states in merges else 0
        for step in self.changes:
            argument: Any = next(iter(step.arguments.values()), None)
            if step.method == "merge_states" and (done := done - 1) >= 0:
                continue
            if step.method == "subset":
                argument = _selected(history, argument)
            elif step.method == "drop_missing" and argument is None:
                argument = [name for name in self.covariates if name in history.covariates]
            try:
                history = getattr(history, step.method)(argument)
            except NobodyLeftError:
                return None
        return history

    def _keywords(self, header: pd.DataFrame) -> tuple[str, dict[str, Any]]:
        """The sample's, unless the file is plainly a table as `EventHistory.stays` gives it."""
        method, keywords, names = self.reading.method, dict(self.reading.arguments), list(header)
        for keyword in ("covariates", "as_is", "recode"):  # a file may have fewer covariates
            if given := keywords.get(keyword):
                kept = [name for name in given if matching(name, names)]
                keywords[keyword] = {n: given[n] for n in kept} if keyword == "recode" else kept
        if not all(matching(name, names) for name in _STAYS.values()):
            return method, keywords
        named = [(_STAYS | keywords).get(k) for k in (*_STAYS, "began", "recruitment")]
        times = header[matching("exit", names)[0]]
        undated = (
            "origin" in keywords and "date_format" not in keywords and times.dtype.kind in "iuf"
        )
        if method != "from_stays" or not all(matching(n, names) for n in named if n):
            # Its cells are recoded already.
            kept = [name for name in ("missing_values", "as_is") if name in keywords]
            return "from_stays", {"unit": self.unit} | {name: keywords[name] for name in kept}
        if undated and keywords.get("exit", "exit") == "exit":
            keywords["origin"] = None
        censored = [*as_list(keywords.get("censored", [])), CENSORED_LABEL]
        return method, keywords | {"censored": list(dict.fromkeys(censored))}


def is_mask(step: Step) -> bool:
    """Whether it is a subset by rows, which says nothing of other files."""
    return step.method == "subset" and not isinstance(step.arguments["where"], Mapping)


def _graph(step: Step, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A file need not show every state and transition, so they are declared."""
    named = keywords.get("states")
    states = named if isinstance(named, Mapping) else step.states
    recurrent = any(a == b for a, b in map(split_transition, step.transitions))
    return {"states": states, "transitions": step.transitions, "recurrent": recurrent}


def _selected(history: EventHistory, conditions: Mapping[str, Any]) -> Flags:
    """As `subset` selects, but a single file may lack a level."""
    for name in conditions:
        if name not in history.covariates:
            raise DataError(
                f"It lacks the column {quoted(name)}, by which the sample is a subset. Its "
                f"covariates are {listing(history.covariates) or 'none'}."
            )
    return editing.meeting(history._cohort, conditions, strict=False)[history._cohort.observed]
