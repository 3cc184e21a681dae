"""The one place that reads input: a path or a DataFrame in, a `Table` out."""

import gzip
import os
import zlib
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayesms.data.files.cells import mark_missing
from bayesms.data.files.delimited import read_delimited
from bayesms.data.files.foreign import FORMATS, read_foreign
from bayesms.data.files.table import Request, Table, check_names
from bayesms.data.wording import quoted, visible
from bayesms.errors import DataError, suggest

__all__ = ["Request", "Source", "Table", "open_table"]

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def open_table(source: Source, request: Request) -> Table:
    """Read a file, or wrap a DataFrame without changing it."""
    if isinstance(source, pd.DataFrame):
        table = _wrap(source, request)
    elif isinstance(source, str | os.PathLike):
        table = _read(Path(os.path.expanduser(source)), request)  # noqa: PTH111 (never raises)
    else:
        raise DataError(f"Expected a path or a pandas DataFrame, not {type(source).__name__}.")
    if table.frame.empty:
        raise DataError("The table has no rows of data.")
    mark_missing(table, request)
    return table


def _wrap(frame: pd.DataFrame, request: Request) -> Table:
    index = frame.index
    levels = [n for n in index.names if n and n not in frame and request.matches([n])]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    names = [str(name) for name in frame.columns]
    check_names(names)

    def place(row: int) -> str:
        return f"index {visible(index[row])}" if index.is_unique else f"position {row}"

    return Table(frame.set_axis(names, axis=1), place, from_file=False)


def _read(path: Path, request: Request) -> Table:
    try:
        if not path.is_file():
            raise _not_found(path)
        if path.suffix.lower() in FORMATS:
            return read_foreign(path, request)
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{quoted(path.name)} cannot be read: {error}.") from None
    return read_delimited(data, request)


def _not_found(path: Path) -> DataError:
    if path.is_dir():
        return DataError(f'"{visible(path)}" is a folder. Name a file in it.')
    beside = sorted(p.name for p in path.parent.glob("*") if p.suffix == path.suffix)
    hint = f" {suggest(path.name, beside)}" if beside else ""
    return DataError(f'There is no file "{visible(path)}".{hint}')
