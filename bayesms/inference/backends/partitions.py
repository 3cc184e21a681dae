"""A study in files that workers read, of which the model holds only a sample."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from bayesms.data import EventHistory
from bayesms.data.operations.partition import Partition, Recipe, find_partitions, is_mask
from bayesms.data.recipe import steps_of
from bayesms.errors import BayesmsError, DataError, counted, held_warnings, listing, warn
from bayesms.inference.backends.likelihood_sums import LikelihoodSums, Subjects
from bayesms.likelihood.observed import Observed, Rows, rows_at_risk
from bayesms.likelihood.rounding import Recording
from bayesms.numerics.executors import checked_executor, in_order
from bayesms.process.hazard import Hazard
from bayesms.specify.specification import Specification

# A sample's crude rate is suspect if it is off by this factor, and by far more than chance.
_FAR_FACTOR, _FAR_CHANCE = 1.5, 1e-6
_MOST_WARNINGS = 3


@dataclass(eq=False)
class InFile(Subjects):
    """It is read anew for each sum, so a worker that dies loses nothing."""

    file: Partition
    recipe: Recipe
    hazards: Sequence[Hazard]
    columns: tuple[str, ...]
    recording: Recording

    def rows(self) -> list[Rows]:
        with _reading(self.file):
            history = self.recipe.read(self.file)[0]
            data = history and self.recipe.change(history)
            if data is None:
                raise DataError("It has changed since the fit began. Fit again once it is whole.")
            for name in (c for c in self.columns if c != "id" and c not in data.covariates):
                raise DataError(
                    f'It lacks the column "{name}", which the model needs. A table that is joined '
                    "to the sample is not joined to the partitions."
                )
            observed = Observed.of(data, self.columns, self.recording)
            return [rows_at_risk(hazard, observed) for hazard in self.hazards]


@dataclass(frozen=True)
class _Survey:
    """What the first pass finds in one file."""

    ids: np.ndarray  # a 64-bit hash of each, before any subset
    subjects: int
    counts: pd.DataFrame | None
    warnings: list[str]


@dataclass(frozen=True)
class Partitions:
    """The files that hold any subjects, once they are known to fit the sample and each other."""

    files: Sequence[Partition]
    recipe: Recipe
    subjects: int
    notes: Sequence[str]
    executor: Any

    @classmethod
    def of(cls, spec: Specification, given: Any, executor: Any) -> "Partitions":
        sample, recipe = spec.data, Recipe.of(spec.data)
        files, others = find_partitions(given, sample)
        tasks = ((file, recipe, sample.states, sample.transitions) for file in files)
        surveys = list(in_order(_survey, tasks, checked_executor(executor)))
        _refuse_shared_subjects(files, surveys)
        filled = [file for file, survey in zip(files, surveys, strict=True) if survey.subjects]
        if not filled:
            raise DataError("The partitions have no subjects, or none in the sample's subset.")
        subjects = sum(survey.subjects for survey in surveys)
        notes = [
            f"The posterior is that of {counted(subjects, 'subject')} in "
            f"{counted(len(filled), 'partition')}. Cuts, coding, priors, counts, averages and "
            f"classical estimates are those of the model's sample of {sample.n_subjects:,}."
        ]
        if repeated := dict.fromkeys(f"{step.method}()" for step in recipe.changes):
            notes.append(f"As the sample was, they were changed by {listing(repeated, 4, False)}.")
        if others:
            notes.append(f"Passed over {listing(others, 3)}, as not in the Parquet format.")
        doubts = [*_doubts(sample, surveys), *_said_once(files, surveys)]
        for doubt in doubts:
            warn(doubt)
        return cls(filled, recipe, subjects, [*notes, *doubts], executor)

    def sums(self, spec: Specification) -> LikelihoodSums:
        model = self.recipe, spec.hazards, spec.model.columns, spec.likelihood.recording
        return LikelihoodSums([InFile(file, *model) for file in self.files], self.executor)


@contextmanager
def _reading(file: Partition) -> Iterator[list[str]]:
    try:
        with held_warnings() as warnings:
            yield warnings
    except BayesmsError as error:
        raise DataError(f"In the partition {file.name}: {error}") from None


def _survey(
    file: Partition, recipe: Recipe, states: tuple[str, ...], transitions: tuple[str, ...]
) -> _Survey:
    with _reading(file) as warnings:
        whole, has_ids = recipe.read(file)
        ids = whole._cohort.ids if whole and has_ids else np.zeros(0)
        hashes = pd.util.hash_pandas_object(pd.Series(ids).astype(str), index=False).to_numpy()
        data = whole and recipe.change(whole)
        if data is None:
            return _Survey(hashes, 0, None, warnings)
        if (data.states, data.transitions) != (states, transitions):
            raise DataError(
                f"It has the transitions {listing(data.transitions)}, but the sample has "
                f"{listing(transitions)}. Read the sample with states= and transitions=."
            )
        return _Survey(hashes, data.n_subjects, data.counts(), warnings)


def _refuse_shared_subjects(files: Sequence[Partition], surveys: Sequence[_Survey]) -> None:
    """One who is in two files would count as two."""
    everyone = np.sort(np.concatenate([survey.ids for survey in surveys]))
    repeated = np.unique(everyone[1:][everyone[1:] == everyone[:-1]])
    if len(repeated):
        names = [f.name for f, own in zip(files, surveys, strict=True) if repeated[0] in own.ids]
        raise DataError(
            f"The partitions share {counted(len(repeated), 'subject')} (such as "
            f"{names[0]} and {names[-1]}). Put all the stays of a subject in one file."
        )


def _doubts(sample: EventHistory, surveys: Sequence[_Survey]) -> Iterator[str]:
    """Signs that the sample is none of these files."""
    if any(map(is_mask, steps_of(sample))):
        yield (
            "The sample is a subset by True and False, which cannot be repeated in the partitions, "
            "so the posterior is that of all their subjects. Give subset() conditions such as "
            '{"age": {"min": 65}} to restrict them too, or draw a random sample with take().'
        )
    if (subjects := sum(survey.subjects for survey in surveys)) < sample.n_subjects:
        yield (
            f"The partitions have fewer subjects ({subjects:,}) than their sample "
            f"({sample.n_subjects:,}). The sample is not added to them. Is a file missing?"
        )
    own = sample.counts()
    tables = [survey.counts for survey in surveys if survey.counts is not None]
    whole = pd.concat(tables).groupby(level=0).sum().loc[own.index]
    rate = whole["events"] / whole["person_time"].where(whole["person_time"] > 0)
    seen, expected = own["events"], rate * own["person_time"]
    high = (seen > _FAR_FACTOR * expected) & (pdtrc(seen - 1, expected) < _FAR_CHANCE)
    low = (seen < expected / _FAR_FACTOR) & (pdtr(seen, expected) < _FAR_CHANCE)
    for name in own.index[high | low][:1]:
        yield (
            f"The crude rate of {name} is {own['rate'][name]:.3g} in the sample but "
            f"{rate[name]:.3g} in the partitions. Check that both have the same unit of time and "
            "the same subset, and that the sample is random: cuts, priors and averages rest on it."
        )


def _said_once(files: Sequence[Partition], surveys: Sequence[_Survey]) -> Iterator[str]:
    """A thousand files may each give a warning, with counts of their own."""
    warned = [(f, own) for f, own in zip(files, surveys, strict=True) if own.warnings]
    for file, survey in warned[:_MOST_WARNINGS]:
        yield f"In the partition {file.name}: {' '.join(survey.warnings)}"
    if rest := [file.name for file, _ in warned[_MOST_WARNINGS:]]:
        yield f"Reading gave warnings for {listing(rest, 3)} too. Read one alone to see them."
