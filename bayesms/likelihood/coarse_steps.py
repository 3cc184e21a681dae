"""Times recorded in steps so coarse that most stays last one or two.

Placing events within such steps draws hazard ratios toward 1. Here a subject stays put up to the
step of a transition, and then takes just the recorded transitions, at any times within that step.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.stay_arrays import StayArrays, is_first, is_last
from bayesms.data.weights import kind_and_column
from bayesms.likelihood.interval_likelihood import IntervalLikelihood
from bayesms.likelihood.resolution import TOLERANCE, continued, grid_cell
from bayesms.likelihood.rounding import Recording, at_step_ends
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.exposure import distinct_rows
from bayesms.numerics.likelihoods.panel import Panel, Records
from bayesms.process.hazard_model import HazardModel
from bayesms.process.options import ModelOptions

_FEWEST_SHORT_STAYS = 20


def coarse_states(stays: StayArrays, recording: Recording) -> list[int]:
    """The states in which most stays end within two steps, given times at the ends of steps."""
    if (step := recording.resolution) is None:
        return []
    moves = stays.target >= 0
    opens = ~np.roll(continued(stays) & ~moves, 1)
    began = stays.entry[np.maximum.accumulate(np.where(opens, np.arange(len(stays)), 0))]
    short = moves & (stays.exit - began <= (2 + TOLERANCE) * step)
    counts, totals = (np.bincount(stays.source, own) for own in (short, opens))
    return np.flatnonzero((counts > totals / 2) & (counts >= _FEWEST_SHORT_STAYS)).tolist()


class CoarseSteps(IntervalLikelihood):
    form = "coarse_steps"

    @classmethod
    def of(
        cls, data: EventHistory, model: HazardModel, recording: Recording, options: ModelOptions
    ) -> Self | None:
        if recording.resolution is None or cls.obstacles(data, model, options):
            return None
        is_coarse = coarse_states(at_step_ends(data, recording).arrays, recording)
        return cls(data, model.columns, recording) if is_coarse else None

    @classmethod
    def obstacles(cls, data: EventHistory, model: HazardModel, options: ModelOptions) -> list[str]:
        """What keeps a model from using this likelihood."""
        groups = {column for hazard in model.hazards for column in hazard.groups}
        by_subject = any(data.frame[column].nunique() == data.n_subjects for column in groups)
        repeats = options.weights is not None and kind_and_column(options.weights)[0] == "frequency"
        found = cls.unserved(options, "resolution", "rounding", "missing", *["weights"] * repeats)
        found += ["random_effects= by subject"] * by_subject
        return found + ["recurrent events"] * any(a == b for a, b in data.edges)

    @cached_property
    def panel(self) -> Panel:
        return self._layout[0]

    def covariates(self, state: int) -> tuple[Ints, pd.DataFrame]:
        stay = self._layout[1][:, state]
        return np.flatnonzero(stay >= 0), self.observed.frame.iloc[stay[stay >= 0]]

    def predicted(self) -> list[Any]:
        own = self.panel
        return [own.subject, own.source, own.target, own.entry, own.exit, own.gates[own.gate]]

    @cached_property
    def _layout(self) -> tuple[Panel, Ints]:
        """Also the stay (interval, state) whose covariates hold in each state, or -1."""
        stays, edges = self.observed.recorded, np.array(self.data.edges, dtype=np.int64)
        size, goes_on = len(self.data.states), continued(stays)
        rows, window, opens, closes = _windows(stays, self.recording)
        first, last = rows[is_first(window)], rows[is_last(window)]
        following = last[goes_on[last]] + 1

        entry, leave = stays.entry.copy(), stays.exit.copy()
        entry[following], leave[rows] = closes[goes_on[last]], opens[window]
        still = np.flatnonzero(leave > entry)
        in_window = np.full((len(first), size), -1)
        in_window[goes_on[last], stays.source[following]] = following
        in_window[window, stays.source[rows]] = rows
        in_still = np.where(np.eye(size, dtype=bool)[stays.source[still]], still[:, None], -1)
        taken = np.zeros((len(still) + len(first), len(edges)), dtype=bool)
        number = np.zeros((size, size), dtype=np.int64)
        number[*edges.T] = np.arange(len(edges))
        taken[len(still) + window, number[stays.source[rows], stays.target[rows]]] = True
        example, gate = distinct_rows(taken.astype(float))

        stay = np.append(still, first)
        order = np.argsort(stay, kind="stable")
        columns = 1 + stays.source[stay], 1 + np.append(stays.source[still], stays.target[last])
        times = np.append(entry[still], opens), np.append(leave[still], closes)
        records = Records.exact(size)
        arrays = stays.subject[stay], *times, *columns, gate, np.zeros(len(stay), dtype=bool)
        panel = Panel(edges, records, taken[example], *arrays).take(order)
        return panel, np.vstack([in_still, in_window])[order]


def _windows(stays: StayArrays, recording: Recording) -> tuple[Ints, Ints, Floats, Floats]:
    """The stays that end in a transition, the window in which each does, and the windows' ends.

    A window is the followed part of a step. If a subject returns to a state within one, its
    transitions each get an equal share of it, as they could otherwise repeat any number of times.
    """
    step, shift, goes_on = recording.resolution or 0.0, recording.grid_shift, continued(stays)
    rows = np.flatnonzero(stays.target >= 0)
    cell = grid_cell(stays.exit[rows] + shift, step)
    joins = (np.diff(rows) == 1) & goes_on[rows[:-1]] & (np.diff(cell) == 0)
    run = np.cumsum(np.append(True, ~joins)[: len(rows)]) - 1
    first, last = rows[is_first(run)], rows[is_last(run)]
    end = cell[is_first(run)] * step - shift
    following = np.where(goes_on, np.roll(stays.exit, -1), np.roll(stays.entry, -1))
    limit = np.where(is_last(stays.subject), np.inf, following)[last]
    lower = np.maximum(end - step, stays.entry[first])
    upper = np.maximum(np.minimum(end, limit), stays.exit[last])

    apart = _returns(stays, rows, run, first)[run]
    starts = is_first(run) | apart
    place, parts = (rows - first[run])[starts], np.where(apart, (last - first + 1)[run], 1)[starts]
    lower, width = lower[run][starts], (upper - lower)[run][starts] / parts
    closes = np.where(place + 1 == parts, upper[run][starts], lower + (place + 1) * width)
    return rows, np.cumsum(starts) - 1, lower + place * width, closes


def _returns(stays: StayArrays, rows: Ints, run: Ints, first: Ints) -> Flags:
    """Marks the runs of transitions that pass through a state twice."""
    visits = np.zeros((len(first), stays.target.max() + stays.source.max() + 2), dtype=np.int8)
    visits[np.arange(len(first)), stays.source[first]] = 1
    visits[run, stays.target[rows]] = 1
    return visits.sum(axis=1) <= np.bincount(run, minlength=len(first))
