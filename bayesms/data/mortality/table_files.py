"""Read a life table's file into yearly rates on a full grid of strata, years and ages."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesms.data.files import Request, Source, Table, open_table
from bayesms.data.files.cells import read_numbers
from bayesms.data.formulas.levels import level_label
from bayesms.data.reading.layout_keywords import FileOptions
from bayesms.data.times.dates import unit_length
from bayesms.data.wording import quoted
from bayesms.errors import DataError, counted, listing, suggest
from bayesms.numerics.arrays import Flags, Floats, Ints

_VALUES = {"rate": ("rate", "mx", "hazard"), "probability": ("probability", "qx", "prob")}
_SEXES = ("Female", "Male")
_HMD_HEADER = re.compile(r"^ *Year +Age +(?:Female +Male +Total|mx +qx .*?) *$", re.MULTILINE)
_LIMITS = {"age": (0, 150), "year": (1000, 3000)}
_OLD = 90  # from here on, published tables leave out the ages that nobody reached
# Over Gompertz's law for a rich country around 1980. The healthiest and the poorest tables lie
# well inside; rates per month, per cent or per thousand lie outside.
_PLAUSIBLE = (0.13, 20.0)


class Grid(NamedTuple):
    rates: Floats  # (stratum, year, age), per person-year
    first_age: int
    first_year: int
    levels: tuple[tuple[str, ...], ...]  # of each other column; the strata are their product
    notes: tuple[str, ...]


def read_grid(
    source: Source | Mapping[object, Source],
    keys: Sequence[str],
    columns: Mapping[str, str],
    per: float | str | None,
    options: FileOptions,
) -> Grid:
    """`keys` are "age", perhaps "year", and the other columns, which `columns` may rename."""
    others = [key for key in keys if key not in _LIMITS]
    wanted = [columns.get(key, key) for key in (*keys, *_VALUES)]
    request = Request([*wanted, "mx", "qx"], [columns.get(k, k) for k in others], options=options)
    if not isinstance(source, Mapping):
        table = _open(source, request, others)
    elif len(others) == 1 and source:
        table = _stacked(source, request, columns.get(others[0], others[0]))
    else:
        raise DataError(
            'Files by level, such as {"F": "women.txt", "M": "men.txt"}, need the one column that '
            'has those levels, as in sex="sex".'
        )
    table.require([(key, columns.get(key, key)) for key in keys])
    found = {key: str(table.find(columns.get(key, key))) for key in keys}
    ages = _whole_numbers(table, found["age"], "age")
    years = _whole_numbers(table, found["year"], "year") if "year" in found else 0 * ages
    coded = [_levels(table, found[key]) for key in others]
    levels = tuple(labels for _, labels in coded)
    index = (*(codes for codes, _ in coded), years - years.min(), ages - ages.min())
    kind, column = _value_column(table, columns)
    _refuse_repeats(table, index, [*found.values(), column])
    if np.prod([own.max() + 1.0 for own in index]) > 1000 * len(ages):
        raise DataError("Most combinations of the life table's columns have no row. Add them.")
    values = np.full([own.max() + 1 for own in index], np.nan)
    values[index] = _yearly_rates(table, kind, column, per, options)
    grid = Grid(values, int(ages.min()), int(years.min()), levels, tuple(table.notes))
    grid = _without_gaps(grid, others)
    if per is None:
        _check_unit(grid, column)
    return grid._replace(rates=grid.rates.reshape(-1, *values.shape[-2:]))


def _open(source: Source, request: Request, others: Sequence[str]) -> Table:
    table = _human_mortality_database(source) or open_table(source, request)
    if not all(map(table.find, _SEXES)) or any(map(table.find, sum(_VALUES.values(), ()))):
        return table
    # A column of rates for each sex.
    if "sex" not in others:
        return Table(table.frame.rename(columns={table.find("Total"): "rate"}), table.place)
    parts = [table.frame.assign(sex=sex, rate=table.frame[table.find(sex)]) for sex in _SEXES]
    return Table(pd.concat(parts, ignore_index=True), lambda row: table.place(row % len(parts[0])))


def _human_mortality_database(source: Source) -> Table | None:
    """A title, and then columns that are lined up with spaces."""
    text = ""
    if isinstance(source, str | os.PathLike):
        with suppress(OSError, ValueError):  # The usual reader explains what is wrong.
            path = Path(os.path.expanduser(source))  # noqa: PTH111 (never raises)
            text = path.read_text("utf-8-sig", "replace") if path.is_file() else ""
    if (header := _HMD_HEADER.search(text[:2000])) is None:
        return None
    first, names = text.count("\n", 0, header.end()) + 1, header[0].split()
    lines = enumerate(text[header.end() :].split("\n"), first)
    rows = {number: line.split() for number, line in lines if line.strip()}
    for number in (number for number, cells in rows.items() if len(cells) != len(names)):
        raise DataError(
            f"Line {number} of the life table has {len(rows[number])} values, but its header has "
            f"{len(names)}. Download the file again."
        )
    if not rows:
        raise DataError("The life table has no rows of data.")
    frame = pd.DataFrame(list(rows.values()), columns=names, dtype=object)
    # A year in which the territory changed comes twice: "1959-" before, and "1959+" after.
    frame = frame.mask(frame == ".")[~frame["Year"].str.endswith("-")]
    numbers = np.array(list(rows))[frame.index]
    return Table(frame.reset_index(drop=True), lambda row: f"line {numbers[row]}")


def _stacked(sources: Mapping[object, Source], request: Request, column: str) -> Table:
    tables = {level: _open(source, request, ()) for level, source in sources.items()}
    rows = [(level, row) for level, own in tables.items() for row in range(len(own.frame))]
    frames = [own.frame.assign(**{column: level}) for level, own in tables.items()]

    def place(row: int) -> str:
        level, own = rows[row]
        return f"{tables[level].place(own)} for {quoted(level)}"

    return Table(pd.concat(frames, ignore_index=True), place)


def _refuse(table: Table, column: str, wrong: Flags, what: str, remedy: str) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        cell = table.frame[column].iloc[first]
        raise DataError(
            f"In the life table, {quoted(column)} {what} in {counted(int(wrong.sum()), 'row')} "
            f"(first at {table.place(first)}{'' if pd.isna(cell) else f': {quoted(cell)}'}). "
            f"{remedy}"
        )


def _whole_numbers(table: Table, column: str, key: str) -> Ints:
    """The last age is often written "110+"."""
    cells, (low, high) = table.frame[column].astype(str).str.strip(), _LIMITS[key]
    values = read_numbers(cells.str.removesuffix("+"), ".")
    wrong = ~((values == np.floor(values)) & (low <= values) & (values <= high))
    remedy = f"Give a row for each single {'year of age' if key == 'age' else 'calendar year'}."
    _refuse(table, column, wrong, f"is not a whole number from {low} to {high}", remedy)
    return values.astype(np.int64)


def _levels(table: Table, column: str) -> tuple[Ints, tuple[str, ...]]:
    cells = table.frame[column].astype(object).map(lambda v: level_label(v).strip(), "ignore")
    _refuse(table, column, (cells.isna() | (cells == "")).to_numpy(), "is missing", "Fill it in.")
    codes, labels = pd.factorize(cells, sort=True)
    return codes.astype(np.int64), tuple(labels)


def _value_column(table: Table, columns: Mapping[str, str]) -> tuple[str, str]:
    stated = {kind: (columns[kind],) for kind in _VALUES if kind in columns}
    if len(stated) > 1:
        raise DataError('columns= names both a "rate" and a "probability". Keep one.')
    for kind, names in (stated or _VALUES).items():
        for column in filter(None, map(table.find, names)):
            return kind, column
    wanted = [name for names in (stated or _VALUES).values() for name in names]
    raise DataError(
        f"The life table has no column {listing(wanted, 6)}. Name its rates or its yearly "
        'probabilities of dying, as in columns={"rate": ...} or columns={"probability": ...}. '
        + suggest(wanted[0], table.frame.columns)
    )


def _refuse_repeats(table: Table, index: Sequence[Ints], used: Sequence[str]) -> None:
    repeated = pd.DataFrame(dict(enumerate(index))).duplicated().to_numpy()
    spare = [name for name in table.frame if name not in used and table.frame[name].nunique() > 1]
    remedy = "Keep one row of each."
    if spare:
        remedy = (
            f"If the table is also by {listing(spare, 3)}, say which of the subjects' columns "
            'holds that, as in year="year of diagnosis" or sex="sex", or keep one value of it.'
        )
    _refuse(table, used[0], repeated, "repeats an earlier row's", remedy)


def _yearly_rates(
    table: Table, kind: str, column: str, per: float | str | None, options: FileOptions
) -> Floats:
    cells = table.frame[column]
    values = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "iuf" else None
    if values is None:
        values = read_numbers(cells.astype(str).str.strip(), options.get("decimal") or ".")
    wrong = cells.notna().to_numpy() & ~(np.isfinite(values) & (values >= 0))
    _refuse(table, column, wrong, "is not a number of at least 0", "Correct it.")
    years = unit_length(per) / unit_length("years") if isinstance(per, str) else 1.0
    values = values / (1.0 if isinstance(per, str) else per or 1.0)
    if kind == "rate":
        return values / years
    remedy = "If it is per 100 or per 1,000 people, give per=."
    _refuse(table, column, values > 1, "is a probability above 1", remedy)
    # A table closes with a probability of 1, which is no rate.
    return -np.log1p(-np.where(values < 1, values, np.nan)) / years


def _without_gaps(grid: Grid, others: Sequence[str]) -> Grid:
    """Where the oldest ages have no rate, the last that has one holds. Other gaps are refused."""
    known, ages = ~np.isnan(grid.rates), np.arange(grid.rates.shape[-1])
    last = np.maximum.accumulate(np.where(known, ages, 0), axis=-1)
    rates = np.take_along_axis(grid.rates, last, axis=-1)
    gaps = np.isnan(rates) | ~known & (grid.first_age + ages < _OLD) & (ages < ages[-1])
    if gaps.any():
        *codes, year, age = np.argwhere(gaps)[0]
        where = [
            f"age {grid.first_age + age}",
            *[f"year {grid.first_year + year}"][: grid.first_year],
        ]
        where += [
            f"{n} {quoted(own[k])}" for n, own, k in zip(others, grid.levels, codes, strict=True)
        ]
        raise DataError(
            f"The life table has {counted(int(gaps.sum()), 'gap')}, the first at "
            f"{', '.join(where)}. It needs a value for every single age and year between its "
            "first and last, in every group. Repeat or interpolate the rows of wider bands."
        )
    note = f"The life table has no rate in {counted(int((~known).sum()), 'cell')} at the oldest "
    note += "ages, where that of the age before holds."
    return grid._replace(rates=rates, notes=grid.notes + (note,) * bool((~known).any()))


def _check_unit(grid: Grid, column: str) -> None:
    ages = grid.first_age + np.arange(grid.rates.shape[-1])
    adult = (ages >= 50) & (ages < _OLD)
    chosen = adult if adult.any() else np.ones(len(ages), dtype=bool)
    usual = np.minimum(5e-4 + 3e-5 * np.exp(0.095 * ages[chosen]), 0.7)
    ratio = float(np.median(grid.rates[..., chosen] / usual))
    # Among the young, tables differ far more.
    room = 1.0 if adult.any() else 4.0
    if not _PLAUSIBLE[0] / room <= ratio <= _PLAUSIBLE[1] * room:
        raise DataError(
            f"The values of {quoted(column)} are about {ratio:.2g} times those of a usual life "
            'table, so they seem not to be per person-year. Say what they are: per="days", '
            'per="months" or per=1000, or per=1 if they are right.'
        )
