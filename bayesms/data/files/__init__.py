"""The one place that reads input: a path or a DataFrame in, a `Table` out."""

import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayesms.data.files.archives import check_swelling, check_values, unpacked
from bayesms.data.files.cells import flatten_nested
from bayesms.data.files.delimited import read_delimited
from bayesms.data.files.frames import ArrowTable, as_frame, to_pandas
from bayesms.data.files.grid import library, typed_table
from bayesms.data.files.missing import mark_codes, mark_errors
from bayesms.data.files.precision import widened
from bayesms.data.files.r import read_r
from bayesms.data.files.statistical import read_statistical
from bayesms.data.files.table import Opener, Request, Table, check_names
from bayesms.data.files.workbooks import read_workbook
from bayesms.data.wording import quoted, visible
from bayesms.errors import DataError, suggest

__all__ = ["Opener", "Request", "Source", "Table", "as_frame", "open_table", "read_parquet"]

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | ArrowTable | Opener
# zipfile raises RuntimeError for a password, and for a method that it does not know.
_UNREADABLE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def open_table(source: Source, request: Request) -> Table:
    """Read a file, or wrap a table in memory without changing it."""
    if isinstance(source, Opener):
        table = source.open(request)
    elif isinstance(source, str | os.PathLike):
        table = _read(Path(os.path.expanduser(source)), request)  # noqa: PTH111 (never raises)
    elif isinstance(frame := to_pandas(source), pd.DataFrame):
        table = _wrap(frame, request)
    else:
        raise DataError(
            f"Expected a path or a pandas DataFrame, not {type(source).__name__}. Tables of "
            "polars and Arrow are read too."
        )
    if table.frame.empty:
        raise DataError("The table has no rows of data.")
    flatten_nested(table)
    mark_codes(table, request)
    return table


def _wrap(frame: pd.DataFrame, request: Request) -> Table:
    index = frame.index
    levels = [n for n in index.names if n and n not in frame and request.matches([n])]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    names = [str(name) for name in frame.columns]
    check_names(names)

    def place(row: int) -> str:
        return f"index {visible(index[row])}" if index.is_unique else f"position {row}"

    frame, single = widened(frame.set_axis(names, axis=1))
    table = Table(frame, place, from_file=False, single=single)
    mark_errors(table, request)
    return table


def _read(path: Path, request: Request) -> Table:
    try:
        if not path.is_file():
            raise _not_found(path)
        # The libraries of other formats would take a locked file for a damaged one.
        path.open("rb").close()
        if path.suffix.lower() in FORMATS:
            return _read_foreign(path, request)
        data = unpacked(path.read_bytes())
    except (PermissionError, BlockingIOError) as error:
        raise DataError(
            f"{quoted(path.name)} cannot be opened ({error.strerror}). Close any program that "
            "holds it, such as Excel, and check its permissions."
        ) from None
    except _UNREADABLE as error:
        raise DataError(f"{quoted(path.name)} cannot be read: {error}.") from None
    return read_delimited(data, request)


def _not_found(path: Path) -> DataError:
    if path.is_dir():
        return DataError(f'"{visible(path)}" is a folder. Name a file in it.')
    beside = sorted(p.name for p in path.parent.glob("*") if p.suffix == path.suffix)
    hint = f" {suggest(path.name, beside)}" if beside else ""
    return DataError(f'There is no file "{visible(path)}".{hint}')


def _read_foreign(path: Path, request: Request) -> Table:
    """Read a file whose extension is in `FORMATS`."""
    kind, reader = FORMATS[path.suffix.lower()]
    try:
        return reader(path, request)
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        raise DataError(
            f"{quoted(path.name)} cannot be read as {kind} file ({visible(error)[:200]}). It may "
            "be damaged, or have the wrong extension. Export it again, or as CSV."
        ) from error


def read_parquet(path: Path, request: Request) -> Table:
    """Read a Parquet file, whatever its extension."""
    with path.open("rb") as stream:
        file = library("pyarrow.parquet").ParquetFile(stream)
        about, size = file.metadata, path.stat().st_size
        groups = map(about.row_group, range(about.num_row_groups))
        check_swelling(sum(group.total_byte_size for group in groups), size)
        check_values(about.num_rows * about.num_columns, size)
        frame = file.read().to_pandas()
    return typed_table(frame.reset_index() if any(frame.index.names) else frame, request)


FORMATS: dict[str, tuple[str, Callable[[Path, Request], Table]]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), ("a spreadsheet", read_workbook)),
    **dict.fromkeys((".parquet", ".pq"), ("a Parquet", read_parquet)),
    **dict.fromkeys((".rds", ".rda", ".rdata"), ("an R", read_r)),
    ".dta": ("a Stata", read_statistical),
    **dict.fromkeys((".sas7bdat", ".xpt"), ("a SAS", read_statistical)),
    **dict.fromkeys((".sav", ".zsav"), ("an SPSS", read_statistical)),
}
