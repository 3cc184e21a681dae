"""Cells that are not data, or not the levels that they seem."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesms.data import vocabulary
from bayesms.data.files.cells import read_numbers
from bayesms.data.files.table import as_numbers
from bayesms.data.formulas.levels import find_levels
from bayesms.data.reading.state_names import label
from bayesms.data.suspicions.case import MOST_LEVELS, SENTINEL, Case, Doubt
from bayesms.data.wording import number, quoted
from bayesms.errors import counted, listing
from bayesms.numerics.arrays import Floats


def sentinels(case: Case) -> Iterator[Doubt]:
    """A value such as 999 or -99 lies far outside all the others."""
    times = [] if case.days else list(case.times)
    for name in (*times, *case.covariates):
        column = case.columns[name]
        column = column.infer_objects() if column.dtype == object else column
        if column.dtype.kind not in "iuf" or name in case.table.value_labels:
            continue
        values = column.to_numpy(float, na_value=np.nan)
        if codes := _outlying_codes(values):
            rest = values[np.isfinite(values) & ~np.isin(values, codes)]
            new = ", ".join(f'{number(code)}: ""' for code in codes)
            text = (
                f"{quoted(name)} has {' or '.join(map(number, codes))} in "
                f"{counted(np.isin(values, codes).sum(), 'cell')}, while the others lie between "
                f"{rest.min():.6g} and {rest.max():.6g}, so that may be a code for an unknown "
                f"value. If so, pass recode={{{quoted(name)}: {{{new}}}}}, or list it in "
                "missing_values= for all columns."
            )
            yield Doubt(name, text, certain=name in times and case.refused)


def _outlying_codes(values: Floats) -> list[float]:
    def is_code(value: float) -> bool:
        return bool(SENTINEL.fullmatch(f"{value:.7g}" if abs(value) < 1e6 else number(value)))

    if not (is_code(np.fmax.reduce(values)) or is_code(np.fmin.reduce(values))):
        return []
    found, rest = list[float](), np.sort(values[np.isfinite(values)])
    for sign in (1, -1):
        # Codes come in families, as 997, 998 and 999 do, so several are peeled off at once.
        peeled, inner = list[float](), rest
        while len(inner) and len(peeled) < 4 and is_code(edge := inner[-1 if sign > 0 else 0]):
            peeled.append(float(edge))
            low, high = inner.searchsorted(edge), inner.searchsorted(edge, "right")
            count, inner = int(high - low), inner[:low] if sign > 0 else inner[high:]
            if _stands_apart(edge, count, inner, sign):
                found, rest, peeled = [*found, *peeled], inner, []
    return sorted(found)


def _stands_apart(code: float, count: int, rest: Floats, sign: int) -> bool:
    """Whether a code is far above (`sign` 1) or below the `rest`, which are sorted."""
    if sign * code < 0 or len(rest) < (5 if abs(code) > 100 or code < -90 else 20):
        return False
    if code == 9 and count == 1:  # the tail of a count
        return False
    gap, width = code - rest[-1] if sign > 0 else rest[0] - code, rest[-1] - rest[0]
    if code < 0 <= rest[0]:
        return bool(gap >= 5 and width > 0)
    # A column that reaches near its code shows it by a heap on that one value.
    heaped = abs(code) > 900 and count >= 3 and gap > width / 4
    return bool(width > 0 and (gap > max(width, 4) or heaped))


def times_declared_missing(case: Case) -> Iterator[Doubt]:
    """A time that a code makes missing is unknown, or even real, and not the lack of an event."""
    reading, given = case.reading, case.reading.options.get("missing_values") or ()
    for name in (name for name in case.times if name in case.table.declared_missing):
        codes = case.table.declared_missing[name]
        rows, values = codes.index.to_numpy(), as_numbers(codes)
        latest = np.fmax.reduce([times[rows] for times in case.times.values()])
        own = find_levels(list(codes.unique()), list(given))[pd.factorize(codes)[0]] >= 0
        # The user's own code for "did not happen" is one that cannot be a time of this subject.
        possible = own & (values >= 0) & ~(values > latest) & (not case.days)
        keys = [key[4:] for key in reading.times if reading.columns[key] == name]
        has_status = any(f"status{key}" in reading.columns for key in keys)
        refused = ~reading.findings.readable[rows]
        if (hit := possible & (refused | (not has_status))).any():
            code = codes[hit].iloc[0]
            text = (
                f"missing_values= makes {counted(hit.sum(), 'time')} in {quoted(name)} missing, "
                f"but {code} may be a real time there, whose event would be lost. To keep the code "
                f'to one column, give recode={{"column": {{{code}: ""}}}}.'
            )
            yield Doubt(name, text, certain=bool(refused[hit].any()))
        elif not (has_status or own.all() or refused.any()):
            yield Doubt(
                name,
                f"The file declares {counted((~own).sum(), 'time')} in {quoted(name)} missing "
                f"({listing(codes[~own].unique())}). An unknown time is not the lack of an event, "
                "but counts as that. Fill in the times, or say who had the event with status=.",
            )


def levels_spelt_twice(case: Case) -> Iterator[Doubt]:
    """A factor has "Y" and "Yes", "male" and "Male", or 1 and 1E+00."""
    for name, levels in case.levels.items():
        genotypes = all(re.fullmatch(r"(([a-z])/?\2)+", level, re.IGNORECASE) for level in levels)
        if len(levels) > MOST_LEVELS or genotypes:
            continue
        codes = pd.Series(levels, [label(level) for level in levels], dtype=object)
        numbers = [sorted(codes[code]) for code in codes.index[codes.index.duplicated()]]
        if groups := vocabulary.lookalikes(levels) or numbers or vocabulary.synonyms(levels):
            usual = max(groups[0], key=lambda level: case.count(name, level))
            new = ", ".join(f"{quoted(odd)}: {quoted(usual)}" for odd in groups[0] if odd != usual)
            text = (
                f"{quoted(name)} has levels that differ only in spelling, such as "
                f"{listing(groups[0])}. They count as different levels. Join them with "
                f"recode={{{quoted(name)}: {{{new}}}}}."
            )
            # A column in which nothing repeats is no factor, but names or remarks.
            yield Doubt(name, text, slight=len(levels) == len(case.frame))


def words_among_measurements(case: Case) -> Iterator[Doubt]:
    """A few cells such as "<5" turn a measurement into a factor with a level for each value."""
    for name, levels in case.levels.items():
        if len(levels) < 6 or isinstance(case.frame[name].dtype, pd.CategoricalDtype):
            continue
        texts = pd.Series(levels, dtype=object).str.strip()
        worded = np.isnan(read_numbers(texts.str.replace(",", "."), ".", grouped=False))
        limits = [text for text in texts[worded] if vocabulary.sounds_like_limit(text)]
        # Counts such as 0, 1, 2, 3, 4 and ">4" are a factor by design.
        fewest = 8 if texts[~worded].str.fullmatch(r"\d").all() else 5
        if not worded.any() or (~worded).sum() < max(fewest, worded.sum()):
            continue
        # Of other stray words, the reader of a file has made a note.
        if limits or not (case.table.from_file or texts.str.fullmatch(r"0\d+|\d+\w+").all()):
            cell = (limits or list(texts[worded]))[0]
            case.table.remarks.pop(name, None)
            yield Doubt(
                name,
                f"{quoted(name)} holds numbers, but also text such as {quoted(cell)} (in "
                f"{counted(case.count(name, cell), 'cell')}), so a model would take it as a factor "
                "with a level for each value. Give such cells a number with "
                f"recode={{{quoted(name)}: {{{quoted(cell)}: ...}}}}.",
            )
