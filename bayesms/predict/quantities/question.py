"""The arguments that all quantities share, checked once, and the labels of their results."""

from collections.abc import Callable, Container, Mapping
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.data.argument_checks import checked_amount, checked_times
from bayesms.data.times.ties import tie_up
from bayesms.errors import ArgumentError, ExtrapolationWarning, listing, warn
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats
from bayesms.numerics.executors import Executor, checked_executor
from bayesms.numerics.memo import remembered
from bayesms.predict.engines.jobs import Projection
from bayesms.predict.engines.large_cohort import APPROXIMATION
from bayesms.predict.engines.projection import check_size, follow
from bayesms.predict.keywords import Covariates, Labels, is_before
from bayesms.predict.population import Population
from bayesms.predict.rates import Rates
from bayesms.predict.scenarios import Waning, changes_in_words, checked_waning, what_if
from bayesms.predict.standardisation import Target
from bayesms.predict.trajectory import Trajectory
from bayesms.specify.tails import unstated_tails

# A column of by= that has one of these names gets the dimension "by_" + its name.
_DIMENSIONS = (
    *("chain", "draw", "profile", "time", "start", "state", "from_state", "to_state"),
    *("transition", "quantile", "weighting", "cause"),
)
_NOISE_SHARE = 0.4  # of the posterior sd, which widens an interval by 8%
_FEWEST_FOR_SPREAD = 40


class Shared(TypedDict, total=False):
    """The keywords of every quantity. `Fit` explains them."""

    covariates: Covariates | None
    by: Mapping[str, object] | None
    population: Mapping[str, object] | pd.DataFrame | None
    weights: str | ArrayLike | None
    bootstrap: bool
    seed: int | None
    scale: Mapping[str, float | Trajectory] | None
    remove: Labels | None
    waning: Waning | None
    spent: float | Literal["own"] | None
    draws: int | None
    executor: Executor | None


