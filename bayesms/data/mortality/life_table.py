"""A life table, and the rates that it gives to subjects as they age."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesms.data.argument_checks import is_number
from bayesms.data.files import Source
from bayesms.data.formulas.levels import find_levels
from bayesms.data.mortality.table_files import Grid, read_grid
from bayesms.data.reading.layout_keywords import FileOptions, check_options
from bayesms.data.times.dates import unit_length
from bayesms.errors import ArgumentError, DataError, listing, suggest
from bayesms.numerics.arrays import Floats, Ints

OLDEST = 123  # nobody is known to have reached it
_SEXES = {"f": "female", "w": "female", "m": "male", "women": "female", "woman": "female"}
_SEXES |= {"men": "male", "man": "male", "females": "female", "males": "male"}


class LifeTable:
    """Death rates of the general population, by age, calendar year and any other columns.

    Each keyword pairs a column of the table with the subjects' column that holds its value at
    time 0. Age and year then advance with time, and beyond the table its last age or year holds.
    In each year after time 0, a subject has the table's mean rate over that year of their life.

    Parameters
    ----------
    source
        A file or DataFrame with a row for each single age (and year, and group), and a column of
        rates ("rate", "mx" or "hazard") or of yearly probabilities of dying ("probability", "qx"
        or "prob"). A 1x1 file of the Human Mortality Database is read as it is. A dict, such as
        ``{"F": "fltper_1x1.txt", "M": "mltper_1x1.txt"}``, has a file for each level of one column.
    age
        The subjects' column of ages in years, or one age for all: 0 if age is the time scale.
    year
        Their column of calendar years or dates, or one year for all. Leave it out if the table has
        no years.
    columns
        The table's own names, where they differ: ``{"age": "x", "probability": "q"}``.
    per
        What the values refer to, if not one person-year: a number of them, such as 1000, or a
        unit of time, such as "days". Without it, values far from human mortality are refused.
    **others
        Further columns of the table, such as ``sex="sex"``, and any of the readers' keywords for
        files, such as ``sheet`` or ``decimal``.

    Examples
    --------
    >>> table = LifeTable("us.csv", age="age", year="dxyr", sex="sex")  # doctest: +SKIP
    """

    def __init__(
        self,
        source: Source | Mapping[Any, Source],
        *,
        age: str | float = "age",
        year: str | float | None = None,
        columns: Mapping[str, str] | None = None,
        per: float | str | None = None,
        **others: Any,
    ) -> None:
        options: Any = {k: others.pop(k) for k in list(others) if k in FileOptions.__annotations__}
        check_options(options, FileOptions.__annotations__)
        self._subjects = {"age": age} | ({} if year is None else {"year": year}) | others
        for key, value in self._subjects.items():
            if not (isinstance(value, str) or (key in ("age", "year") and is_number(value))):
                raise ArgumentError(f"{key}= names a column of the subjects, not {value!r}.")
        if not (per is None or isinstance(per, str) or (is_number(per) and per > 0)):
            raise ArgumentError(
                f'per= is a number such as 1000, or a unit such as "days": {per!r}.'
            )
        known = [*self._subjects, "rate", "probability"]
        if not isinstance(columns, Mapping | None) or set(columns or ()) - set(known):
            raise ArgumentError(f"columns= is a dict that renames {listing(known)}: {columns!r}.")
        self._subjects = {
            k: v if isinstance(v, str) else float(v) for k, v in self._subjects.items()
        }
        self._grid = read_grid(source, list(self._subjects), columns or {}, per, options)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading the table."""
        return self._grid.notes

    @property
    def rates(self) -> pd.Series:
        """The deaths per person-year, as they were read."""
        grid, (_, years, ages) = self._grid, self._grid.rates.shape
        levels: dict[str, Any] = dict(zip(self._others, grid.levels, strict=True))
        if "year" in self._subjects:
            levels["year"] = grid.first_year + np.arange(years)
        levels["age"] = grid.first_age + np.arange(ages)
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return pd.Series(grid.rates.ravel(), index, name="rate")

    @property
    def _others(self) -> list[str]:
        return [key for key in self._subjects if key not in ("age", "year")]

    def __repr__(self) -> str:
        grid, (_, years, ages) = self._grid, self._grid.rates.shape
        parts = [f"ages {grid.first_age} to {grid.first_age + ages - 1}"]
        if "year" in self._subjects:
            parts.append(f"years {grid.first_year} to {grid.first_year + years - 1}")
        return f"LifeTable({', '.join([*parts, *(f'by {key}' for key in self._others)])})"

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, LifeTable) and self._record() == other._record())

    def __hash__(self) -> int:
        return hash(self._grid.rates.tobytes())

    def _record(self) -> dict[str, Any]:
        grid = self._grid._replace(rates=self._grid.rates.tolist())
        return {"subjects": self._subjects} | grid._asdict()

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        table, levels = cls.__new__(cls), tuple(map(tuple, record["levels"]))
        firsts = record["first_age"], record["first_year"]
        table._grid = Grid(
            np.array(record["rates"], float), *firsts, levels, tuple(record["notes"])
        )
        table._subjects = dict(record["subjects"])
        return table


