"""Read the covariates of new subjects from a file, as a fit's model needs them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesms.data.files import Request, Source, Table, open_table
from bayesms.data.files.cells import read_numbers, unescape
from bayesms.data.formulas.design import level_label
from bayesms.data.formulas.levels import find_levels
from bayesms.data.reading.covariates import read_covariates
from bayesms.data.reading.ids import read_ids
from bayesms.data.reading.layout_keywords import FileOptions, check_options
from bayesms.data.wording import quoted
from bayesms.errors import DataError, counted, listing, suggest
from bayesms.numerics.arrays import Flags
from bayesms.predict.standardisation import warn_of_misspelt_groups
from bayesms.predict.trajectory import NewGroup
from bayesms.specify.specification import Specification


def read_subjects(
    spec: Specification, source: Source, id: str | None, new_groups: bool, options: FileOptions
) -> tuple[pd.DataFrame, list[str]]:
    """A row of covariates for each subject, indexed by id, and notes on what was assumed."""
    check_options(options, FileOptions.__annotations__)
    groups = {name: own for hazard in spec.hazards for name, own in hazard.groups.items()}
    levels = groups | spec.model.factors
    texts = [name for name, own in levels.items() if all(isinstance(level, str) for level in own)]
    # New subjects are not those of the study, even where their ids are the same.
    wanted = [name for name in spec.model.columns if name != "id"]
    request = Request([id or "id", *wanted], [id or "id", *texts], options=options)
    table = open_table(source, request)
    needed = {name for hazard in spec.hazards for name in hazard.design.variables}
    needed |= spec.model.factors.keys()
    columns = {n: _column(table, n) for n in wanted if n in needed or table.find(n) is not None}
    index, notes = _index(table, id, request), table.notes
    frame = read_covariates(table, columns, notes)
    for name in columns:
        cells = _tidy(frame[name]) if name in texts else frame[name]
        _refuse(table, cells, cells.isna().to_numpy(), "is missing", "Fill it in.")
        if name in levels:
            frame[name] = _as_levels(table, cells, levels[name], name not in needed, new_groups)
        elif not pd.api.types.is_numeric_dtype(cells):
            wrong = np.isnan(read_numbers(cells.astype(str), options.get("decimal") or "."))
            _refuse(table, cells, wrong, "is not a number", "Give plain numbers, without units.")
        else:
            _refuse(table, cells, np.isinf(cells.to_numpy(float)), "is infinite", "Correct it.")
    spare = [
        name for name in table.frame if name not in (*columns.values(), table.find(id or "id"))
    ]
    warn_of_misspelt_groups(spec, [*columns, *spare, "id"])
    if averaged := [name for name in groups if name not in columns]:
        notes.append(f"Predictions are averaged over the random effect of {listing(averaged)}.")
    if changing := spec.likelihood.changing_columns:
        notes.append(f"{listing(changing)} changed in the study, and is held at the given value.")
    return frame.set_axis(index), notes


def _column(table: Table, name: str) -> str:
    found = table.find(name)
    if found is None:
        raise DataError(
            f"The table needs a column {quoted(name)}. {suggest(name, table.frame.columns)}"
        )
    return found


def _index(table: Table, id: str | None, request: Request) -> pd.Index:
    if id is None and table.find("id") is None:
        return pd.RangeIndex(1, len(table.frame) + 1, name="row")
    column = _column(table, id or "id")
    subject, ids = read_ids(table, column, request.missing_values)
    cells = table.frame[column]
    _refuse(table, cells, subject < 0, "is missing", "Fill it in.")
    repeated = pd.Series(subject).duplicated().to_numpy()
    _refuse(table, cells, repeated, "repeats an earlier one", "Give one row per subject.")
    return pd.Index(ids[subject], name="id")


def _tidy(cells: pd.Series) -> pd.Series:
    """Cells that were read as typed, so that a level such as "01" is not taken for a number."""
    tidy = cells.astype(object).map(lambda cell: unescape(level_label(cell).strip()), "ignore")
    return tidy.mask(tidy == "")


def _as_levels(
    table: Table, cells: pd.Series, levels: Sequence[object], is_group: bool, new_groups: bool
) -> pd.Series:
    known = [level_label(level) for level in levels]
    codes, seen = pd.factorize(cells)
    unseen = find_levels(seen.tolist(), levels)[codes] < 0
    if is_group and new_groups:
        return cells.astype(object).mask(unseen, NewGroup())
    if unseen.any():
        remedy = suggest(cells[unseen].iloc[0], known) + " Or pass --new-groups." * is_group
        _refuse(table, cells, unseen, "has a level that the fitted data did not have", remedy)
    return cells


def _refuse(table: Table, cells: pd.Series, wrong: Flags, what: str, remedy: str) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        cell = "" if pd.isna(cells.iloc[first]) else f": {quoted(cells.iloc[first])}"
        raise DataError(
            f"{quoted(cells.name)} {what} in {counted(int(wrong.sum()), 'row')} "
            f"(first at {table.place(first)}{cell}). {remedy}"
        )
