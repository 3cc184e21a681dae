"""Tables in memory: those of polars, Arrow and the like as pandas DataFrames."""

from typing import Any, Protocol, TypeVar

import narwhals.stable.v1 as nw
import pandas as pd

from bayesms.data.files.precision import widened

_Other = TypeVar("_Other")


class ArrowTable(Protocol):
    """Any table that can hand its columns over as Arrow arrays."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def as_frame(table: _Other) -> pd.DataFrame | _Other:
    """A table of any library as a DataFrame in double precision. Anything else is left as it is."""
    frame = to_pandas(table)
    return widened(frame)[0] if isinstance(frame, pd.DataFrame) else frame


def to_pandas(table: Any) -> Any:
    """A table of any library as a DataFrame. Anything else is left as it is."""
    if isinstance(table, pd.DataFrame):
        return _without_arrow_types(table)
    if hasattr(table, "num_rows") and hasattr(table, "to_pandas"):
        return table.to_pandas()
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return table.read_pandas() if hasattr(table, "read_pandas") else table
    try:
        result = frame.to_pandas()
    except ImportError:  # polars needs pyarrow for that.
        result = pd.DataFrame({name: _column(frame[name]) for name in frame.columns})
    for name, kind in frame.schema.items():
        # These levels come in the order of the rows, which must not choose the reference level.
        if kind == nw.Categorical:
            result[name] = result[name].astype(object).astype("category")
    return result


def _without_arrow_types(frame: pd.DataFrame) -> pd.DataFrame:
    """Arrow's dates and factors, inside pandas, would pass for other things."""
    result = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iub":
            column = frame.iloc[:, position]
            result.isetitem(position, column.array.__arrow_array__().to_pandas().array)
    return result


def _column(values: Any) -> Any:
    if values.dtype == nw.Enum:
        return pd.Categorical(values.to_list(), values.cat.get_categories().to_list(), ordered=True)
    return values.to_numpy() if values.dtype.is_numeric() else values.to_list()