class Mortality:
    """A life table on the clock of one study.

    A subject's *place* in it is their age, year and stratum at time 0, as (3, subject).
    """

    def __init__(self, table: LifeTable, unit: str | None) -> None:
        if not isinstance(table, LifeTable):
            raise ArgumentError(f"Expected a bayesms.LifeTable, not {type(table).__name__}.")
        try:
            self.year = unit_length("years") / unit_length(unit or "")  # in the study's unit
        except DataError:
            raise DataError(
                "A life table needs to know the study's unit of time"
                + (f', which cannot be "{unit}"' if unit else "")
                + '. Read the data with unit="days", "weeks", "months" or "years".'
            ) from None
        self.table, self.unit = table, unit

    @property
    def columns(self) -> tuple[str, ...]:
        """The subjects' columns that it reads."""
        return tuple(name for name in self.table._subjects.values() if isinstance(name, str))

    def places(self, frame: pd.DataFrame) -> Floats:
        grid = self.table._grid
        for name in (name for name in self.columns if name not in frame):
            raise DataError(f'The life table needs a value of "{name}". {suggest(name, frame)}')
        for name in (name for name in self.columns if frame[name].isna().any()):
            raise DataError(
                f'The life table needs "{name}", which is missing in {frame[name].isna().sum():,} '
                "rows. Fill it in, or leave those subjects out."
            )
        stratum = np.zeros(len(frame))
        for key, levels in zip(self.table._others, grid.levels, strict=True):
            stratum = stratum * len(levels) + _codes(frame[self.table._subjects[key]], key, levels)
        age = self._numbers(frame, "age", grid.first_age, OLDEST)
        year = self._numbers(frame, "year", grid.first_year, grid.first_year + 1000)
        return np.array([age, year, stratum])

    def _numbers(self, frame: pd.DataFrame, key: str, low: int, high: int) -> Floats:
        given = self.table._subjects.get(key, 0.0)
        values = _in_years(frame[given], key) if isinstance(given, str) else given
        values = np.broadcast_to(values, len(frame))
        if len(wrong := values[~((low <= values) & (values <= high))]):
            remedy = "Extend the table" if wrong[0] < low else "Give it in years"
            raise DataError(
                f'The {key} at time 0 ("{given}") is {wrong[0]:g} in {len(wrong):,} rows, but the '
                f"life table serves {low} to {high}. {remedy}, or name another column."
            )
        return values - low

    @property
    def years(self) -> int:
        """The most that `years_to_end` can be."""
        return max(self.table._grid.rates.shape[1:]) - 1

    def years_to_end(self, places: Floats) -> int:
        """After so many years, nobody's rate changes any more."""
        _, years, ages = self.table._grid.rates.shape
        left = np.array([[ages - 1], [years - 1]]) - places[:2]
        return int(np.ceil(left.max(initial=0)))

    def rates(self, places: Floats, years: Ints) -> Floats:
        """Per unit of time, in the year (k, k + 1] after time 0. `years` broadcasts by subject."""
        table, (whole, part) = self.table._grid.rates, np.divmod(places[:2], 1)
        age, year = (own.astype(np.int64) + years for own in whole)
        stratum, total = places[2].astype(np.int64), np.zeros(age.shape)
        # The year falls into three parts, at the birthday and at the new year.
        low, high = part.min(axis=0), part.max(axis=0)
        birthday_first = part[0] >= part[1]
        for share, older, later in (
            (1 - high, 0, 0),
            (high - low, birthday_first, ~birthday_first),
            (low, 1, 1),
        ):
            if share.any():
                row = np.minimum(year + later, table.shape[1] - 1)
                total += share * table[stratum, row, np.minimum(age + older, table.shape[2] - 1)]
        return total / self.year

    def rates_at(self, places: Floats, times: Floats) -> Floats:
        """A time on an anniversary belongs to the year that it ends."""
        return self.rates(places, np.maximum(np.ceil(times / self.year - 1e-9) - 1, 0).astype(int))

    def cumulative(self, places: Floats, entry: Floats | float, exit: Floats | float) -> Floats:
        """Each subject's cumulative hazard over (entry, exit]."""
        last = min(self.years_to_end(places), int(np.max(exit, initial=0) / self.year))
        total = np.zeros(places.shape[1])
        for k in range(last + 1):
            ends = k * self.year, np.inf if k == last else (k + 1) * self.year
            total += self.rates(places, np.array(k)) * (
                np.clip(exit, *ends) - np.clip(entry, *ends)
            )
        return total

    def of_stays(self, frame: pd.DataFrame, subject: Ints, exit: Floats) -> Floats:
        """The places of a study's stays, which must be those of its subjects at time 0."""
        places, same = self.places(frame), np.diff(subject) == 0
        for name in self.columns:
            if np.diff(pd.factorize(frame[name])[0])[same].any():
                raise DataError(
                    f'"{name}" changes within subjects, but a life table takes its value at time '
                    "0, and lets age and year advance itself. Give a column with that value."
                )
        attained = self.table._grid.first_age + places[0] + exit / self.year
        if attained.max(initial=0) > OLDEST:
            raise DataError(
                f"A subject would be {attained.max():.0f} years old at the end of follow-up. Check "
                f"that times are in {self.unit}. If age is the time scale, give the life table "
                "age=0, and the year of birth as year=."
            )
        return places


