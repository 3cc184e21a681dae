"""Files of other programs: Excel, Parquet, R, Stata, SAS and SPSS."""

import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files import grid
from bayesms.data.files.cells import clean_text, narrow_numbers, type_cells
from bayesms.data.files.precision import widened
from bayesms.data.files.table import Request, Table, cell_text, check_names
from bayesms.data.wording import quoted, visible
from bayesms.errors import DataError, listing, suggest

Reader = Callable[[Path, Request], Table]


def read_foreign(path: Path, request: Request) -> Table:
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


def _library(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise DataError(
            f'Reading this kind of file needs {module}. Install "bayesms[files]", or save the '
            "table as CSV."
        ) from None


def _choose(headers: Mapping[str, Any], request: Request) -> tuple[str, list[str]]:
    """The sheet or data frame to read, and a note if there was a choice."""
    wanted = request.options.get("sheet")
    if not headers:
        raise DataError("The file holds no table.")
    if wanted is not None:
        if wanted not in headers:
            raise DataError(f"The file has no table {quoted(wanted)}. {suggest(wanted, headers)}")
        return wanted, []
    if len(headers) == 1:
        return next(iter(headers)), []
    found = {name: request.matches(header) for name, header in headers.items()}
    # A second table with most of the columns may be the one that is meant.
    likely = [name for name, count in found.items() if 2 * count >= max(found.values())]
    if len(likely) > 1:
        raise DataError(f"The file holds the tables {listing(likely)}. Choose one with sheet=.")
    return likely[0], [f"Read {quoted(likely[0])}, of the {len(headers)} tables in the file."]


def _spreadsheet(path: Path, request: Request) -> Table:
    with path.open("rb") as stream:
        book = _library("python_calamine").CalamineWorkbook.from_filelike(stream)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    tops = {name: _texts(sheet, grid.HEADER_SEARCH_ROWS) for name, sheet in sheets.items()}
    positions = {name: grid.find_header(top, request) for name, top in tops.items() if top}
    name, notes = _choose({name: tops[name][k] for name, k in positions.items()}, request)
    skipped, rows = positions[name], _texts(sheets[name], None)
    names = grid.column_names(rows[skipped], len(rows[skipped]))
    cells = [[cell if cell.strip() else None for cell in row] for row in rows[skipped + 1 :]]
    body = pd.DataFrame(cells, columns=range(len(names)), dtype=object)
    table = grid.trimmed(body, names, lambda row: f"row {skipped + row + 2}", skipped)
    table.notes[:0] = notes
    type_cells(table, request, point_is_usual=True)
    return table


def _texts(sheet: Any, rows: int | None) -> list[list[str]]:
    cells = sheet.to_python(skip_empty_area=False, nrows=rows)
    return [[cell_text(cell) for cell in row] for row in cells]


def _typed(frame: pd.DataFrame, request: Request, **details: Any) -> Table:
    names = [str(name).strip() for name in frame.columns]
    check_names(names)
    frame, single = widened(frame.set_axis(names, axis=1).reset_index(drop=True))
    table = Table(frame, lambda row: f"row {row + 1}", single=single, **details)
    clean_text(table, request)
    narrow_numbers(frame)
    return table


def _parquet(path: Path, request: Request) -> Table:
    with path.open("rb") as stream:
        frame = _library("pyarrow.parquet").ParquetFile(stream).read().to_pandas()
    return _typed(frame.reset_index() if any(frame.index.names) else frame, request)


def _r_numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_date(values: Any, attributes: Any) -> Any:
    days = _r_numbers(values)
    return pd.to_datetime(np.where(np.isfinite(days), days, np.nan), unit="D").array


def _r_moment(values: Any, attributes: Any) -> Any:
    zone = str(np.ravel(attributes.get("tzone", [""]))[0]) or "UTC"
    moments = pd.to_datetime(_r_numbers(values), unit="s", utc=True)
    return moments.tz_convert(zone).tz_localize(None).array


def _r_duration(values: Any, attributes: Any) -> Any:
    seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
    return pd.to_timedelta(_r_numbers(values) * seconds[attributes["units"][0]], unit="s").array


def _r_labelled(values: Any, attributes: Any) -> Any:
    """A column that haven brought from Stata, SPSS or SAS, as a factor if all has a label."""
    column, codes = pd.Series(values), attributes.get("labels")
    if not hasattr(codes, "coords"):
        return values
    labels = dict(zip(codes.values.tolist(), map(str, codes[codes.dims[0]].values), strict=True))
    if not column.dropna().isin(list(labels)).all():
        return values
    return pd.Categorical(column.map(labels), list(dict.fromkeys(labels.values())))


def _r_integer64(values: Any, attributes: Any) -> Any:
    """bit64 keeps the bits of an integer in a double."""
    numbers = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _r(path: Path, request: Request) -> Table:
    rdata = _library("rdata")
    classes = {
        "Date": _r_date,
        "POSIXct": _r_moment,
        "difftime": _r_duration,
        "haven_labelled": _r_labelled,
        "integer64": _r_integer64,
    }
    read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
    with warnings.catch_warnings():
        # It warns of each class that it passes over, such as a tibble's.
        warnings.simplefilter("ignore")
        content = read(
            path,
            constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            default_encoding=request.options.get("encoding") or "utf-8",
        )
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}
    name, notes = _choose({name: frame.columns for name, frame in frames.items()}, request)
    return _typed(frames[name], request, notes=notes)


def _readstat(path: Path, request: Request) -> Table:
    suffix = path.suffix.lower()
    # This format does not record its number of rows, but is made of 80-byte records.
    if suffix == ".xpt" and path.stat().st_size % 80:
        raise ValueError("it is cut short")
    function = {".zsav": "sav", ".xpt": "xport"}.get(suffix, suffix[1:])
    library, encoding = _library("pyreadstat"), request.options.get("encoding")
    keywords = {"encoding": encoding} if encoding else {}
    frame, meta = getattr(library, f"read_{function}")(str(path), **keywords)
    for name, kind in meta.readstat_variable_types.items():
        if kind == "float" and frame[name].dtype == np.float64:
            # Stata's usual type has 7 digits; widened as it is, 0.1 would be 0.10000000149.
            frame[name] = frame[name].to_numpy(np.float32).astype(str).astype(float)
    labels, notes = dict(meta.variable_value_labels), []
    if suffix == ".sas7bdat" and (catalog := _sas_catalog(path)):
        formats = library.read_sas7bcat(str(catalog))[1].value_labels
        labels = {n: formats[f] for n, f in meta.variable_to_label.items() if f in formats}
        notes = [f"Read the value labels in {quoted(catalog.name)}."]
    return _typed(frame, request, value_labels=labels, notes=notes)


def _sas_catalog(path: Path) -> Path | None:
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((catalog for catalog in beside if catalog.is_file()), None)


FORMATS: dict[str, tuple[str, Reader]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), ("a spreadsheet", _spreadsheet)),
    **dict.fromkeys((".parquet", ".pq"), ("a Parquet", _parquet)),
    **dict.fromkeys((".rds", ".rda", ".rdata"), ("an R", _r)),
    ".dta": ("a Stata", _readstat),
    **dict.fromkeys((".sas7bdat", ".xpt"), ("a SAS", _readstat)),
    **dict.fromkeys((".sav", ".zsav"), ("an SPSS", _readstat)),
}
