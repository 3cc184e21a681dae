"""The questions that a fit, a prior sample and a loaded fit all answer."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.data import EventHistory
from bayesms.data.first_states import Initial
from bayesms.errors import ArgumentError
from bayesms.inference.posterior import Posterior
from bayesms.predict import intermediate, occupation, passage
from bayesms.predict.arguments import (
    Label,
    States,
    checked_amount,
    checked_times,
    is_before,
    suggests_keywords,
)
from bayesms.predict.hazard_curves import ratio_draws
from bayesms.predict.question import Question, Shared, by_chain
from bayesms.predict.rates import Rates
from bayesms.predict.simulation import simulate_from_draws

# The methods that an analysis file may call. Each returns draws, and takes plain values.
QUANTITIES = (
    "hazard_ratios",
    "hazards",
    "cumulative_hazards",
    "transition_probabilities",
    "state_probabilities",
    "cumulative_incidence",
    "dynamic_probabilities",
    "time_in_state",
    "expected_transitions",
    "first_passage_probabilities",
    "first_passage_quantiles",
    "extra_length_of_stay",
    "attributable_mortality",
    "attributable_fraction",
)


class Quantities:
    """Each method returns a labelled array of draws; `summarize` makes a table of one.

    Times are on the study's clock, and `start` defaults to the earliest entry. Without
    `covariates`, a quantity is averaged over subjects within each draw, and the attribute
    "average_over" says over whom. All but `hazard_ratios` and `simulate` take these keywords.

    Other Parameters
    ----------------
    covariates : dict or DataFrame
        One profile, or a table of them, which adds the dimension `profile`.
    by : dict
        ``{"sex": ["F", "M"]}`` sets everyone to each value in turn, and adds a dimension `sex`.
    population : DataFrame or dict
        Average over the rows of a table, or over the subjects that ``data.subset`` would select.
    weights : str or array
        A column, or a number for each member of the population.
    bootstrap : bool
        Treat the population as a sample, with Dirichlet weights in each draw.
    seed : int
        Of the bootstrap and the initial shares. The default is fixed, so that separate results
        can be subtracted.
    scale : dict
        Multiply hazards from `start` on, as in ``{"well->ill": 0.5}``.
    remove : str or list
        Transitions, or states, that can no longer be entered. The other hazards do not change.
    spent : float or "own"
        The time already spent in the state at `start`, for a model with another clock. By default
        it is 0 for given covariates, and from a state that is entered at a later `start`.
        Otherwise the study's subjects have their own.
    draws : int
        Use about so many draws, evenly spaced in each chain.
    executor
        Runs the work elsewhere: a `concurrent.futures` executor or a Dask client.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    @suggests_keywords
    def hazard_ratios(
        self, times: ArrayLike | None = None, *, draws: int | None = None
    ) -> xr.DataArray:
        """Hazard ratios per unit as recorded, as (chain, draw, transition, term).

        A term that a transition does not have is NaN. With `times`, or if an effect changes with
        time, there is a `time` dimension, by default at the end of each of the effects' pieces.
        """
        rates = Rates.of(self._posterior, draws)
        ratios = ratio_draws(rates, None if times is None else checked_times(times))
        return by_chain(ratios.rename("hazard_ratio"), rates)

    def hazards(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """Each transition's hazard, as (chain, draw, transition, time).

        An average is over the same subjects at all times, not over those who are still at risk.
        """
        asked = self._ask(start, shared)
        return occupation.hazards(asked, checked_times(times), cumulative=False)

    def cumulative_hazards(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """The integral of `hazards` from `start`, as (chain, draw, transition, time)."""
        asked = self._ask(start, shared)
        return occupation.hazards(asked, checked_times(times), cumulative=True)

    def transition_probabilities(
        self,
        times: ArrayLike,
        start: float | None = None,
        *,
        states: States | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """P(start, t), as (chain, draw, from_state, to_state, time).

        `states` lists the states to give, or names sets, as in ``{"alive": ["well", "ill"]}``.
        """
        asked = self._ask(start, shared, "states")
        return occupation.transition_probabilities(asked, checked_times(times), states)

    def state_probabilities(
        self,
        times: ArrayLike,
        start: float | None = None,
        *,
        states: States | None = None,
        initial: Initial | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The probability of each state or set of `states`, as (chain, draw, state, time).

        The states at `start` are shared out as among the study's subjects then under
        observation, also for given `covariates` and whatever `by` sets. Those shares are
        estimates, so each draw has its own. `initial`, a state or shares by state, is known.
        """
        asked = self._ask(start, shared, "states", "initial")
        return occupation.state_probabilities(asked, checked_times(times), states, initial)

    def cumulative_incidence(
        self,
        times: ArrayLike,
        start: float | None = None,
        *,
        initial: Initial | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The `state_probabilities` of the absorbing states, as (chain, draw, state, time).

        For a state that can be left again, see `first_passage_probabilities`.
        """
        asked = self._ask(start, shared, "initial")
        if not (absorbing := asked.data.absorbing):
            raise ArgumentError("No state is absorbing here. Use first_passage_probabilities.")
        result = occupation.state_probabilities(asked, checked_times(times), absorbing, initial)
        return result.rename("cumulative_incidence")

    def dynamic_probabilities(
        self,
        start: ArrayLike,
        *,
        horizon: float | None = None,
        window: float | None = None,
        states: States | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """P(s, horizon) or P(s, s + window) for each s in `start`.

        The dimensions are (chain, draw, from_state, to_state, start). An average covers those
        who are in the state at each s.
        """
        starts = checked_times(start, "start")
        asked = self._ask(starts.min(), shared, "horizon", "window", "states")
        if (horizon is None) == (window is None):
            raise ArgumentError("Give either horizon=, a fixed time, or window=, a length of time.")
        if horizon is None:
            ends = starts + checked_amount(window, "window")
        else:
            ends = np.full(len(starts), checked_amount(horizon, "horizon"))
        if any(map(is_before, ends, starts)):
            raise ArgumentError(f"start={starts.max():g} is past the horizon. Leave it out.")
        result = occupation.dynamic_probabilities(asked, starts, ends, states)
        return result.assign_attrs({"window": window} if horizon is None else {"horizon": horizon})

    def time_in_state(
        self,
        horizon: ArrayLike,
        start: float | None = None,
        *,
        states: States | None = None,
        values: Mapping[Label, float] | None = None,
        discount: float = 0.0,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The mean time in each state up to `horizon`, as (chain, draw, from_state, state).

        Parameters
        ----------
        horizon
            A time, or several, which add the dimension `time`.
        states
            As for `transition_probabilities`.
        values
            The worth of a unit of time in each state, such as a utility or a cost. The result is
            their total, without `state`. An absorbing state that is left out is worth 0.
        discount
            A continuous rate per unit of time, from `start`: ``log(1.03)`` for 3% a year.
        """
        asked = self._ask(start, shared, "states", "values", "discount")
        times = checked_times(horizon, "horizon")
        return _up_to(occupation.time_in_state(asked, times, states, values, discount), horizon)

    def expected_transitions(
        self,
        horizon: ArrayLike,
        start: float | None = None,
        *,
        discount: float = 0.0,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The mean number of each transition, as (chain, draw, from_state, transition).

        `horizon` and `discount` are as for `time_in_state`.
        """
        asked, times = self._ask(start, shared, "discount"), checked_times(horizon, "horizon")
        return _up_to(occupation.expected_transitions(asked, times, discount), horizon)

    def first_passage_probabilities(
        self,
        times: ArrayLike,
        start: float | None = None,
        *,
        states: States | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The probability of having been in a state or set of `states` since `start`.

        The dimensions are (chain, draw, from_state, to_state, time).
        """
        asked = self._ask(start, shared, "states")
        return passage.probabilities(asked, checked_times(times), states)

    def first_passage_quantiles(
        self,
        quantiles: ArrayLike = 0.5,
        start: float | None = None,
        *,
        states: States | None = None,
        horizon: float | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The times at which `first_passage_probabilities` reach `quantiles`.

        The dimensions are (chain, draw, from_state, to_state, quantile). A time is on the study's
        clock, and infinite if it is past `horizon`, by default the end of follow-up. Those who
        end elsewhere first never arrive, so it is not the time among those who do.
        """
        asked = self._ask(start, shared, "states", "horizon")
        levels = checked_times(quantiles, "quantiles")
        return passage.quantiles(asked, levels, states, self._horizon(horizon))

    def extra_length_of_stay(
        self,
        horizon: float | None = None,
        start: float | None = None,
        *,
        times: ArrayLike | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """By how much an intermediate event prolongs the stay, as (chain, draw, weighting).

        The mean stay after having the event at time s is compared with that of the same subjects
        if still in the initial state at s. The difference is averaged over the time of leaving
        the initial state among "all", the "exposed", who have the event, and the "unexposed".

        Parameters
        ----------
        horizon
            Stays count up to this time, by default the end of follow-up.
        times
            Give the difference at these times s instead, as (chain, draw, time).
        """
        asked, end = self._ask(start, shared, "horizon", "times"), self._horizon(horizon)
        if times is None:
            return intermediate.extra_stay(asked, end)
        return intermediate.extra_stay_at(asked, checked_times(times), end)

    def attributable_mortality(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """P(D by t | E by t) - P(D by t | no E by t), as (chain, draw, state, time).

        E is the intermediate event and D each absorbing state, among those in the initial state
        at `start`. It describes the cohort; for the effect of preventing E, use ``remove=``.
        """
        asked = self._ask(start, shared)
        return intermediate.attributable(asked, checked_times(times), fraction=False)

    def attributable_fraction(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """The population attributable fraction, 1 - P(D by t | no E by t) / P(D by t).

        The terms and dimensions are those of `attributable_mortality`.
        """
        asked = self._ask(start, shared)
        return intermediate.attributable(asked, checked_times(times), fraction=True)

    @suggests_keywords
    def simulate(
        self,
        n: int | None = None,
        *,
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        initial: Any = None,
        entry: Any = None,
        censoring: Any = None,
        spent: Any = None,
        resolution: float | str | None = "auto",
        scale: Mapping[str, float] | None = None,
        remove: Label | Sequence[Label] | None = None,
        draws: int | None = 1,
        seed: int | None = None,
    ) -> EventHistory:
        """Simulate whole histories. The keywords are those of `bayesms.simulate`.

        By default the study's own subjects are followed anew, from their entry to the end of the
        study, and recorded at the model's resolution. Given `covariates`, subjects enter at the
        earliest entry, in states shared out as the study's were. Each subject whose random
        effect's column is absent gets an effect of their own.

        Parameters
        ----------
        draws
            Over how many draws, chosen at random, the subjects are spread. 1 gives a study that
            could have happened. None, for all, gives the spread of a new patient's outcome, with
            the uncertainty about the hazards in it.
        """
        given = {name: value for name, value in locals().items() if name != "self"}
        return simulate_from_draws(self._posterior, given)

    def _ask(self, start: Any, shared: Shared, *own: str) -> Question:
        return Question(self._posterior, start, shared, ["start", *own])

    def _horizon(self, horizon: float | None) -> float:
        end = self._posterior.spec.data.end
        return end if horizon is None else checked_amount(horizon, "horizon")


def _up_to(result: xr.DataArray, horizon: Any) -> xr.DataArray:
    """A single horizon is an attribute, not a dimension."""
    if np.ndim(horizon):
        return result
    return result.isel(time=0, drop=True).assign_attrs(horizon=float(horizon))