def _in_years(values: pd.Series, key: str) -> Floats:
    if key == "year" and values.dtype == object and pd.api.types.infer_dtype(values) != "floating":
        dated = pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64")
        values = pd.to_datetime(values) if dated else values
    if key == "year" and values.dtype.kind == "M":
        days = 365 + values.dt.is_leap_year
        return (values.dt.year + (values.dt.day_of_year - 1) / days).to_numpy(float)
    try:
        return values.to_numpy(float)
    except (TypeError, ValueError):
        raise DataError(
            f'"{values.name}" must hold the {key} at time 0 as one number'
            f"{' or date' * (key == 'year')}, not {values.iloc[0]!r}."
        ) from None


def _codes(values: pd.Series, key: str, levels: tuple[str, ...]) -> Ints:
    codes, seen = pd.factorize(values)
    found = find_levels(seen.tolist(), levels)
    if key == "sex":  # so that "F" finds "Female"
        ours, theirs = (
            [_SEXES.get(word, word) for word in (str(v).strip().lower() for v in own)]
            for own in (seen, levels)
        )
        found = np.where(found < 0, find_levels(ours, theirs), found)
    if (found < 0).any():
        raise DataError(
            f'"{values.name}" is {listing(seen[found < 0].tolist())} for some subjects, but the '
            f'life table\'s "{key}" has only {listing(levels)}. Recode one, or add those rows.'
        )
    return found[codes]
