"""The test of proportional hazards for a fitted Cox model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayesms.classical.arguments import stays_of
from bayesms.classical.regressions.stacking import Block
from bayesms.data import EventHistory
from bayesms.data.argument_checks import choice
from bayesms.errors import ArgumentError, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.newton import invert, unidentified
from bayesms.numerics.risk_sets import RiskSets, running_product


def proportionality_table(
    data: EventHistory, blocks: Sequence[Block], transform: str, units: Ints | None
) -> pd.DataFrame:
    """A score test per term, and one of all terms, for each transition."""
    choice(transform, ("km", "rank", "log", "identity"), "transform")
    rows = []
    for block in blocks:
        if not len(block.solution.coef):
            continue
        clock, own_units = (
            _clock(data, block, transform),
            None if units is None else units[block.rows],
        )
        score, covariance = block.solution.trend_scores(clock, own_units)
        for part in block.parts:
            tests = [(term, part.columns[[k]]) for k, term in enumerate(part.terms)]
            for term, columns in [*tests, ("GLOBAL", part.columns)] if tests else []:
                own = covariance[np.ix_(columns, columns)]
                flat = unidentified(own, np.ones(len(own))).any()
                statistic = score[columns] @ invert(own) @ score[columns]
                undefined = flat or block.solution.runaway[columns].any()
                rows.append((part.edge, term, np.nan if undefined else statistic, len(columns)))
    table = pd.DataFrame(rows, columns=["transition", "term", "statistic", "df"])
    table = table.sort_values("transition", kind="stable").astype({"statistic": float, "df": int})
    table["transition"] = [data.transitions[edge] for edge in table["transition"]]
    if table["statistic"].isna().any():
        warn(
            "Some tests of proportional hazards are NaN: the coefficient is infinite, or its "
            "events are too few to show a trend."
        )
    table["p"] = special.chdtrc(table["df"], table["statistic"])
    return table.set_index(["transition", "term"])


def _clock(data: EventHistory, block: Block, transform: str) -> Floats:
    """The transformed time of each event."""
    times = block.exit[block.sets.event_rows]
    if transform == "identity":
        return times
    if transform == "log":
        if times.min() <= 0:
            raise ArgumentError('Some events are at times of 0 or less. Use transform="km".')
        return np.log(times)
    if transform == "rank":
        # Where a stay is merely cut in two, nothing ends.
        stays = stays_of(data)
        ends = ~(stays.joined() & (stays.target < 0))
        exits = np.sort(block.exit[ends[block.rows]])
        return (np.searchsorted(exits, times) + np.searchsorted(exits, times, side="right")) / 2
    event = np.bincount(block.sets.event_rows, minlength=len(block.rows)) > 0
    pooled = RiskSets(block.entry, block.exit, event)
    return 1 - running_product(1 - pooled.hazard())[np.searchsorted(pooled.times, times)]
