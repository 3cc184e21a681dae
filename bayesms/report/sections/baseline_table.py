"""The subjects' characteristics at entry, overall and by group."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.formulas.levels import level_label
from bayesms.data.stay_arrays import is_first
from bayesms.errors import ArgumentError, counted, suggest
from bayesms.report.blocks import Table
from bayesms.report.digits import MISSING
from bayesms.report.findings import Findings

MOST_GROUPS = 6
_MOST_LEVELS = 12


def at_entry(data: EventHistory) -> pd.DataFrame:
    return data.frame.loc[is_first(data._cohort.arrays.subject)]


def group_levels(data: EventHistory, column: Any) -> list[Any]:
    """The values of the covariate that divides the subjects into groups."""
    if not isinstance(column, str) or column not in data.covariates:
        raise ArgumentError(
            f'groups= names "{column}", which is no covariate. {suggest(column, data.covariates)}'
        )
    levels = _counts(at_entry(data)[column]).index.tolist()
    if not 1 < len(levels) <= MOST_GROUPS:
        raise ArgumentError(
            f'groups= takes a covariate with 2 to {MOST_GROUPS} values, but "{column}" has '
            f"{len(levels):,}. Make a new covariate that groups them."
        )
    return levels


def groups_of(findings: Findings) -> list[Any]:
    """The levels of the report's `groups`, with that of reference first."""
    first = findings.display.references(str(findings.groups))
    levels = group_levels(findings.spec.data, findings.groups)
    return sorted(levels, key=lambda level: level_label(level) not in first)


def baseline_table(findings: Findings) -> Table:
    """The model's covariates, and any other that has a label. There are no tests of balance."""
    spec, display, column = findings.spec, findings.display, findings.groups
    everyone = at_entry(spec.data_as_given)
    parts = [("All", everyone)]
    if column is not None:
        for level in groups_of(findings):
            name = f"{display.name(column)}: {display.level(column, level)}"
            parts.append((name, everyone[everyone[column] == level]))
        if len(unknown := everyone[everyone[column].isna()]):
            parts.append((f"{display.name(column)} missing", unknown))
    names = [n for n in dict.fromkeys([*spec.model.columns, *display.labels]) if n in everyone]
    rows = [["Subjects", *(f"{len(part):,}" for _, part in parts)]]
    for name in (name for name in names if name not in (column, "id")):
        rows += covariate_rows(findings, name, [part[name] for _, part in parts])
    caption = (
        "Characteristics at entry: the median (quartiles), or the number of subjects (percentage "
        "of those with a known value)."
        + " They are not weighted."
        * bool(spec.likelihood.weighting)
    )
    return Table(caption, ["Characteristic", *(name for name, _ in parts)], rows)


def covariate_rows(findings: Findings, name: str, parts: list[pd.Series]) -> Iterator[list[str]]:
    hazards, display, levels = findings.spec.hazards, findings.display, _counts(parts[0]).index
    factor = parts[0].dtype.kind not in "iuf" or name in findings.spec.model.factors
    # The labels of a grouping may be the subjects' own ids.
    grouping = any(name in hazard.groups for hazard in hazards)
    if grouping or (factor and len(levels) > _MOST_LEVELS):
        noun = "group" if grouping else "level"
        yield [display.name(name), *(counted(part.nunique(), noun) for part in parts)]
    elif factor or len(levels) == 2:
        for level in levels:
            counts = ((int((part == level).sum()), part.count()) for part in parts)
            cells = (f"{n:,} ({n / known:.1%})" if known else MISSING for n, known in counts)
            yield [f"{display.name(name)}: {display.level(name, level_label(level))}", *cells]
    else:
        yield [display.name(name, unit=True), *_quartiles(parts)]
    if parts[0].isna().any():
        yield [f"{display.name(name)}: missing", *(f"{part.isna().sum():,}" for part in parts)]


def _counts(values: pd.Series) -> pd.Series:
    counts = values.value_counts(sort=False).sort_index()
    return counts[counts > 0]


def _quartiles(parts: list[pd.Series]) -> Iterator[str]:
    """With the same decimals in every group: two digits of the range, unless all are whole."""
    limits = [part.astype(float).quantile([0.5, 0.25, 0.75]) for part in parts]
    width = (limits[0].max() - limits[0].min()) or parts[0].astype(float).std()
    decimals = next((d for d in range(8) if not width * 10**d < 10), 1)
    if all((own.dropna() % 1 == 0).all() for own in limits):
        decimals = 0
    for own in limits:
        texts = (f"{value:,.{decimals}f}" for value in own)
        yield "{} ({} to {})".format(*texts) if own.notna().all() else MISSING
