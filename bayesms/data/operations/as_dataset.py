"""An event history as an xarray Dataset, which a netCDF file can hold without pickle.

Saved fits embed this form, so it may gain parts but must not change:

- by ``stay``: ``subject``, ``source``, ``target``, ``entry``, ``exit`` and ``began`` of the whole
  known history, and ``covariate_0``, ``covariate_1`` and so on. The stays of visits are their
  intervals, which also have ``kind``, ``source_verified`` and ``target_verified``;
- by ``member`` (a subject): ``id``, and ``recruitment`` and ``origin`` if there are any;
- ``description``: the bytes of a JSON text with the states, edges, unit and notes, and the name
  and kind of each column. Under ``details`` it has every other field of the cohort. One that a
  file lacks takes its default, which must therefore mean what the file's version did.

Text is stored as codes (-1 if missing) into ``levels`` in the description, so every variable
is numeric and neither a name nor a value has to be one that netCDF accepts.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.data.base_history import History
from bayesms.data.cohort import Cohort
from bayesms.data.history import EventHistory
from bayesms.data.reading.covariates import text_column
from bayesms.data.stay_arrays import CENSORED, StayArrays, is_first
from bayesms.data.visits.visit_history import VisitHistory
from bayesms.data.visits.visit_intervals import KINDS, SEEN, Intervals
from bayesms.errors import StorageError

__all__ = [
    "columns_from_dataset",
    "columns_to_dataset",
    "fingerprint",
    "from_dataset",
    "to_dataset",
]

_DATA = ("complete", "covariates", "ids", "states", "edges", "unit", "recruitment", "origins")
_NO_DETAILS = (*_DATA, "notes", "table_rows", "table_index")  # the last two need the table
_DETAILS = {field.name: field.default for field in fields(Cohort) if field.name not in _NO_DETAILS}
_STORED_AS = {"b": "int8", "f": "float64", "m": "int64", "M": "int64"}
Description = dict[str, Any]


def to_dataset(history: History) -> xr.Dataset:
    """Everything in a history, as numeric variables."""
    variables, description = _parts(history._cohort)
    details = {name: getattr(history._cohort, name) for name in _DETAILS}
    text = json.dumps(description | {"notes": history.notes, "details": details})
    variables["description"] = ("byte", np.frombuffer(text.encode(), dtype=np.uint8))
    return xr.Dataset(variables)


def from_dataset(dataset: xr.Dataset) -> Any:
    """The `EventHistory` or `VisitHistory` that `to_dataset` recorded."""
    try:
        cohort = _cohort(dataset)
        _check(cohort)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise StorageError(f"The saved data are damaged or incomplete ({error!r}).") from error
    return (VisitHistory if isinstance(cohort.complete, Intervals) else EventHistory)(cohort)


def columns_to_dataset(columns: Mapping[str, pd.Series]) -> xr.Dataset:
    """Columns of any lengths and kinds."""
    coded = {name: _encode(column) for name, column in columns.items()}
    variables = {
        f"column_{n}": (f"row_{n}", values) for n, (values, _) in enumerate(coded.values())
    }
    text = json.dumps({name: kind for name, (_, kind) in coded.items()})
    return xr.Dataset(variables | {"description": ("byte", np.frombuffer(text.encode(), np.uint8))})


def columns_from_dataset(dataset: xr.Dataset) -> dict[str, pd.Series]:
    kinds = json.loads(dataset["description"].to_numpy().astype(np.uint8).tobytes())
    return {
        name: _decode(dataset[f"column_{n}"].to_numpy(), kinds[name])
        for n, name in enumerate(kinds)
    }


def fingerprint(history: History) -> str:
    """A SHA-256 hash of the data, the same on any machine. Notes and details are no part of it."""
    cohort = history._cohort
    columns = {name: _in_any_pandas(column) for name, column in cohort.covariates.items()}
    variables, description = _parts(replace(cohort, covariates=pd.DataFrame(columns, copy=False)))
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, (_, values) in sorted(variables.items()):
        if values.dtype.kind == "f":
            # NaN has many bit patterns, and zero has two.
            values = np.where(np.isnan(values), np.nan, values + 0.0)
        digest.update(name.encode())
        digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _in_any_pandas(column: pd.Series) -> pd.Series:
    """pandas 2 and 3 differ in the unit of dates and durations, and the type of an empty column."""
    if column.isna().all():
        return pd.Series(np.nan, column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _in_any_pandas(pd.Series(column.cat.categories))
        return column.cat.rename_categories(pd.Index(levels)) if levels.is_unique else column
    return column.dt.as_unit("us") if column.dtype.kind in "mM" else column


def _parts(cohort: Cohort) -> tuple[dict[str, tuple[str, np.ndarray]], Description]:
    arrays = {field.name: getattr(cohort.complete, field.name) for field in fields(cohort.complete)}
    variables = {
        n: ("stay", v.astype(np.int8) if v.dtype == bool else v) for n, v in arrays.items()
    }
    ids, id_kind = _encode(pd.Series(cohort.ids))
    by_subject = {"id": ids, "recruitment": cohort.recruitment, "origin": cohort.origins}
    variables |= {name: ("member", v) for name, v in by_subject.items() if v is not None}
    covariates = []
    for position, (name, column) in enumerate(cohort.covariates.items()):
        values, kind = _encode(column)
        variables[f"covariate_{position}"] = ("stay", values)
        covariates.append({"name": name} | kind)
    graph: Description = {"states": cohort.states, "edges": cohort.edges, "unit": cohort.unit}
    if cohort.uncertain:  # They give the codes their meaning, so the fingerprint needs them.
        graph["uncertain"] = cohort.uncertain
    return variables, graph | {"id": id_kind, "covariates": covariates}


def _encode(column: pd.Series) -> tuple[np.ndarray, Description]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values, kind = _encode(pd.Series(dtype.categories))
        levels = kind | {"values": values.tolist()}
        description = {"kind": "category", "levels": levels, "ordered": bool(dtype.ordered)}
        return column.cat.codes.to_numpy(np.int64), description
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        stored = _STORED_AS.get(dtype.kind, dtype.name)
        return column.to_numpy().astype(stored), {"kind": "array", "dtype": dtype.name}
    codes, texts = pd.factorize(column)
    return codes.astype(np.int64), {"kind": "text", "levels": [str(text) for text in texts]}


def _decode(values: np.ndarray, description: Description) -> pd.Series:
    if description["kind"] == "array":
        dtype = np.dtype(description["dtype"])
        if dtype.kind not in "biufmM":
            raise ValueError(f"a column has the type {dtype}")
        return pd.Series(values.astype(dtype))
    levels, codes = description["levels"], values.astype(np.int64)
    if description["kind"] == "text":
        return text_column(np.array([*levels, ""], dtype=object)[codes], codes >= 0)
    categories = _decode(np.array(levels["values"]), levels)
    return pd.Series(pd.Categorical.from_codes(codes, categories, description["ordered"]))


def _cohort(dataset: xr.Dataset) -> Cohort:
    values = {str(name): variable.to_numpy() for name, variable in dataset.data_vars.items()}
    description = json.loads(values["description"].astype(np.uint8).tobytes())
    arrays = Intervals if "kind" in values else StayArrays
    stays = arrays(*(values[field.name] for field in fields(arrays)))
    covariates = {
        column["name"]: _decode(values[f"covariate_{position}"], column).array
        for position, column in enumerate(description["covariates"])
    }
    details = description.get("details", {})
    return Cohort(
        complete=stays,
        covariates=pd.DataFrame(covariates, index=pd.RangeIndex(len(stays))),
        ids=_decode(values["id"], description["id"]).to_numpy(),
        states=tuple(map(str, description["states"])),
        edges=tuple((int(a), int(b)) for a, b in description["edges"]),
        unit=description["unit"],
        notes=tuple(description["notes"]),
        recruitment=values.get("recruitment"),
        origins=values.get("origin"),
        **{name: _frozen(value, _DETAILS[name]) for name, value in details.items()},
    )


def _frozen(value: Any, default: Any = None) -> Any:
    """JSON gives tuples back as lists, named ones too."""
    if not isinstance(value, list):
        return value
    items = tuple(map(_frozen, value))
    return type(default)(*items) if hasattr(default, "_fields") else items


def _check(cohort: Cohort) -> None:
    """Compiled code indexes with these arrays, so a damaged file must not reach it."""
    stays, n_states = cohort.complete, len(cohort.states)
    ends = stays.target if isinstance(stays, Intervals) else stays.target[stays.target != CENSORED]
    codes, states = np.append(stays.source, ends), np.array(cohort.edges)
    per_subject = (cohort.ids, cohort.recruitment, cohort.origins)
    sound = (
        all(getattr(stays, field.name).shape == (len(stays),) for field in fields(stays))
        and np.array_equal(stays.subject, np.cumsum(is_first(stays.subject)) - 1)
        and all(v is None or v.shape == (stays.subject[-1] + 1,) for v in per_subject)
        and ((codes >= 0) & (codes < n_states + len(cohort.uncertain))).all()
        and np.isin(getattr(stays, "kind", SEEN), list(KINDS.values())).all()
        and ((states >= 0) & (states < n_states)).all()
        and (np.isfinite(stays.entry) & np.isfinite(stays.exit) & (stays.entry < stays.exit)).all()
    )
    if not sound:
        raise ValueError("the stays do not form a history")
