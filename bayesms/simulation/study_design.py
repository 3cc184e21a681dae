"""Who is simulated and for how long, and the event history that their paths make."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_amount, checked_count
from bayesms.data.cohort import STAY_COLUMNS
from bayesms.data.operations.alignment import by_row, by_subject
from bayesms.data.operations.first_states import Initial, stated_shares
from bayesms.data.stay_arrays import CENSORED, StayArrays, is_last
from bayesms.errors import ArgumentError, DataError, counted, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import split_at
from bayesms.numerics.paths import MAX_JUMPS, Paths, Starts
from bayesms.predict.keywords import state_number
from bayesms.predict.trajectory import NewGroup, Trajectory, changes, instances
from bayesms.simulation.recorded_times import on_grid, round_stays

MAX_SUBJECTS = 20_000_000
_BY_SUBJECT = ("initial", "entry", "censoring", "spent")


class Distribution(Protocol):
    """Such as ``scipy.stats.uniform(2, 3)``."""

    def rvs(self, *, size: int, random_state: np.random.Generator) -> ArrayLike: ...


SubjectStates: TypeAlias = Initial | ArrayLike
SubjectTimes: TypeAlias = ArrayLike | Distribution


def subject_rows(n: Any, rows: int, rng: np.random.Generator) -> Ints:
    """Each row of a table once, or `n` of them drawn with replacement."""
    count = rows if n is None else checked_count(n, "n")
    if count > MAX_SUBJECTS:
        raise ArgumentError(f"n={count:,} is beyond the limit of {MAX_SUBJECTS:,}. Work in parts.")
    return np.arange(rows) if count == rows else rng.integers(rows, size=count)


def _aligned(
    value: Any, name: str, table: pd.DataFrame, rows: Ints, own: EventHistory | None
) -> Any:
    """Match a Series to the table's rows, which may be a study's `own` subjects, by its index."""
    if not isinstance(value, pd.Series) or len(table) == 1:
        return value
    if len(value) != len(table) and not len(value) > len(table) == len(rows):
        return value  # It is for the subjects drawn from the table, or else of a wrong length.
    try:
        if own is None:
            return by_row(value, table.index, f"{name}=")[rows]
        return by_subject(value, own._cohort, f"{name}=")[rows]
    except DataError as error:
        if len(value) != len(rows):
            raise
        warn(f"{name}= was taken by position. {error}")
        return value


def initial_states(states: Sequence[str], initial: Any, n: int, rng: np.random.Generator) -> Ints:
    """From one state, a dict of shares, or a state for each subject."""
    if isinstance(initial, Mapping):
        shares = stated_shares(states, initial)
        named = list(dict.fromkeys(state_number(states, name, "initial") for name in initial))
        return rng.choice(named, size=n, p=shares[named])
    if np.ndim(initial) == 0:
        return np.full(n, state_number(states, initial, "initial"))
    if np.shape(initial) != (n,):
        raise ArgumentError(f"initial= is a state, shares by state, or a list of {n:,} states.")
    codes, names = pd.factorize(np.asarray(initial), use_na_sentinel=False)
    return np.array([state_number(states, name, "initial") for name in names])[codes]


def per_subject(value: Any, name: str, n: int, rng: np.random.Generator) -> Floats:
    """From one time, a time for each subject, or a SciPy distribution."""
    if hasattr(value, "rvs"):
        value = value.rvs(size=n, random_state=rng)
    try:
        times = np.broadcast_to(np.asarray(value, dtype=float), n)
    except (TypeError, ValueError):
        times = np.full(n, np.nan)
    if not (times >= 0).all() or (name != "censoring" and np.isinf(times).any()):
        raise ArgumentError(
            f"{name}= is one time, a time for each of the {n:,} subjects, or a SciPy "
            "distribution. No time may be negative or missing."
        )
    return times


class Study:
    """A graph, and subjects who are followed through it, each with a row of `covariates`."""

    def __init__(
        self,
        graph: tuple[Sequence[str], Sequence[tuple[int, int]]],
        covariates: pd.DataFrame,
        rows: Ints,
        given: Mapping[str, Any],
        rng: np.random.Generator,
        own: EventHistory | None = None,
    ) -> None:
        """Check the keywords initial, entry, censoring, spent and resolution."""
        (states, edges), n, step = graph, len(rows), given["resolution"]
        given = {name: _aligned(given[name], name, covariates, rows, own) for name in _BY_SUBJECT}
        state = initial_states(states, given["initial"], n, rng)
        entry, end, spent = (per_subject(given[name], name, n, rng) for name in _BY_SUBJECT[1:])
        if (stuck := ~np.isin(state, [source for source, _ in edges])).any():
            name = states[state[stuck][0]]
            raise ArgumentError(f'No transition leaves "{name}". Choose another initial= state.')
        if early := int((end <= entry).sum()):
            raise ArgumentError(
                f"{counted(early, 'subject')} would be censored at or before entry. Both are "
                "times on the study's clock: add the entry to a length of follow-up."
            )
        if step is not None:
            if checked_amount(step, "resolution") == 0:
                raise ArgumentError("resolution= is a positive step, or None for exact times.")
            entry = on_grid(entry, step, up=False)
            end = np.maximum(on_grid(end, step, up=True), entry + step)
        self.graph, self.covariates, self.resolution = graph, covariates, step
        self.starts = Starts(rows, state, entry, entry - spent, end)

    def history(self, paths: Paths, notes: Sequence[str], unit: str | None = None) -> EventHistory:
        if paths.unfinished or np.isinf(paths.exit).any():
            raise ArgumentError(
                f"Some paths never end, or have over {MAX_JUMPS:,} transitions. Give an earlier "
                "censoring=, or lower hazards (for a prior sample, tighter priors)."
            )
        stays = StayArrays(*paths[:-1])
        if self.resolution is not None:
            stays = round_stays(stays, self.resolution)
        stays, covariates = self._with_covariates(stays)
        return EventHistory._from_arrays(stays, covariates, *self.graph, unit=unit, notes=notes)

    def _with_covariates(self, stays: StayArrays) -> tuple[StayArrays, pd.DataFrame]:
        """Cut the stays where a Trajectory changes, and give each part its values."""
        table = self.covariates[[name for name in self.covariates if name not in STAY_COLUMNS]]
        if len(breaks := changes(instances(table, Trajectory, table.columns))):
            row, _, entry, leave = split_at(breaks, stays.entry, stays.exit)
            target = np.where(is_last(row), stays.target[row], CENSORED)
            kept = stays.subject[row], stays.source[row]
            stays = StayArrays(*kept, target, entry, leave, stays.began[row])
        frame = table.take(self.starts.profile[stays.subject]).reset_index(drop=True)
        for name in instances(table, Trajectory | NewGroup, table.columns):
            frame[name] = [_value(v, t) for v, t in zip(frame[name], stays.entry, strict=True)]
        return stays, frame


def _value(value: Any, time: float) -> Any:
    if isinstance(value, Trajectory):
        return value._after(time)
    return "new" if isinstance(value, NewGroup) else value
