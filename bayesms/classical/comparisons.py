"""Tests of whether groups have the same hazards, or the same cumulative incidence."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesms.classical.absorption import endings
from bayesms.classical.arguments import Names, group_levels, stays_of, strata_of, warn_if_recurrent
from bayesms.classical.thin_data import emptying_events, warn_of_thin_data
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_amount
from bayesms.errors import ArgumentError, listing, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.estimators import rank_tests
from bayesms.numerics.risk_sets import RiskSets, Stays, sum_by
from bayesms.progress import shown_if_slow

Scores = tuple[Floats, Floats, Floats]


@shown_if_slow("Estimating")
def log_rank(
    data: EventHistory, groups: str, *, strata: Names | None = None, rho: float = 0.0
) -> xr.Dataset:
    """Test, for each transition, whether its hazard is the same in all groups.

    Parameters
    ----------
    data
        The event history.
    groups
        The covariate whose values are compared. It may change during follow-up.
    strata
        Covariates within whose values the groups are compared.
    rho
        Weight each time by the transition's Kaplan-Meier curve to this power. 0 is the log-rank
        test, and 1 is Peto and Peto's, which stresses early differences.

    Returns
    -------
    xarray.Dataset
        ``statistic``, ``df`` and ``p`` by transition; ``observed`` and ``expected`` events by
        group; and the ``covariance`` of their difference.
    """
    stays, power = stays_of(data), checked_amount(rho, "rho")
    warn_if_recurrent(data, "The log-rank test")
    codes, levels = group_levels(data, groups, fixed=False)
    stratum, _ = strata_of(data, strata)

    def scores(edge: int) -> Iterator[Scores]:
        source, target = data.edges[edge]
        rows = stays.source == source
        tables = _tables(stays.select(rows), target, codes[rows], stratum[rows], levels)
        return (rank_tests.log_rank(events, at_risk, power) for events, _, at_risk in tables)

    return _chi_square(scores, {"transition": data.transitions}, groups, levels)


@shown_if_slow("Estimating")
def gray_test(
    data: EventHistory,
    groups: str,
    *,
    strata: Names | None = None,
    rho: float = 0.0,
    until: Names | None = None,
) -> xr.Dataset:
    """Test, for each ending state, whether its cumulative incidence is the same in all groups.

    Parameters
    ----------
    data, groups, strata
        As in `log_rank`, but neither groups nor strata may change during follow-up.
    rho
        Weight each time by one minus the pooled cumulative incidence, to this power.
    until
        As in `kaplan_meier`.

    Returns
    -------
    xarray.Dataset
        As from `log_rank`, by state.
    """
    merged, power = endings(data, until), checked_amount(rho, "rho")
    codes, levels = group_levels(data, groups, fixed=True)
    codes, stratum = codes[merged.rows], strata_of(data, strata)[0][merged.rows]
    if (np.diff(stratum) != 0)[np.diff(merged.stays.subject) == 0].any():
        raise ArgumentError("Gray's test needs strata that do not change during follow-up.")
    emptying = np.zeros(len(codes), dtype=bool)
    for code in np.unique(codes):
        own = merged.since(None).select(codes == code, f" where {groups} is {levels[code]}")
        emptying[codes == code] = lone = emptying_events(own)
        warn_of_thin_data(own.censoring(lone).until(own.stays.exit.max()))
    stays = merged.censoring(emptying).stays

    def scores(cause: int) -> Iterator[Scores]:
        for table in _tables(stays, cause + 1, codes, stratum, levels):
            yield rank_tests.gray(*table, power)

    return _chi_square(scores, {"state": merged.states[1:]}, groups, levels)


def _tables(
    stays: Stays, target: int, codes: Ints, stratum: Ints, levels: pd.Index
) -> Iterator[Scores]:
    """Per stratum: moves to `target`, other moves, and numbers at risk, each (time, group)."""
    sets = RiskSets(stays.entry, stays.exit, stays.target >= 0, stratum)
    member, rows = np.eye(len(levels))[codes], sets.event_rows
    wanted = (stays.target[rows] == target)[:, None]
    events, others = (
        sum_by(sets.event_steps, member[rows] * kind, len(sets.times)) for kind in (wanted, ~wanted)
    )
    borders = np.flatnonzero(np.diff(sets.stratum)) + 1
    return zip(*(np.split(x, borders) for x in (events, others, sets.total(member))), strict=True)


def _chi_square(
    scores: Callable[[int], Iterator[Scores]],
    tested: Mapping[str, Sequence[str]],
    groups: str,
    levels: pd.Index,
) -> xr.Dataset:
    if len(levels) < 2:
        raise ArgumentError(f'"{groups}" has only one value, so there is nothing to compare.')
    ((dim, labels),) = tested.items()
    totals = [[sum(x) for x in zip(*scores(k), strict=True)] for k in range(len(labels))]
    observed, expected, covariance = (np.array(x) for x in zip(*totals, strict=True))
    values, vectors = np.linalg.eigh(covariance)
    informative = values > 1e-10 * np.maximum(values.max(axis=1, keepdims=True), 1.0)
    projected = np.einsum("tg,tgk->tk", observed - expected, vectors)
    df = informative.sum(axis=1)
    statistic = rank_tests.divide(projected**2, values * informative).sum(axis=1)
    statistic[df == 0] = np.nan
    if (df == 0).any():
        warn(
            f"The test for {listing(np.array(labels)[df == 0])} is NaN: none of its events "
            "happens while two groups are at risk."
        )
    variables = {
        "statistic": (dim, statistic),
        "df": (dim, df),
        "p": (dim, special.chdtrc(df, statistic)),
        "observed": ((dim, groups), observed),
        "expected": ((dim, groups), expected),
        "covariance": ((dim, groups, f"other_{groups}"), covariance),
    }
    if groups in {dim, *variables}:
        raise ArgumentError(f'The result has its own "{groups}". Rename that covariate.')
    coords = dict.fromkeys([groups, f"other_{groups}"], levels.to_numpy())
    return xr.Dataset(variables, {dim: list(labels), **coords})
