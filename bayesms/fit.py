"""The result that a user holds: draws, the questions they answer, and their checks."""

import functools
import html
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, TypeVar, Unpack, cast

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.checks import registry
from bayesms.checks.against_classical import counterparts
from bayesms.checks.result import CheckResult
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_times
from bayesms.data.operations.first_states import Initial
from bayesms.errors import ArgumentError, counted
from bayesms.evaluate import (
    arviz_groups,
    cross_validation,
    external_validation,
    sensitivity_analysis,
)
from bayesms.evaluate.cross_validation import CrossValidation
from bayesms.inference import diagnostics, storage
from bayesms.inference.posterior import Posterior
from bayesms.numerics.executors import Executor
from bayesms.predict import true_states
from bayesms.predict.keywords import Covariates, Label, Labels, States, suggests_keywords
from bayesms.predict.over_imputations import over_imputations
from bayesms.predict.quantities import (
    excess_mortality,
    first_passage,
    intermediate_event,
    state_occupancy,
)
from bayesms.predict.quantities.hazard_curves import ratio_draws
from bayesms.predict.quantities.question import Question, Shared, by_chain
from bayesms.predict.quantities.ratio_steps import per_step
from bayesms.predict.quantities.relative_hazards import relative_hazards
from bayesms.predict.rates import Rates
from bayesms.predict.trajectory import Trajectory
from bayesms.simulation.histories import simulate_from_draws
from bayesms.simulation.study_design import SubjectStates, SubjectTimes

Statistic: TypeAlias = Callable[[EventHistory], float | Mapping[str, float]]
Method = TypeVar("Method", bound=Callable[..., xr.DataArray])

QUANTITIES: list[str] = []


def _quantity(method: Method) -> Method:
    """Mark a method that answers with draws, and that an analysis file may therefore call."""
    QUANTITIES.append(method.__name__)
    return cast(Method, suggests_keywords(method))


def _averaged(method: Method) -> Method:
    """Mark one that may average over the subjects, whose imputed covariates differ by draw."""

    @functools.wraps(method)
    def pooled(fit: "Fit", *arguments: Any, **keywords: Any) -> xr.DataArray:
        return over_imputations(
            fit._posterior, keywords, lambda own, **given: method(Fit(own), *arguments, **given)
        )

    return cast(Method, pooled)


