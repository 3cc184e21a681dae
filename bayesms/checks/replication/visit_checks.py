"""Do the records of visits look like those that the fitted model predicts?"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesms.checks.messages import consequence, first_few, sentences
from bayesms.checks.replication.envelope import envelope, labelled, worst_points
from bayesms.checks.replication.next_records import NextRecords, lengths_of_pasts
from bayesms.checks.replication.posterior_predictive import Statistic, levels_of
from bayesms.checks.result import CURVE_COLUMNS, LEVEL, CheckResult
from bayesms.checks.statistics.follow_up import (
    FEW_AT_RISK,
    at_most,
    incomplete_columns,
)
from bayesms.data.visits.visit_intervals import SEEN, WATCHED, Intervals
from bayesms.errors import ArgumentError, listing
from bayesms.inference.posterior import Posterior
from bayesms.likelihood.visits import Visits
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.predict.rates import Rates

_MOST_INTERVALS = 100_000  # with each one's past
_DRAWS_AVERAGED = 40
_PERIODS, _PER_PERIOD = 8, 100
_LEAST_RECORDS = 2.0  # no scale of the envelope is below the effect of this many
_NOTABLE = 0.1  # of an expected count
_FEWEST_REPEATS = 0.05  # of the records after two equal ones, that are the same again
_ONLY_CHANGES = (
    "The data seem to hold only the visits on either side of a change, as a row per subject does. "
    "The fit loses nothing by that if no state can be returned to, but replicates need every visit."
)


class _Tally(NamedTuple):
    """Sums of some outcomes over the intervals in each period, divided by `size`."""

    points: pd.DataFrame
    rows: Ints
    period: Ints
    outcomes: Ints
    size: Floats

    def values(self, outcome: Floats) -> Floats:
        own = outcome[self.rows][:, self.outcomes].T
        return np.ravel([np.bincount(self.period, o, len(self.size)) / self.size for o in own], "F")


def visits_predictive(
    posterior: Posterior,
    rng: np.random.Generator,
    groups: Sequence[str],
    statistic: Statistic | None,
    draws: int,
) -> CheckResult:
    if statistic is not None:
        raise ArgumentError(
            "statistic= needs whole replicates of a study, and visits are replicated one at a "
            "time. Leave it out."
        )
    study = _Study(posterior, rng)
    own, everyone = study.intervals, np.ones(len(study.intervals), dtype=bool)
    tallies = [*study.prevalence(everyone, ""), *study.moves(everyone, "", by_period=True)]
    subsets = [("", everyone)]
    subsets += [level for name in groups for level in levels_of(study.visits.frame, name)]
    for label, chosen in subsets:
        tallies += study.moves(chosen, label)
        tallies += study.prevalence(chosen, label) if label else ()
    # The length of an interval that a death ends depends on the death, so these are of visits.
    lengths, visited = own.exit - own.entry, study.records.visited
    middle = np.median(lengths[visited]) if visited.any() else np.inf
    for word, chosen in (("up to", lengths <= middle), ("over", lengths > middle)):
        tallies += study.moves(chosen & visited, f"gaps {word} {middle:.3g}", deaths=False)
    remedy = (
        "Try more pieces with cuts=, other terms, or misclassification=. Too many moves after "
        "short gaps can also mean that symptoms brought visits forward, which biases the rates."
    )
    what = "The states recorded over time, and the moves between visits,"
    return study.result("posterior_predictive", tallies, draws, what, remedy)


def visits_markov(posterior: Posterior, rng: np.random.Generator, draws: int) -> CheckResult:
    """Does the next record depend on the one before the last, beyond what the model allows?"""
    study = _Study(posterior, rng)
    own, tallies = study.intervals, list[_Tally]()
    before, known = np.roll(own.source, 1), ~own.first()
    for code, name in enumerate(study.visits.codes):
        chosen = known & (before == code)
        varied = np.isin(own.source, own.source[known & ~chosen])
        tallies += study.moves(chosen & varied, f'after "{name}" at the visit before')
    if not tallies:
        message = "It takes subjects who reach a state from different ones, and are seen again."
        return CheckResult("markov", None, message)
    remedy = (
        "Risks may depend on the time in a state, which visits do not show, or differ between "
        "subjects, or states may be misrecorded. Try further covariates or misclassification=."
    )
    what = "The moves between visits, by the state at the visit before,"
    return study.result("markov", tallies, draws, what, remedy)


class _Study:
    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        whole = posterior.spec.likelihood
        assert isinstance(whole, Visits)
        affordable = whole.data.n_subjects * _MOST_INTERVALS // lengths_of_pasts(whole).sum()
        self.posterior, self.sampled = at_most(posterior, max(int(affordable), 50), rng)
        likelihood = self.posterior.spec.likelihood
        assert isinstance(likelihood, Visits)
        self.records, self.rng = NextRecords(likelihood, posterior.spec.model), rng
        self.visits, self.intervals = likelihood.visits, likelihood.visits.intervals
        ends = listing(np.array(self.visits.states)[self.records.ends], quote=False)
        self.outcomes = np.array([*self.visits.states, ends.replace(" and ", " or ")])

    def prevalence(self, chosen: Flags, group: str) -> Iterator[_Tally]:
        rows, seen = (
            np.flatnonzero(chosen & self.records.visited),
            np.flatnonzero(~self.records.ends),
        )
        if len(rows) >= FEW_AT_RISK and len(seen) > 1:
            period, times = _periods(self.intervals.exit[rows])
            size, names = np.bincount(period).astype(float), self.outcomes[seen].tolist()
            points = labelled("prevalence", names, group, times, _LEAST_RECORDS / size[:, None])
            yield _Tally(points, rows, period, seen, size)

    def moves(
        self, chosen: Flags, group: str, by_period: bool = False, deaths: bool = True
    ) -> Iterator[_Tally]:
        """From each record to each other that can follow it."""
        records, own, panel = self.records, self.intervals, self.records.likelihood.panel
        moves = np.eye(len(records.ends), dtype=bool)
        gives = np.isfinite(panel.records.logit[:-1])
        moves[*panel.edges.T] = True
        follows = self.visits.allowed @ gives.T @ np.linalg.matrix_power(moves, len(moves)) @ gives
        for code, name in enumerate(self.visits.codes):
            rows = np.flatnonzero(chosen & records.followed & (own.source == code))
            can = np.append(follows[code] & ~records.ends, deaths and follows[code] @ records.ends)
            outcomes = np.flatnonzero(can & (self.outcomes != name))
            if len(rows) < FEW_AT_RISK or not len(outcomes):
                continue
            period, times = _periods(own.entry[rows]) if by_period else (0 * rows, [np.nan])
            if by_period and len(times) == 1:
                continue
            names = [f"{name}->{other}" for other in self.outcomes[outcomes]]
            quantity = "moves_by_period" if by_period else "moves"
            points = labelled(quantity, names, group, np.array(times), _LEAST_RECORDS)
            yield _Tally(points, rows, period, outcomes, np.ones(len(times)))

    def result(
        self, name: str, tallies: list[_Tally], draws: int, what: str, remedy: str
    ) -> CheckResult:
        if why := self._obstacle() or "Too few visits follow another one." * (not tallies):
            return CheckResult(name, None, why)
        slots = Rates.of(self.posterior, _DRAWS_AVERAGED).slots
        replicates = self.records.replicates(slots, draws, self.rng)
        values = [np.concatenate([t.values(self.records.observed) for t in tallies])]
        values += [np.concatenate([t.values(own) for t in tallies]) for own in replicates]
        points = pd.concat([tally.points for tally in tallies], ignore_index=True)
        band = envelope(points, np.array(values), LEVEL)
        band["lower"] = band["lower"].clip(0)
        band["upper"] = band["upper"].where(
            band["quantity"] != "prevalence", band["upper"].clip(0, 1)
        )
        table = worst_points(band, LEVEL)
        found = table[table["flagged"]].sort_values("excess", ascending=False).reset_index()
        matters = bool(
            (abs(found["observed"] - found["expected"]) > _NOTABLE * found["expected"]).any()
        )
        message = sentences(
            f"{what} {'leave' if len(found) else 'lie within'} the simultaneous {1 - LEVEL:.0%} "
            f"envelope of {draws:,} replicates (p = {table['p'].min():.2g}).",
            sentences(first_few(map(_finding, found.itertuples())), consequence(matters), remedy)
            * bool(len(found)),
            "Each record is replicated given the subject's earlier ones, with its mean chances.",
            "Stretches under watch are left out." * bool((self.intervals.kind == WATCHED).any()),
            self.sampled,
        )
        curves = band.loc[band["time"].notna(), CURVE_COLUMNS].reset_index(drop=True)
        return CheckResult(
            name, found.empty, message, table.drop(columns="excess"), curves, matters
        )

    def _obstacle(self) -> str:
        if dated := set(np.array(self.visits.states)[self.records.ends]) - {*self.visits.absorbing}:
            return (
                f"It cannot replicate dated entries into {listing(sorted(dated))}, which is left."
            )
        if names := incomplete_columns(self.posterior.spec):
            return f"It cannot replicate visits, as {listing(names)} exists only in some states."
        return _ONLY_CHANGES * _keeps_only_changes(self.intervals)


def _keeps_only_changes(own: Intervals) -> bool:
    """Whether visits between two with the same record seem to have been left out."""
    stays = own.source == own.target
    follows = (stays & (own.kind == SEEN))[:-1] & ~own.first()[1:]
    return bool(follows.sum() >= FEW_AT_RISK and stays[1:][follows].mean() < _FEWEST_REPEATS)


def _periods(times: Floats) -> tuple[Ints, Floats]:
    """Periods with about as many of the times each, and the mean time in each."""
    count = int(np.clip(len(times) // _PER_PERIOD, 1, _PERIODS))
    limits = np.quantile(times, np.arange(1, count) / count, method="nearest")
    period = np.unique(np.searchsorted(limits, times), return_inverse=True)[1]
    return period, np.bincount(period, times) / np.bincount(period)


def _finding(row: Any) -> str:
    subject = f"The number of moves {row.where}"
    if row.quantity == "prevalence":
        subject = f'The share of visits that record "{row.where}"'
    subject += f" ({row.group})" * bool(row.group)
    when = "" if np.isnan(row.time) else f" around time {row.time:.3g}"
    return f"{subject}{when} is {row.observed:.4g}, where the model expects {row.expected:.4g}."
