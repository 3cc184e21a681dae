"""Repeat the study under draws of the hazards, with its covariates, entry and censoring."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesms.checks.replication.censoring_times import Censoring
from bayesms.checks.statistics.follow_up import completed_covariates
from bayesms.data import EventHistory
from bayesms.data.stay_arrays import StayArrays, follows, is_first, is_last, select
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.paths import Starts, draw_paths
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.specify.specification import Specification


@dataclass(frozen=True, eq=False)
class Spells:
    """Stretches of unbroken follow-up. Each is repeated from its observed first state.

    Mostly a spell is a subject. If a covariate changes, its path after a different transition is
    unknown, so every row is a spell, and ends at its first transition.
    """

    spec: Specification

    @property
    def by_row(self) -> bool:
        return bool(self.spec.likelihood.changing_columns)

    @cached_property
    def observed(self) -> StayArrays:
        """The stays as the likelihood has them, with spells in place of subjects."""
        stays = self.spec.observed.stays
        begins = ~follows(stays.subject, stays.entry, stays.exit) | self.by_row
        return select(stays, slice(None), subject=np.cumsum(begins) - 1)

    @cached_property
    def first_rows(self) -> Ints:
        return np.flatnonzero(is_first(self.observed.subject))

    @cached_property
    def weights(self) -> Floats:
        """Each spell keeps its design weight in a replicate. Their mean is 1."""
        observed = self.spec.observed
        own = observed.weights[observed.stays.subject[self.first_rows]]
        return own / own.mean()

    @cached_property
    def censoring(self) -> Censoring:
        stays, last = self.observed, is_last(self.observed.subject)
        goes_on = np.isin(stays.target[last], np.array(self.spec.data.edges)[:, 0])
        censored = (stays.target[last] < 0) | (goes_on & (not self.by_row))
        exits = np.where(censored, self.spec.observed.recorded.exit[last], stays.exit[last])
        return Censoring.of(
            stays.entry[self.first_rows],
            exits,
            censored,
            stays.source[self.first_rows],
            self.weights,
        )

    @cached_property
    def profiles(self) -> Profiles:
        return Profiles.of(self.spec, completed_covariates(self.spec).iloc[self.first_rows])

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """The id and all covariates, as they are when each spell begins."""
        data, recorded = self.spec.observed.data, self.spec.observed.recorded
        keys = pd.MultiIndex.from_arrays([data.arrays.subject, data.arrays.entry])
        wanted = recorded.subject[self.first_rows], recorded.entry[self.first_rows]
        rows = keys.get_indexer(pd.MultiIndex.from_arrays(wanted))
        return data.stays[["id", *data.covariates]].iloc[rows].reset_index(drop=True)

    def draw(
        self, rates: Rates, draw: int, rng: np.random.Generator, some: slice = slice(None)
    ) -> StayArrays:
        """One replicate with exact times."""
        return next(self.replicates(rates.take(slice(draw, draw + 1)), rng, some))

    def replicates(
        self, rates: Rates, rng: np.random.Generator, some: slice = slice(None)
    ) -> Iterator[StayArrays]:
        """One for each draw. Nobody is followed beyond the study's last exit."""
        spells, end = np.arange(len(self.first_rows))[some], self.spec.observed.data.end
        first = select(self.observed, self.first_rows[spells])
        # Only Markov hazards are fitted to a stay whose beginning is unknown, and they ignore it.
        clocks = np.where(np.isnan(first.began), first.entry, first.began)
        for hazards in rates.each_path_hazards(self.profiles):
            ends = np.minimum(self.censoring.draw(rng)[some], end)
            paths = draw_paths(
                hazards, Starts(spells, first.source, first.entry, clocks, ends), rng
            )
            opening = is_first(paths.path)
            began = np.where(opening, first.began[paths.path], paths.began)
            stays = StayArrays(
                spells[paths.path], paths.source, paths.target, paths.entry, paths.exit, began
            )
            yield select(stays, opening) if self.by_row else stays

    def history(self, stays: StayArrays) -> EventHistory:
        """Stays by spell as an event history, with the study's ids and covariates."""
        data, frame = self.spec.data, self.covariates
        return EventHistory._from_arrays(
            stays,
            frame[list(data.covariates)].iloc[stays.subject],
            data.states,
            data.edges,
            frame["id"].to_numpy(),
            data.unit,
        )
