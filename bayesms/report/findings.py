"""The numbers of a report, each computed once for its sentences, tables and figures."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesms import classical
from bayesms.checks.against_classical.counterparts import cox_estimates
from bayesms.checks.result import CheckResult
from bayesms.checks.statistics.follow_up import has_fixed_covariates, reachable
from bayesms.errors import BayesmsError, warn
from bayesms.inference.posterior import Posterior
from bayesms.predict.over_imputations import over_imputations
from bayesms.predict.quantities.question import Question, Shared
from bayesms.predict.quantities.state_occupancy import time_in_state
from bayesms.progress import shown_if_slow
from bayesms.report import hazard_ratio_table
from bayesms.report.classical_counterparts import Recipe, counterpart, recognise
from bayesms.report.digits import Scale, column, level
from bayesms.report.estimates import CURVE_DRAWS, Estimator, band

_MOST_PAIRS = 12
_MANY_STAYS = 50_000
_PROBABILITIES = ("_probabilities", "cumulative_incidence", "net_survival", "deaths_by_cause")
_TIMES = ("time_in_state", "extra_length_of_stay", "first_passage_quantiles")
POINTS = "percentage points"


@dataclass(frozen=True, eq=False)
class Asked:
    """A result that the user passed, and what is known of it."""

    title: str
    values: xr.DataArray
    recipe: Recipe | None
    classical: xr.Dataset | None

    @property
    def contrast(self) -> str | None:
        named = self.values.name if self.values.name in ("difference", "ratio") else None
        return self.recipe.contrast if self.recipe else named and str(named)

    @property
    def quantity(self) -> str:
        """The method that made it, as its draws show or an analysis file says. Or else empty."""
        return self.recipe.quantity if self.recipe else str(self.values.attrs.get("requested", ""))

    @property
    def scale(self) -> Scale:
        if self.contrast == "ratio" or self.values.name == "hazard_ratio":
            return "ratio"
        is_share = self.quantity.endswith(_PROBABILITIES) and not self.contrast
        return "percent" if is_share else "plain"

    def unit(self, of_time: str | None) -> str:
        if self.scale != "plain":
            return ""
        if self.quantity.endswith(_PROBABILITIES):
            return POINTS
        valued = self.quantity == "time_in_state" and "state" not in self.values.coords
        return (of_time or "") * (self.quantity in _TIMES and not valued)


class Findings(Estimator):
    """A report adds what it was given: `results`, `checks`, a column of `groups`, and states."""

    results: Mapping[str, xr.DataArray]
    checks: Mapping[str, CheckResult]
    groups: str | None = None
    chosen_sources: Sequence[int] = ()

    @property
    def predicts(self) -> bool:
        return has_fixed_covariates(self.spec)

    @property
    def has_moves(self) -> bool:
        """Whether there are probabilities to show: not so with recurrent events in one state."""
        return self.predicts and len(self.data.states) > 1

    @property
    def interval(self) -> str:
        return f"{level(self.prob)} {'prior' if self.posterior.is_prior else 'credible'} interval"

    @cached_property
    def initial_states(self) -> list[int]:
        return self.timeline.held_at(self.timeline.start)

    @cached_property
    def sources(self) -> list[int]:
        """The states to predict from: all that can be left, unless that is too much to read."""
        transient = sorted({source for source, _ in self.data.edges})
        few = reachable(self.data)[transient].sum() <= _MOST_PAIRS
        return [*self.chosen_sources] or (transient if few else self.initial_states)

    @cached_property
    def state_curves(self) -> xr.DataArray:
        return self.draws("state_probabilities")

    @cached_property
    def transition_curves(self) -> xr.DataArray:
        return self._from_sources(None, CURVE_DRAWS)

    @cached_property
    def state_probabilities(self) -> xr.Dataset:
        return self.tabulated("state_probabilities", self.timeline.times)

    @cached_property
    def time_in_state(self) -> xr.Dataset:
        """From the states that the report shows, as each of the others would cost as much."""

        def ask(posterior: Posterior, **shared: Any) -> xr.DataArray:
            asked = Question(posterior, self.timeline.start, cast(Shared, shared))
            asked.sources = {*self.sources, *self.initial_states}
            return time_in_state(asked, self.timeline.horizon, None, None, 0.0)

        draws = over_imputations(self.posterior, {"draws": self.table_draws} | self.whom(), ask)
        return band(draws, self.prob, errors=True).assign_attrs(draws.attrs)

    @cached_property
    def mean_counts(self) -> xr.Dataset:
        return self.tabulated("expected_transitions", self.timeline.times)

    @cached_property
    def state_texts(self) -> dict[tuple[int, int], list[str]]:
        """By (state, time): the estimate and Aalen-Johansen's, as table and summary give them."""
        line, ours = self.timeline, self.state_probabilities
        theirs = self.beside(classical.state_probabilities, line.times)
        cells = [*product(range(len(self.data.states)), range(len(line.times)))]
        texts = column(ours, [{"state": s, "time": t} for s, t in cells], "percent", theirs)
        return dict(zip(cells, texts, strict=True))

    @cached_property
    def stay_texts(self) -> dict[tuple[int, int], list[str]]:
        """The same for the time in each state, by (first state, state)."""
        line, cells = self.timeline, self.pairs({*self.sources, *self.initial_states})
        theirs = self.beside(classical.time_in_state, line.horizon)
        places = [{"from_state": a, "state": b} for a, b in cells]
        return dict(zip(cells, column(self.time_in_state, places, "plain", theirs), strict=True))

    def slow_classical(self) -> list[Callable[[], object]]:
        """The classical estimates that are worth beginning on another core, in a large study."""
        line, likelihood = self.timeline, self.spec.likelihood
        if likelihood.is_indirect or len(self.data.arrays) < _MANY_STAYS:
            return []
        tasks: list[Callable[[], object]] = [partial(cox_estimates, self.spec, self.prob)]
        if self.has_moves:
            tasks.append(partial(self.beside, classical.state_probabilities, line.times))
            tasks.append(partial(self.beside, classical.time_in_state, line.horizon))
        return [shown_if_slow("", show=False)(task) for task in tasks]

    def beside(self, estimator: Callable[..., xr.Dataset], when: object) -> xr.Dataset | None:
        """Aalen-Johansen's counterpart, which visits do not have."""
        if not self.spec.likelihood.has_times:
            return None
        return self.timeline.classical(estimator, when, prob=self.prob)

    @property
    def estimates(self) -> list[str]:
        """The headings of the fit's column, and of any `beside` it."""
        return [self.source, *["Aalen-Johansen"] * self.spec.likelihood.has_times]

    def pairs(self, sources: Iterable[int]) -> list[tuple[int, int]]:
        """Each of these states, with each that can follow it."""
        follows = reachable(self.data)
        return [(a, int(b)) for a in sorted(sources) for b in np.flatnonzero(follows[a])]

    @cached_property
    def hazard_ratios(self) -> pd.DataFrame:
        return hazard_ratio_table.ratio_table(self, errors=True)

    @cached_property
    def asked(self) -> list[Asked]:
        found = []
        for title, values in self.results.items():
            values = self._from_held_states(values)
            recipe = recognise(self, values)
            try:
                compared = recipe is not None and self.spec.likelihood.has_times
                theirs = counterpart(self, values, recipe) if recipe and compared else None
            except BayesmsError as error:
                theirs = None
                warn(f'The classical counterpart of "{title}" cannot be computed. {error}')
            found.append(Asked(str(title), values, recipe, theirs))
        return found

    @cached_property
    def families(self) -> list[list[Asked]]:
        """Each result, with the contrasts that follow it under its title."""
        found: list[list[Asked]] = []
        for own in self.asked:
            if found and own.contrast and own.title.startswith(f"{found[-1][0].title}: "):
                found[-1].append(own)
            else:
                found.append([own])
        return found

    def _from_held_states(self, values: xr.DataArray) -> xr.DataArray:
        """Unless states were selected, results from those that nobody is in are left out."""
        whole = values.sizes.get("from_state") == len(self.data.states)
        if not whole or "start" not in values.attrs:
            return values
        kept = sorted({*self.timeline.held_at(values.attrs["start"]), *self.chosen_sources})
        return values.sel(from_state=[self.data.states[s] for s in kept]) if kept else values

    def tabulated(self, quantity: str, when: object) -> xr.Dataset:
        if quantity == "transition_probabilities":
            draws = self._from_sources(when, self.table_draws)
        else:
            draws = self.draws(quantity, when, self.table_draws)
        return band(draws, self.prob, errors=True).assign_attrs(draws.attrs)

    def _from_sources(self, when: object, draws: int) -> xr.DataArray:
        """Transition probabilities, which are NaN from the states that the report leaves out."""
        names = [self.data.states[source] for source in self.sources]
        parts = [self.draws("state_probabilities", when, draws, initial=name) for name in names]
        whole = xr.concat(parts, pd.Index(names, name="from_state")).rename(state="to_state")
        whom = "; ".join(part.attrs.get("average_over", "") for part in parts)
        return whole.reindex(from_state=[*self.data.states]).assign_attrs(average_over=whom)
