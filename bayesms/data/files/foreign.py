"""Files of other programs: which reader takes which, and Parquet."""

from collections.abc import Callable
from pathlib import Path

from bayesms.data.files.archives import check_swelling, check_values
from bayesms.data.files.r import read_r
from bayesms.data.files.statistical import read_statistical
from bayesms.data.files.table import Request, Table
from bayesms.data.files.typed import library, typed_table
from bayesms.data.files.workbooks import read_workbook
from bayesms.data.wording import quoted, visible
from bayesms.errors import DataError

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


def _parquet(path: Path, request: Request) -> Table:
    with path.open("rb") as stream:
        file = library("pyarrow.parquet").ParquetFile(stream)
        about, size = file.metadata, path.stat().st_size
        groups = map(about.row_group, range(about.num_row_groups))
        check_swelling(sum(group.total_byte_size for group in groups), size)
        check_values(about.num_rows * about.num_columns, size)
        frame = file.read().to_pandas()
    return typed_table(frame.reset_index() if any(frame.index.names) else frame, request)


FORMATS: dict[str, tuple[str, Reader]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), ("a spreadsheet", read_workbook)),
    **dict.fromkeys((".parquet", ".pq"), ("a Parquet", _parquet)),
    **dict.fromkeys((".rds", ".rda", ".rdata"), ("an R", read_r)),
    ".dta": ("a Stata", read_statistical),
    **dict.fromkeys((".sas7bdat", ".xpt"), ("a SAS", read_statistical)),
    **dict.fromkeys((".sav", ".zsav"), ("an SPSS", read_statistical)),
}