class Fit:
    """Draws from `Model.fit`, `Model.sample_prior` or `bayesms.load`.

    Each quantity is a labelled array of draws; `summarize` makes a table of one.
    Times are on the study's clock, and `start` defaults to the earliest entry. Without
    `covariates`, a quantity is averaged over subjects within each draw, and the attribute
    "average_over" says over whom. All but the ratios of hazards take these keywords.

    Other Parameters
    ----------------
    covariates : dict or DataFrame
        One profile, or a table of them, which adds the dimension `profile`.
    by : dict
        ``{"sex": ["F", "M"]}`` sets everyone to each value in turn, and adds a dimension `sex`.
    population : DataFrame or dict
        Average over the rows of a table, or over the subjects that ``data.subset`` would select.
    weights : str or array
        A column, or a number for each subject of the population.
    bootstrap : bool
        Treat the population as a sample, with Dirichlet weights in each draw.
    seed : int
        Of the bootstrap and the initial shares. The default is fixed, so that separate results
        can be subtracted.
    scale : dict
        Multiply hazards from `start` on, by a number or a `Trajectory`: ``{"well->ill": 0.5}``.
        Of a background with an excess, only the excess is multiplied.
    waning : Waning
        Let a covariate's effect fade between two times.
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

    @property
    def idata(self) -> xr.DataTree:
        """The draws in ArviZ's groups. With ArviZ 0.23, convert it by ``az.from_datatree``."""
        return self._posterior.idata

    @property
    def data(self) -> EventHistory:
        return self._posterior.spec.data_as_given

    @property
    def imputations(self) -> tuple[EventHistory, ...]:
        """With ``missing=``, the completed data sets whose fits are pooled."""
        spec, pooled = self._posterior.spec, self._posterior.is_pooled
        count = spec.imputations.count if spec.imputations and pooled else 0
        return tuple(spec.given(number).data for number in range(count))

    @property
    def seed(self) -> int | None:
        """The seed that reproduces these draws."""
        return self._posterior.run.seed

    @_quantity
    def hazard_ratios(
        self,
        times: ArrayLike | None = None,
        *,
        per: Mapping[str, float] | None = None,
        draws: int | None = None,
    ) -> xr.DataArray:
        """Hazard ratios per unit as recorded, as (chain, draw, transition, term).

        ``per={"age": 10}`` gives those of age, and of its products with other terms, per 10 units.

        Of a smooth there is only its mean slope: `relative_hazards` gives its curve.

        A term that a transition does not have is NaN. With `times`, or if an effect changes with
        time, there is a `time` dimension, by default at the end of each of the effects' pieces.
        """
        ratios = ratio_draws(Rates.of(self._posterior, draws), times)
        return per_step(ratios, self._posterior.spec.hazards, per)

    @_quantity
    def relative_hazards(
        self,
        by: Mapping[str, object],
        reference: Mapping[str, object],
        times: ArrayLike | None = None,
        *,
        covariates: Mapping[str, object] | None = None,
        draws: int | None = None,
    ) -> xr.DataArray:
        """The hazard ratios of some values against a reference, as (chain, draw, *by, transition).

        ``by={"age": [50, 80]}, reference={"age": 65}`` reads a curve. A column of `by` that
        `reference` lacks is the same on both sides, as for the effect of a treatment in each
        centre. All else is equal, and `covariates` need give only what the effect interacts with.
        A `time` dimension is added as in `hazard_ratios`. Beside a background, it is of the excess.
        """
        return relative_hazards(self._posterior, by, reference, covariates, times, draws)

    @_quantity
    @_averaged
    def hazards(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """Each transition's hazard, as (chain, draw, transition, time).

        An average is over the same subjects at all times, not over those who are still at risk.
        """
        return state_occupancy.hazards(self._ask(start, shared), times, cumulative=False)

    @_quantity
    @_averaged
    def cumulative_hazards(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """The integral of `hazards` from `start`, as (chain, draw, transition, time)."""
        return state_occupancy.hazards(self._ask(start, shared), times, cumulative=True)

    @_quantity
    @_averaged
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
        return state_occupancy.transition_probabilities(self._ask(start, shared), times, states)

    @_quantity
    @_averaged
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
        return state_occupancy.state_probabilities(self._ask(start, shared), times, states, initial)

    @_quantity
    @_averaged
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
        return state_occupancy.cumulative_incidence(self._ask(start, shared), times, initial)

    @_quantity
    @_averaged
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
        asked = self._ask(starts.min(), shared)
        return state_occupancy.dynamic_probabilities(asked, starts, horizon, window, states)

    @_quantity
    @_averaged
    def time_in_state(
        self,
        horizon: ArrayLike,
        start: float | None = None,
        *,
        states: States | None = None,
        values: Mapping[Label, float | Trajectory] | None = None,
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
            The worth of a unit of time in each state, such as a utility or a cost, and of each
            transition that is named, as numbers or `Trajectory`. The result is their total,
            without `state`. An absorbing state that is left out is worth 0.
        discount
            A continuous rate per unit of time, from `start`: ``log(1.03)`` for 3% a year.
        """
        return state_occupancy.time_in_state(
            self._ask(start, shared), horizon, states, values, discount
        )

    @_quantity
    @_averaged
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
        return state_occupancy.expected_transitions(self._ask(start, shared), horizon, discount)

    @_quantity
    @_averaged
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
        return first_passage.probabilities(self._ask(start, shared), times, states)

    @_quantity
    @_averaged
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
        return first_passage.quantiles(self._ask(start, shared), quantiles, states, horizon)

    @_quantity
    @_averaged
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
        asked = self._ask(start, shared)
        if times is None:
            return intermediate_event.extra_stay(asked, asked.horizon(horizon))
        return intermediate_event.extra_stay_at(asked, times, asked.horizon(horizon))

    @_quantity
    @_averaged
    def attributable_mortality(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """P(D by t | E by t) - P(D by t | no E by t), as (chain, draw, state, time).

        E is the intermediate event and D each absorbing state, among those in the initial state
        at `start`. It describes the cohort; for the effect of preventing E, use ``remove=``.
        """
        return intermediate_event.attributable(self._ask(start, shared), times, fraction=False)

    @_quantity
    @_averaged
    def attributable_fraction(
        self, times: ArrayLike, start: float | None = None, **shared: Unpack[Shared]
    ) -> xr.DataArray:
        """The population attributable fraction, 1 - P(D by t | no E by t) / P(D by t).

        The terms and dimensions are those of `attributable_mortality`.
        """
        return intermediate_event.attributable(self._ask(start, shared), times, fraction=True)

    @_quantity
    @_averaged
    def net_survival(
        self,
        times: ArrayLike,
        start: float | None = None,
        *,
        initial: Initial | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """Survival without the model's `background`, as (chain, draw, time).

        Every absorbing state counts as death. `initial` is as for `state_probabilities`.
        """
        return excess_mortality.net_survival(self._ask(start, shared), times, initial)

    @_quantity
    @_averaged
    def deaths_by_cause(
        self,
        times: ArrayLike,
        start: float | None = None,
        *,
        initial: Initial | None = None,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The `cumulative_incidence` in two parts, as (chain, draw, state, cause, time).

        The "other causes" are the background, times any mortality ratio. The rest is "disease".
        """
        return excess_mortality.deaths_by_cause(self._ask(start, shared), times, initial)

    @_quantity
    @_averaged
    def life_years_lost(
        self,
        horizon: ArrayLike,
        start: float | None = None,
        *,
        initial: Initial | None = None,
        discount: float = 0.0,
        **shared: Unpack[Shared],
    ) -> xr.DataArray:
        """The years lived up to `horizon` at the life table's rates, less those under the model.

        It is in years whatever the study's unit, as (chain, draw). The table's rates are taken
        without any mortality ratio. `horizon` and `discount` are as for `time_in_state`.
        """
        asked = self._ask(start, shared)
        return excess_mortality.life_years_lost(asked, horizon, initial, discount)

    @_quantity
    def mortality_ratios(self, *, draws: int | None = None) -> xr.DataArray:
        """What multiplies each background, fixed or estimated, as (chain, draw, transition)."""
        return excess_mortality.mortality_ratios(Rates.of(self._posterior, draws))

    def misclassification(self) -> xr.DataArray:
        """The chance of each record given the true state, as (chain, draw, state, recorded)."""
        rates = Rates.of(self._posterior)
        return by_chain(true_states.error_chances(rates), rates)

    def true_states(self, *, draws: int | None = 200) -> pd.DataFrame:
        """The probability of each true state at each visit, given all of the subject's rows.

        A row per (id, time), and a column per state. It is the mean over about so many `draws`.
        """
        return true_states.true_states(Rates.of(self._posterior, draws))

    @suggests_keywords
    def simulate(
        self,
        n: int | None = None,
        *,
        covariates: Covariates | None = None,
        initial: SubjectStates | None = None,
        entry: SubjectTimes | None = None,
        censoring: SubjectTimes | None = None,
        spent: SubjectTimes | None = None,
        resolution: float | Literal["auto"] | None = "auto",
        scale: Mapping[str, float | Trajectory] | None = None,
        remove: Labels | None = None,
        draws: int | None = 1,
        seed: int | None = None,
    ) -> EventHistory:
        """Simulate whole histories. The keywords are those of `bayesms.simulate`.

        By default the study's own subjects are followed anew, from their entry to the end of the
        study, and recorded at the model's resolution. Given `covariates`, subjects enter at the
        earliest entry, in states shared out as the study's were. Each subject whose random
        effect's column is absent gets an effect of their own. A fit to visits gives the true
        paths, for which `VisitHistory.from_events` makes visits.

        Parameters
        ----------
        draws
            Over how many draws, chosen at random, the subjects are spread. 1 gives a study that
            could have happened. None, for all, gives the spread of a new patient's outcome, with
            the uncertainty about the hazards in it.
        """
        given = {name: value for name, value in locals().items() if name != "self"}
        return simulate_from_draws(self._posterior, given)

    def check(
        self,
        names: str | Sequence[str] | None = None,
        *,
        groups: str | Sequence[str] | None = None,
        statistic: Statistic | None = None,
        draws: int = 199,
        seed: int | None = 0,
    ) -> dict[str, CheckResult]:
        """Whether to trust the fit: a `CheckResult` by name.

        Parameters
        ----------
        names
            By default all of "convergence", "agreement", "posterior_predictive", "markov",
            "proportional_hazards", "prior_sensitivity" and "support". A prior sample has the one
            check "prior_predictive".
        groups
            Covariates within whose values "posterior_predictive" also compares curves and counts.
            One with more than 12 numbers is cut into thirds.
        statistic
            A function from an `EventHistory` to a number, or a dict of numbers, which
            "posterior_predictive" also compares with its replicates.
        draws
            The number of replicates of the study. "markov" uses half as many, and at least 39.
        seed
            Of the replicates. It is fixed by default, so a fit always gets the same verdicts.
        """
        return registry.run_checks(self._posterior, names, groups, statistic, draws, seed)

    def compare_classical(
        self, times: ArrayLike | None = None, start: float | None = None, *, prob: float = 0.95
    ) -> dict[str, pd.DataFrame]:
        """Set the fit beside Cox regression, Aalen-Johansen and the landmark estimate.

        Parameters
        ----------
        times
            By default the quartiles of the event times after `start`.
        start
            Defaults to the earliest entry.
        prob
            The probability of every interval.

        Returns
        -------
        dict of pandas.DataFrame
            "hazard_ratios" by (transition, term): the ``posterior`` median, ``cox``, and their
            ``gap_in_se`` on the log scale. "transition_probabilities" by (from_state, to_state,
            time): the ``posterior`` mean, ``aalen_johansen`` and ``landmark``. Each estimate has
            its ``_lower`` and ``_upper``, and ``note`` says where they estimate different things.
            For visits and coarse steps the gap is from the maximum of the ``likelihood``, and
            visits have no other counterpart.
        """
        return counterparts.compare_classical(self._posterior, times, start, prob)

    def sensitivity(
        self,
        quantity: Callable[[Self], xr.DataArray],
        variations: Mapping[str, Mapping[str, object]] | None = None,
        *,
        prob: float = 0.95,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Refit under other choices, and summarise one quantity under each.

        Parameters
        ----------
        quantity
            A function from a fit to draws, such as ``lambda fit: fit.hazard_ratios()``.
        variations
            By name, the arguments of `Model` to replace, as in ``{"constant": {"cuts": 1}}``. By
            default: half and twice the pieces, priors half and twice as wide, and exact times.
        prob, seed, progress
            As in `summarize` and `Model.fit`.
        executor
            Any object with ``submit``, such as a `concurrent.futures` executor or a Dask client.
            It does not change the result.

        Returns
        -------
        pandas.DataFrame
            The columns of `summarize` by variation, and the ``shift`` of the median in standard
            deviations of this fit's posterior.
        """
        if not callable(quantity):
            raise ArgumentError(
                "sensitivity takes a function of a fit, such as lambda fit: fit.hazard_ratios()."
            )

        def draws(posterior: Posterior) -> xr.DataArray:
            return quantity(type(self)(posterior))

        return sensitivity_analysis.sensitivity(
            self._posterior, draws, variations, prob, seed, executor, progress
        )

    def loo(self, *, subjects: int = 20_000, seed: int | None = 0) -> CrossValidation:
        """Leave out each subject in turn, by Pareto-smoothed importance sampling.

        A random effect by subject is integrated out. A high Pareto k gives a warning.

        Parameters
        ----------
        subjects
            At most this many are left out in full: the most influential, and a random sample
            that corrects an approximation for the rest. The result states the error.
        seed
            Of that sample.
        """
        return cross_validation.loo(self._posterior, subjects, seed)

    def kfold(
        self,
        folds: int = 10,
        *,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Refit without each of `folds` random sets of subjects, with cuts and priors unchanged.

        Use it where `loo` is unreliable. The same `seed` gives every model of these data the same
        sets. `executor` is as in `sensitivity`.
        """
        return cross_validation.kfold(self._posterior, folds, seed, executor, progress)

    def with_log_likelihood(self) -> xr.DataTree:
        """A copy of `idata` with ArviZ's group ``log_likelihood``, by (chain, draw, subject)."""
        return cross_validation.with_log_likelihood(self._posterior)

    def to_arviz(
        self,
        groups: str | Sequence[str] | None = None,
        *,
        draws: int | None = None,
        seed: int | None = 0,
    ) -> Any:
        """The draws with further groups, in the type that the installed ArviZ takes.

        Parameters
        ----------
        groups
            By default all of "prior", "log_prior", "log_likelihood", "observed_data" and
            "posterior_predictive". The last two count the ``events`` by (transition, period), and
            those in each subject's ``history``. "log_prior" has, up to a constant, the priors that
            one can state: not a walk's steps or the random effects, given their sd.
        draws
            Keep about so many, evenly spaced in each chain. Each gets a replicate of the study.
        seed
            Of the prior's draws and the replicates.
        """
        return arviz_groups.to_arviz(self._posterior, groups, draws, seed)

    def validate(
        self, data: EventHistory, times: ArrayLike, start: float | None = None, *, draws: int = 200
    ) -> dict[str, pd.DataFrame]:
        """Score the predicted state probabilities on other subjects.

        Those under observation at `start` are predicted from their state and covariates then.
        Weights allow for censoring, which may depend on that state but not on covariates.

        Parameters
        ----------
        data
            The other subjects, with the same states, transitions and covariates.
        times
            When their states are predicted.
        start
            Defaults to their earliest entry.
        draws
            The number of draws in each posterior mean.

        Returns
        -------
        dict of pandas.DataFrame
            "brier" by (state, time): the ``brier`` score, its ``se``, the ``null`` score without
            covariates, ``skill`` (1 - brier / null), and the mean ``predicted`` and ``observed``.
            "calibration" by (state, time, bin): ``predicted``, ``observed`` and its ``se`` in up
            to ten bins of the prediction.
        """
        self._posterior.spec.likelihood.require("validate()")
        return external_validation.validate(Rates.of(self._posterior, draws), data, times, start)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        times: ArrayLike | None = None,
        start: float | None = None,
        horizon: float | None = None,
        results: Mapping[str, xr.DataArray] | None = None,
        checks: Mapping[str, CheckResult] | None = None,
        sensitivity: pd.DataFrame | None = None,
        comparison: pd.DataFrame | None = None,
        groups: str | None = None,
        from_state: Labels | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        per: Mapping[str, float] | None = None,
        figures: Literal["svg", "pdf"] | None = None,
        prob: float = 0.95,
        seed: int | None = 0,
    ) -> Path:
        """Write the results, checks and methods as one HTML file, and return its path.

        The file needs no network, and holds no subject's rows or ids. Warnings about its results
        go into its summary. An earlier file is replaced only once the new one is whole.

        Parameters
        ----------
        path
            A name that ends in ".html".
        title
            The heading.
        times
            When probabilities are tabulated. The summary and the figures go up to the last. By
            default a few round times, while at least 5% of the largest number at risk remain.
        start
            From when probabilities are counted, by default the earliest entry.
        horizon
            Up to when the time in each state is counted, by default the last of `times`.
        results
            Further arrays of draws by their titles, such as contrasts. Each is shown beside its
            classical counterpart, if it has one.
        checks
            The result of `check`, which is run if this is left out. With ``{}`` only convergence
            is checked.
        sensitivity, comparison
            The tables of `sensitivity` and of `bayesms.compare`.
        groups
            A covariate, such as the arm of a trial, by which characteristics and curves are shown.
            By default the first whose values one of `results` compares.
        from_state
            The states to predict from. By default all that can be left, if they are few.
        labels, units
            Words for covariates, as in ``{"age": "Age", "sex=1": "male"}`` and
            ``{"age": "years"}``. They change no coordinate.
        per
            As in `hazard_ratios`.
        figures
            Also write each figure beside the page, as in "report-hazards.svg".
        prob
            The probability of every interval.
        seed
            For the checks, the prior's draws, and any sample of subjects.
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "path")}
        from bayesms.report.document import write  # matplotlib is slow to import

        return write(self, path, given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which ArviZ and `bayesms.load` open.

        The file holds the subjects' data, so protect it as you do the data. An earlier file is
        replaced only once the new one is whole.
        """
        storage.save(self._posterior, path)

    def _ask(self, start: float | None, shared: Shared) -> Question:
        return Question(self._posterior, start, shared)

    def __repr__(self) -> str:
        posterior, (chains, draws) = self._posterior, self._posterior.shape
        kind = "Prior" if posterior.is_prior else "Posterior"
        lines = [
            f"{kind} of {counted(len(self.data.transitions), 'transition')} in "
            f"{counted(self.data.n_subjects, 'subject')}: {counted(chains, 'chain')} of "
            f"{counted(draws, 'draw')}, seed {self.seed}"
        ]
        if not posterior.is_prior:
            lines.append(diagnostics.verdict(posterior))
        return "\n".join([*lines, *posterior.spec.notes])

    def _repr_html_(self) -> str:
        return f"<pre style='white-space: pre-wrap'>{html.escape(repr(self))}</pre>"


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file from `Fit.save`. It needs neither the original data nor sampling."""
    return Fit(storage.load(path))
