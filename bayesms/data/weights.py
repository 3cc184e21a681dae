"""`weights=`: how many people of a population each subject stands for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesms.data.history import EventHistory
from bayesms.errors import ArgumentError, DataError, counted, listing, suggest
from bayesms.numerics.arrays import Flags, Floats

Weights: TypeAlias = str | Mapping[str, str] | None

MAX_REPEATED_STAYS = 20_000_000
# Weights are extreme if one subject holds this share of their squares, and so of a variance,
_DOMINANT_SHARE = 0.1
_UNEVEN = 0.25  # or if they leave this share of the sample size.


class Weighted(NamedTuple):
    """Frequency weights have become repeated subjects, so only design weights have a `column`."""

    data: EventHistory
    column: str | None = None
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()


def kind_and_column(weights: object) -> tuple[str, str]:
    pairs = list(weights.items()) if isinstance(weights, Mapping) else [("design", weights)]
    if (
        len(pairs) != 1
        or pairs[0][0] not in ("design", "frequency")
        or type(pairs[0][1]) is not str
    ):
        raise ArgumentError(
            'weights= names a covariate: "w" for inverse-probability, survey or case-cohort '
            'weights, or {"frequency": "n"} if a row stands for n identical subjects. '
            "data.join adds a column from another table."
        )
    return pairs[0][0], str(pairs[0][1])


def apply_weights(data: EventHistory, weights: Weights) -> Weighted:
    """Leave out those with the weight 0, and repeat the others if the weights are counts."""
    if weights is None:
        return Weighted(data)
    kind, column = kind_and_column(weights)
    values, notes = subject_weights(data, column), []
    if zeros := int(np.sum(values == 0)):
        notes.append(f'{counted(zeros, "subject")} with "{column}" = 0 take no part.')
    if kind == "frequency":
        if (values == 1).all():
            return Weighted(data)
        repeated = _repeated(data, column, values)
        notes.append(
            f'The {counted(len(values) - zeros, "history", "histories")} are repeated "{column}" '
            f"times each, which gives {counted(repeated.n_subjects, 'subject')}."
        )
        return Weighted(repeated, None, tuple(notes))
    data, values = data.take(np.flatnonzero(values)) if zeros else data, values[values > 0]
    return Weighted(data, column, tuple(notes), tuple(_extremes(data, column, values)))


def subject_weights(data: EventHistory, column: str) -> Floats:
    if column not in data.covariates:
        raise ArgumentError(
            f'weights= names "{column}", which is no covariate. {suggest(column, data.covariates)}'
        )
    cohort, subject = data._cohort, data.arrays.subject
    cells = cohort.covariates[column][cohort.observed]
    if cells.dtype.kind in "mM":
        raise DataError(
            f'The weight "{column}" holds dates or durations. Name a column of numbers.'
        )
    numbers = cells if cells.dtype.kind in "biuf" else cells.astype(object)
    values = pd.to_numeric(numbers, errors="coerce").to_numpy(float, na_value=np.nan)
    own = values[data.arrays.first()]
    faults = {
        ("is missing", "Fill it in, or drop them with data.drop_missing."): cells.isna().to_numpy(),
        ("is not a finite number", "Look for text, or a probability of 0."): ~np.isfinite(values),
        ("is negative", "Weights are 0 or more."): values < 0,
        ("changes during follow-up", "Give one weight to each subject."): ~np.isclose(
            values, own[subject], rtol=1e-9, atol=0
        ),
    }
    for (fault, remedy), rows in faults.items():
        if rows.any():
            raise DataError(f'The weight "{column}" {fault} for {_whom(data, rows)}. {remedy}')
    if not own.any():
        raise DataError(f'The weight "{column}" is 0 for everyone. Name another column.')
    return own


def effective_size(weights: Floats) -> float:
    """Kish's: the number of equal weights that would give a mean the same variance."""
    relative = weights / weights.max() if len(weights) else weights
    return float(relative.sum() ** 2 / (relative @ relative)) if len(weights) else 0.0


def _extremes(data: EventHistory, column: str, values: Floats) -> list[str]:
    relative, size = values / values.max(), effective_size(values)
    heavy = 1 / (relative @ relative) > _DOMINANT_SHARE and relative.mean() < 1 / 3
    if not heavy and size >= _UNEVEN * len(values):
        return []
    return [
        f'The weights "{column}" are extreme: the largest is {1 / relative.mean():.3g} times their '
        f"mean, and the effective sample size is {size:,.0f} of "
        f"{counted(data.n_subjects, 'subject')}. Results may rest on a few subjects, and intervals "
        "may then be too narrow. Compare with stabilised or truncated weights."
    ]


def _repeated(data: EventHistory, column: str, counts: Floats) -> EventHistory:
    """Each copy has the count 1, so that the same argument leaves the result as it is."""
    subject = data.arrays.subject
    if (broken := counts != np.round(counts)).any():
        raise DataError(
            f'The frequency "{column}" is not a whole number for {_whom(data, broken[subject])}. '
            f'If these are inverse probabilities or survey weights, write weights="{column}".'
        )
    if (stays := counts[subject].sum()) > max(MAX_REPEATED_STAYS, len(subject)):
        raise DataError(
            f'The frequencies "{column}" stand for {stays:,.0f} stays; the limit is '
            f"{MAX_REPEATED_STAYS:,}. If they say how many people a sampled subject represents, "
            f'they are design weights: write weights="{column}".'
        )
    cohort = data.take(np.repeat(np.arange(len(counts)), counts.astype(np.int64)))._cohort
    return type(data)(replace(cohort, covariates=cohort.covariates.assign(**{column: 1})))


def _whom(data: EventHistory, stays: Flags) -> str:
    ids = data._cohort.ids[np.unique(data.arrays.subject[stays])]
    return f"{counted(len(ids), 'subject')} (ids {listing(ids, 3, quote=False)})"
