"""Whom a quantity is for: given profiles or an average, with covariates set by `by=`."""

import difflib
import itertools
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.argument_checks import as_list, checked_count
from bayesms.data.files import as_frame
from bayesms.data.files.table import name_key
from bayesms.data.formulas.design import profiles
from bayesms.data.operations.alignment import by_row
from bayesms.errors import (
    ArgumentError,
    DataError,
    ExtrapolationWarning,
    counted,
    listing,
    suggest,
    warn,
)
from bayesms.numerics.arrays import Floats, Ints
from bayesms.predict.bayesian_bootstrap import Bootstrap, Weights, grouped
from bayesms.predict.population import Cohort, Population
from bayesms.predict.profiles import random_effects
from bayesms.predict.rates import Rates
from bayesms.predict.strata_follow_up import warn_beyond_strata
from bayesms.predict.trajectory import NewGroup, Trajectory
from bayesms.predict.true_states import Members, members_at, states_at
from bayesms.specify.specification import Specification

_FAR = 0.5  # of a covariate's observed range, beyond either end


class Target:
    """The keywords covariates, by, population, weights, bootstrap and seed, checked."""

    def __init__(self, rates: Rates, given: Mapping[str, Any]) -> None:
        covariates, population = (as_frame(given.get(key)) for key in ("covariates", "population"))
        self.by = _checked_by(rates.spec, given.get("by"))
        self._whole = rates.population
        self.study = _selected(self._whole, population)
        self.table: pd.DataFrame | None = None
        self.averaged = covariates is None
        self.profile_labels = covariates.index if isinstance(covariates, pd.DataFrame) else None
        self.covers: dict[str, None] = {}
        self._given, self._rates = given, rates
        self._members: dict[float, Members | None] = {}
        self._bootstrap, self._seed = _checked_bootstrap(given)
        if covariates is not None:
            _refuse_averaging(given)
            self.table = profile_table(rates.spec, covariates, self.by)
        elif isinstance(population, pd.DataFrame):
            self.table = profile_table(rates.spec, population, self.by)
        else:
            require_trajectories(rates.spec, self.by)
        self._fixed = self._fixed_weights(given.get("weights"))
        for name in rates.spec.model.columns:
            own = self.table[name] if self.table is not None and name in self.table else []
            warn_if_far(rates.spec, name, list(self.by[name].values()) if name in self.by else own)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the dimensions of `by=`, and last the number of profiles."""
        count = 1 if self.profile_labels is None else len(self.profile_labels)
        return (*map(len, self.by.values()), count)

    def cohorts(self, state: int, start: float) -> list[Cohort]:
        """Those who are followed from `state`, once for each combination of values in `by=`."""
        base, cohorts = self._cohort(state, start), []
        for values in itertools.product(*(column.values() for column in self.by.values())):
            frame = base.frame.copy(deep=False)
            for name, value in zip(self.by, values, strict=True):
                frame[name] = value
            cohorts.append(replace(base, frame=frame))
        return cohorts

    def shares(self, start: float) -> Floats:
        """`Population.shares`, under the seed and the weights of the averages."""
        if (hidden := states_at(self.study, self._rates.slots, start)) is not None:
            return self._hidden_shares(*hidden)
        shares, own = self.study.shares(start, self._rates.identity), self.table is None
        if isinstance(shares, Bootstrap):
            fixed = self._counted(shares.subject) if own else shares.fixed
            shares = replace(
                shares, seed=self._seed, fixed=fixed, subject=self._places(shares.subject)
            )
        # The weights within each state must be the ones that add up to its share.
        paired = own and self._bootstrap
        return (shares if paired else grouped(shares, self._whole.data.n_subjects))[:]

    def _hidden_shares(self, subjects: Ints, states: Floats) -> Floats:
        """From each subject's chances (draw, subject, state), among those who can still move."""
        fixed = self._counted(subjects) if self.table is None else np.ones(len(subjects))
        each, draws = np.arange(len(subjects)), len(self._rates)
        weights = Bootstrap(
            self._seed, self._rates.identity, fixed, self._places(subjects), each, len(each)
        )
        shares = np.array([weights[d] @ states[d * len(states) // draws] for d in range(draws)])
        shares[:, np.isin(self.study.data.states, self.study.data.absorbing)] = 0
        return shares / shares.sum(axis=1, keepdims=True)

    def warn_beyond_strata(self, start: float, last: float) -> None:
        if any(hazard.strata for hazard in self._rates.spec.hazards):
            table, stays = self.table, self.study.stays
            if table is None:
                present = stays.covering_or_joining(start)
                table = self.study.frame[present if present.any() else stays.first()]
            warn_beyond_strata(self._rates.spec, table, self.by, (start, last), self.averaged)

    def description(self) -> str:
        """Whom the averages so far cover, and how they are weighted."""
        parts = list(self.covers)
        if isinstance(self._given.get("population"), Mapping):
            parts.append(f"selected by {dict(self._given['population'])}")
        if self._given.get("weights") is not None:
            parts.append("weighted")
        elif self.table is None and (column := self._rates.spec.likelihood.weight_column):
            parts.append(f'weighted by "{column}"')
        if self._bootstrap:
            parts.append("with a Bayesian bootstrap")
        return "; ".join(parts)

    def _cohort(self, state: int, start: float) -> Cohort:
        if self.table is None and start not in self._members:
            self._members[start] = members_at(self.study.spec, self._rates.slots, start)
        chance: Floats | float = 1.0
        if (members := self._members.get(start)) and members.chances[:, state].sum() >= 1:
            rows = np.flatnonzero(members.chances[:, state] > 0)
            frame, subjects, spent = members.frame.iloc[rows], members.subject[rows], None
            chance, label = members.chances[rows, state], self.study.data.states[state]
            whom = (
                f'{counted(len(rows), "subject")}, by their chance of being in "{label}" at time '
                f"{start:g} or of joining the study in it later"
            )
        elif self.table is None:
            rows, whom = self.study.covered(state, start)
            frame, subjects = self.study.frame.iloc[rows], self.study.stays.subject[rows]
            spent = self.study.spent(rows, start)
        elif self.averaged:
            frame, subjects, spent = self.table, np.arange(len(self.table)), None
            whom = f"the {counted(len(frame), 'row')} of the given population"
        else:
            return Cohort(self.table)
        if self.study.data.states[state] in self.study.data.absorbing:
            return Cohort(frame.iloc[:1], np.ones((1, 1)))
        self.covers[whom] = None
        fixed, row = self._counted(subjects) * chance, np.arange(len(frame))
        weights: Weights = fixed[None] / fixed.sum()
        if self._bootstrap:
            places = self._places(subjects)
            weights = Bootstrap(self._seed, self._rates.identity, fixed, places, row, len(frame))
        return Cohort(frame, weights, spent=spent)

    def _places(self, subjects: Ints) -> Ints:
        """Positions in the whole study, so that a subject has one weight in every population."""
        if self.study is self._whole:
            return subjects
        return self._whole.ids.get_indexer(self.study.ids)[subjects].astype(np.int64)

    def _counted(self, subjects: Ints) -> Floats:
        fixed = self._fixed[subjects]
        if not fixed.any():
            raise ArgumentError(
                "Everyone whom one of these averages covers has the weight 0. Select subjects "
                "with population= instead."
            )
        return fixed

    def _fixed_weights(self, weights: Any) -> Floats:
        count = self.study.data.n_subjects if self.table is None else len(self.table)
        if weights is None:
            return self.study.weights if self.table is None else np.ones(count)
        if isinstance(weights, str):
            weights = self._weight_column(weights)
        elif isinstance(weights, pd.Series):
            weights = self._aligned(weights)
        try:
            values = np.asarray(weights, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (count,) or not (np.isfinite(values) & (values >= 0)).all():
            raise ArgumentError(
                f"weights= is a column's name, or one number for each of the {count:,} subjects "
                "of the population. None may be negative, infinite or missing."
            )
        return values

    def _aligned(self, weights: pd.Series) -> np.ndarray:
        """By the Series' index, which may cover the whole study or only the selected subjects."""
        if self.table is not None:
            return by_row(weights, self.table.index, "weights=")
        with suppress(DataError):
            selected = self._places(np.arange(self.study.data.n_subjects))
            return self._whole.aligned(weights, "weights=")[selected]
        return self.study.aligned(weights, "weights=")

    def _weight_column(self, name: str) -> pd.Series:
        known = self.study.data.covariates if self.table is None else self.table.columns
        if name not in known:
            raise ArgumentError(f'There is no column "{name}" for weights=. {suggest(name, known)}')
        return self.study.weight_column(name) if self.table is None else self.table[name]


def profile_table(spec: Specification, covariates: Any, by: Collection[str] = ()) -> pd.DataFrame:
    """`covariates=` as a table. A table may have other columns, but a dict may not."""
    covariates = as_frame(covariates)
    table, known = profiles(covariates), _known_columns(spec)
    for name in () if isinstance(covariates, pd.DataFrame) else table:
        if name not in known:
            raise ArgumentError(
                f'covariates= names "{name}", which the data do not have. {suggest(name, known)}'
            )
    warn_of_misspelt_groups(spec, [*table.columns, *by], table.index.names)
    return table


def warn_of_misspelt_groups(
    spec: Specification, columns: Collection[object], others: Collection[object] = ()
) -> None:
    """A random effect without its column is averaged over, so a misspelling raises no error."""
    unused = [str(name) for name in columns if name not in _known_columns(spec)]
    unused += [str(name) for name in others if name is not None and name != "id"]
    for column in dict.fromkeys(column for _, column in random_effects(spec)):
        alike = [name for name in unused if _resembles(name, column)]
        if column not in columns and alike:
            warn(
                f'The table has no column "{column}", so results are averaged over that random '
                f'effect, and "{alike[0]}" is not used. If it holds the groups, make it a column '
                f'named "{column}"; if not, drop it.'
            )


def _known_columns(spec: Specification) -> list[str]:
    return [*dict.fromkeys([*spec.model.columns, *Population(spec).data.covariates])]


def _resembles(name: str, column: str) -> bool:
    """Such as "hospitl", "Hospital", "hosp" and "hospital_id", but not "lipid" for "id"."""
    given, wanted = name_key(name), name_key(column)
    words = re.split(r"[\W_]+", name.casefold())
    shortened = len(given) > 3 and wanted.startswith(given)
    return shortened or wanted in words or bool(difflib.get_close_matches(given, [wanted], 1, 0.75))


def require_trajectories(spec: Specification, given: Mapping[str, Any]) -> None:
    """Refuse to carry the subjects' own values of a changing covariate forward."""
    if unknown := [name for name in spec.likelihood.changing_columns if name not in given]:
        raise ArgumentError(
            f"{listing(unknown)} changes over time, so a prediction needs its trajectory. "
            "Give it in covariates= or by=, as a fixed value or a Trajectory."
        )


def warn_if_far(spec: Specification, name: str, values: Any) -> None:
    """Catch a value in the wrong unit, such as an age in months."""
    if len(values) == 0 or not any(name in hazard.design.numeric for hazard in spec.hazards):
        return
    seen = Population(spec).frame[name].to_numpy(dtype=float)
    numbers = pd.to_numeric(pd.Series(values), errors="coerce").astype(float)
    room = _FAR * np.ptp(seen)
    far = numbers[(numbers < seen.min() - room) | (numbers > seen.max() + room)]
    if len(far):
        warn(
            f'"{name}" is {far.iloc[0]:g} here, far outside the fitted data ({seen.min():g} to '
            f"{seen.max():g}). Check its unit: the result rests on extending its effect.",
            ExtrapolationWarning,
        )


def _checked_by(spec: Specification, by: Any) -> dict[str, dict[Any, Any]]:
    """For each column, its values by their labels."""
    if by is not None and not isinstance(by, Mapping):
        raise ArgumentError(f'by= lists values by column, as in {{"sex": ["F", "M"]}}, not {by!r}.')
    checked = {}
    for name, values in (by or {}).items():
        if name not in spec.model.columns:
            raise ArgumentError(
                f'by= names "{name}", which is in no formula of this model, so setting it would '
                f"change nothing. {suggest(name, spec.model.columns)}"
            )
        listed = list(values.values()) if isinstance(values, Mapping) else as_list(values)
        if not listed or any(np.ndim(v) or isinstance(v, Mapping) for v in listed):
            raise ArgumentError(f'by= needs a list of single values for "{name}", not {values!r}.')
        listed = [float(str(v)) if isinstance(v, np.float32) else v for v in listed]
        labels = list(values) if isinstance(values, Mapping) else _labels(listed)
        if len(set(labels)) < len(labels):
            raise ArgumentError(f'by= repeats a value of "{name}". List each once.')
        checked[name] = dict(zip(labels, listed, strict=True))
    return checked


def _labels(values: list[Any]) -> list[Any]:
    if not any(isinstance(value, Trajectory | NewGroup) for value in values):
        return values
    return [str(value) for value in values]


def _selected(whole: Population, population: Any) -> Population:
    if isinstance(population, Mapping):
        return whole.subset(population)
    if population is not None and not isinstance(population, pd.DataFrame):
        raise ArgumentError(
            "population= is a DataFrame with a row per subject, or a dict that selects among the "
            f'study\'s subjects, such as {{"sex": "F"}}, not {type(population).__name__}.'
        )
    return whole


def _checked_bootstrap(given: Mapping[str, Any]) -> tuple[bool, int]:
    bootstrap, seed = given.get("bootstrap", False), given.get("seed")
    if not isinstance(bootstrap, bool | np.bool_):
        raise ArgumentError(f"bootstrap= is True or False, not {bootstrap!r}.")
    return bool(bootstrap), 0 if seed is None else checked_count(seed, "seed", least=0)


def _refuse_averaging(given: Mapping[str, Any]) -> None:
    for name in ("population", "weights", "bootstrap"):
        if given.get(name) is not None and given[name] is not False:
            raise ArgumentError(
                f"covariates= gives a result for each profile, and {name}= belongs to an average. "
                "To average over a table, give it as population=."
            )