class Question:
    """For whom, from when, under which hazards and on which draws a quantity is asked.

    Values have a last axis of *scenarios*: each combination of `by=`, with each profile.
    """

    def __init__(self, posterior: Posterior, start: float | None, shared: Shared) -> None:
        self.population = Population(posterior.spec)
        self.data = self.population.data
        self.start = self.data.start
        if start is not None:
            given = np.array([checked_amount(start, "start")])
            self.start = float(self.population.on_record(given)[0])
        fitted = Rates.of(posterior, shared.get("draws"))
        self.rates = what_if(
            fitted, self.data, shared.get("scale"), shared.get("remove"), self.start
        )
        self.waning = checked_waning(shared.get("waning"), fitted)
        self.executor = checked_executor(shared.get("executor"))
        self.target = Target(self.rates, shared)
        self._spent = _checked_spent(shared.get("spent"), self.target)
        self._own_clocks = False
        # Results by the first state are NaN from any that a caller takes out of these.
        self.sources: Container[int] = range(len(self.data.states))
        # An average over the study under the fitted hazards is the same whichever quantity asks.
        changed = any(value is not None for key, value in shared.items() if key != "draws")
        self._plain = None if changed else posterior
        self.scenarios = int(np.prod(self.target.shape))
        self.simulation_error, self.sampled_subjects = 0.0, False

    def evaluated(self, times: Floats) -> Floats:
        """The times, with those that miss the start or the end by a rounding error moved there."""
        moved = times.astype(float)
        tie_up([moved], np.array([self.start, self.data.end]))
        return moved

    def spent(self, state: int, start: float, cohort: bool = False) -> float | None:
        """The time already spent in `state` at `start`, or None for each subject's own.

        Unless it is given, a result from a state that is entered at a later start is for those
        who have just entered it. Otherwise, and for the `cohort`, subjects keep their own clocks.
        """
        if self.rates.is_markov_from(state):
            return 0.0
        entered = state in self.rates.edges[:, 1]
        own = self._spent == "own" or cohort or not entered or start <= self.data.start
        if isinstance(self._spent, float) or not own:
            return self._spent if isinstance(self._spent, float) else 0.0
        study = self.target.study
        spent = study.spent(study.covered(state, start)[0], start)
        if spent.any() and self.target.table is None:
            self._own_clocks = True
            return None
        if spent.any() and entered:
            warn(
                f'This is for one who enters "{self.data.states[state]}" at {start:g}, but the '
                f"study's subjects had been in it for up to {spent.max():g} by then. Give spent=."
            )
        return 0.0

    def check_spent(self, state: int, start: float, spent: float | None) -> None:
        """Nobody enters a starting state late, so `spent=0` at a later start describes nobody."""
        if spent is None or self.rates.is_markov_from(state) or state in self.rates.edges[:, 1]:
            return
        stays = self.population.stays
        latest = np.max(stays.began[stays.source == state], initial=0.0)
        if start - spent > latest + 1e-9 * start:
            warn(
                f'With start={start:g} and spent={spent:g}, "{self.data.states[state]}" is entered '
                f"at time {start - spent:g}, but nobody in the study entered it after {latest:g}. "
                f"For one who has been in it since then, give spent={start - latest:g}."
            )

    def horizon(self, given: float | None) -> float:
        """By default the end of follow-up."""
        return self.data.end if given is None else checked_amount(given, "horizon")

    def times(self, given: ArrayLike, name: str = "times") -> Floats:
        """Refuse times before the start, and warn of those that the data do not reach."""
        checked = checked_times(given, name)
        if (times := self.evaluated(checked)).min() < self.start:
            raise ArgumentError(
                f"The time {times.min():g} is before the start, {self.start:g}. Times are on the "
                "study's clock, not counted from the start, which defaults to the earliest entry."
            )
        warn_beyond_data(self.rates, self.start, times.max())
        self.target.warn_beyond_strata(self.start, times.max())
        return checked

    def empty(self, *lengths: int) -> Floats:
        """Zeros (draw, *lengths, scenario), unless they are too many."""
        check_size(len(self.rates), *lengths, self.scenarios)
        return np.zeros((len(self.rates), *lengths, self.scenarios))

    def follow(self, state: int, times: Floats, **options: Any) -> Projection:
        """Project from `state`. The options replace `rates`, `cohorts` or those of `follow`."""
        rates = options.pop("rates", self.rates)
        start = options.pop("start", self.start)
        simple = all(isinstance(value, int | float | None) for value in options.values())
        plain = rates is self.rates and simple
        if "engine" not in options:
            features = rates.features(options.get("integrals", False))
            check_size(len(rates), len(times), features, self.scenarios)
        cohorts = options.pop("cohorts", None) or self.target.cohorts(state, start)
        spent = options["spent"] if "spent" in options else self.spent(state, start)
        self.check_spent(state, start, spent)
        options |= {"spent": spent, "executor": self.executor, "waning": self.waning}
        times = np.maximum(times, start)
        key = None
        if plain and self._plain is not None:
            setting = frozenset((name, value) for name, value in options.items() if value)
            key = self._plain, len(rates), state, start, times.tobytes(), spent, setting
        parts = remembered(
            key, lambda: [follow(rates, own, state, start, times, **options) for own in cohorts]
        )
        self.sampled_subjects |= any(part.sampled for part in parts)
        if len(parts) == 1:
            return parts[0]
        features = np.concatenate([part.features for part in parts], axis=-1)
        if all(part.error is None for part in parts):
            return Projection(features)
        errors = [0 * part.features[0] if part.error is None else part.error for part in parts]
        return Projection(features, np.concatenate(errors, axis=-1))

    def combine(self, projection: Projection, matrix: Floats, first: int = 0) -> Floats:
        """Apply (row, feature) to the features from `first` on: (draw, row, time, scenario)."""
        used = slice(first, first + matrix.shape[1])
        if projection.error is not None:
            self.note_error(np.abs(matrix) @ projection.error[:, used])
        return (matrix @ projection.features[:, :, used]).swapaxes(1, 2)

    def derive(self, projection: Projection, function: Callable[[Floats], Floats]) -> Floats:
        """Like `combine`, for any function from features to rows. 0 / 0 is NaN."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values = function(projection.features)
            if projection.error is not None:
                mean = projection.features.mean(axis=0, keepdims=True)
                one_each = np.eye(mean.shape[2])[:, None, :, None] * projection.error
                changes = function(mean + one_each) - function(mean)
                self.note_error(np.abs(changes).sum(axis=0))
                _warn_of_noise(np.linalg.norm(changes, axis=0), values)
        return values.swapaxes(1, 2)

    def note_error(self, error: Floats) -> None:
        finite = error[np.isfinite(error)]
        self.simulation_error = max(self.simulation_error, float(finite.max(initial=0.0)))

    def label(self, values: Floats, name: str, /, **dims: Any) -> xr.DataArray:
        """Label (draw, *dims, scenario) values, as (chain, draw, by..., profile, *dims)."""
        target = self.target
        own = {f"by_{name}" if name in _DIMENSIONS else name: [*v] for name, v in target.by.items()}
        if target.profile_labels is not None:
            own["profile"] = target.profile_labels.to_flat_index().to_numpy()
        coords = own | {dim: [*v] if isinstance(v, tuple) else v for dim, v in dims.items()}
        values = np.moveaxis(values, -1, 1).reshape(len(values), *map(len, coords.values()))
        array = xr.DataArray(values, coords, ["draw", *coords], name, self._attributes())
        return by_chain(array, self.rates)

    def average_over(self) -> str:
        whom = self.target.description()
        return f"{whom}; {APPROXIMATION}" if self.sampled_subjects else whom

    def _attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {"start": self.start}
        if self.target.averaged:
            attributes["average_over"] = self.average_over()
        if changed := changes_in_words(self.rates) + [str(self.waning)] * bool(self.waning):
            attributes["what_if"] = "; ".join(changed)
        if not self.rates.spec.model.is_markov:
            attributes["spent"] = "own" if self._own_clocks else self._spent or 0.0
        if self.simulation_error or not self.rates.spec.model.is_markov:
            attributes["simulation_error"] = self.simulation_error
        return attributes


def _checked_spent(spent: object, target: Target) -> float | str | None:
    if not (isinstance(spent, str) and spent == "own"):
        return None if spent is None else checked_amount(spent, "spent")
    if target.table is not None:
        raise ArgumentError(
            'spent="own" belongs to an average over the study\'s subjects. With covariates= or a '
            "table as population=, give a number."
        )
    return spent


def _warn_of_noise(error: Floats, values: Floats) -> None:
    """There are enough paths for the probabilities, but a ratio or difference may need more."""
    noisy = error > _NOISE_SHARE * values.std(axis=0)
    if len(values) >= _FEWEST_FOR_SPREAD and noisy.any():
        warn(
            f"Simulation error of about {error[noisy].max():.2g} may widen these intervals by 8% "
            "or more. Their centres are hardly affected."
        )


def warn_beyond_data(rates: Rates, start: float, last: float) -> None:
    data = rates.population.data
    if is_before(start, data.start):
        warn(
            f"start={start:g} is before the earliest entry, {data.start:g}. Nobody was "
            "observed then, so that stretch rests on extending the first piece backward.",
            ExtrapolationWarning,
        )
    if is_before(data.end, last) and (
        names := unstated_tails(rates.spec.hazards, rates.spec.options)
    ):
        which = f" of {listing(names, quote=False)}" * (len(names) < len(rates.spec.hazards))
        ageing = ", and let deaths rise with age by background=" * (not rates.spec.model.mortality)
        warn(
            f"The time {last:g} is past the last follow-up, {data.end:g}. Beyond it the hazards"
            f"{which} are assumed to stay as in their last piece. State that or another "
            f"assumption with the model's tail={ageing}.",
            ExtrapolationWarning,
        )


def by_chain(array: xr.DataArray, rates: Rates) -> xr.DataArray:
    """Split the leading dimension, in which the chains lie end to end."""
    values = array.to_numpy().reshape(rates.chains, len(rates.draw_numbers), *array.shape[1:])
    coords = {"chain": np.arange(rates.chains), "draw": rates.draw_numbers, **array.coords}
    dims = ["chain", *array.dims]
    return xr.DataArray(values, dims=dims, coords=coords, name=array.name, attrs=array.attrs)
