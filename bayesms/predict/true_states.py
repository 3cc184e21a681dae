"""What a fit says about the states behind the records of visits."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.errors import ArgumentError, held_warnings, warn
from bayesms.inference.posterior import Posterior
from bayesms.likelihood.visits import Visits
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.likelihoods.panel import Panel
from bayesms.predict.population import Population
from bayesms.predict.rates import Rates
from bayesms.progress import shown_if_slow
from bayesms.specify.specification import Specification

_MOST_INTERVALS = 20_000_000  # over all the draws for which the true states are worked out
_FEW_DRAWS = 20  # where only the mean chances are needed


class Members(NamedTuple):
    """Subjects who count in an average from a state by their chance of being in it."""

    frame: pd.DataFrame
    subject: Ints
    chances: Floats  # (subject, state)


def error_chances(rates: Rates) -> xr.DataArray:
    """With the chains end to end."""
    likelihood, states = _visits(rates.spec, "misclassification()"), list(rates.spec.data.states)
    if not likelihood.errors.pairs:
        raise ArgumentError(
            "misclassification() needs a model with errors. Name them in misclassification=."
        )
    chances = likelihood.panel.records.chances(rates.slots[:, rates.spec.model.first_slot[-1] :])
    coords = {"state": states, "recorded": states}
    return xr.DataArray(chances[:, :-1], coords, ["draw", *coords], "probability")


@shown_if_slow("Finding the true states")
def true_states(rates: Rates) -> pd.DataFrame:
    likelihood = _visits(rates.spec, "true_states()")
    function = likelihood.function(rates.spec.model)

    def by_visit(slots: Floats) -> Floats:
        expected = function.expected(slots)
        return likelihood.visits.intervals.by_visit(expected.at_entry, expected.at_exit)

    index = pd.MultiIndex.from_frame(likelihood.visits.visits[["id", "time"]])
    mean = sum(map(by_visit, rates.slots)) / len(rates)
    return pd.DataFrame(mean, index, pd.Index(rates.spec.data.states, name="state"))


def first_states(posterior: Posterior) -> Floats | None:
    """The chances (subject, state) at entry, among the states that can be left; None if known."""
    if not isinstance(likelihood := posterior.spec.likelihood, Visits):
        return None
    panel, function = likelihood.panel, likelihood.function(posterior.spec.model)
    if not panel.records.is_first[panel.source].any():
        return None
    some = Rates.of(posterior, _FEW_DRAWS).slots
    chances = np.mean([function.expected(own).at_entry[panel.opens_subject] for own in some], 0)
    chances = (chances + 1e-300) * np.isin(range(chances.shape[1]), panel.edges[:, 0])
    return chances / chances.sum(axis=1, keepdims=True)


def states_at(study: Population, slots: Floats, start: float) -> tuple[Ints, Floats] | None:
    """Who shows the states at `start`, and their chances (draw, subject, state); None if known.

    In a large study the chances are those of evenly spaced draws.
    """
    spec = study.spec
    if not isinstance(likelihood := spec.likelihood, Visits):
        return None
    with held_warnings() as doubts:
        panel, later = likelihood.panel, study.stays.subject[study.initial(start)]
    joins = panel.opens_subject & np.isin(panel.subject, later) & (panel.entry > start)
    rows = np.flatnonzero((panel.entry <= start) & (start < panel.exit) | joins)
    if _are_known(panel, rows, start):
        return None
    for doubt in doubts:
        warn(doubt)
    some = slots[:: len(slots) * len(panel.entry) // _MOST_INTERVALS + 1]
    return panel.subject[rows], _chances(spec, rows, some, start)


def members_at(spec: Specification, slots: Floats, start: float) -> Members | None:
    """Of all who are followed at `start` or join later; None if their states are known."""
    if not isinstance(likelihood := spec.likelihood, Visits):
        return None
    panel = likelihood.panel
    rows = np.flatnonzero(((panel.entry <= start) | panel.opens_subject) & (start < panel.exit))
    if not spec.model.columns or _are_known(panel, rows, start):
        return None
    chances = _chances(spec, rows, slots[:: -(-len(slots) // _FEW_DRAWS)], start)
    frame = likelihood.visits.frame[list(dict.fromkeys(["id", *spec.model.columns]))].iloc[rows]
    return Members(frame, panel.subject[rows], chances.mean(axis=0, dtype=float))


def _are_known(panel: Panel, rows: Ints, start: float) -> bool:
    is_certain = (panel.records.support.sum(axis=1) == 1)[panel.source[rows]]
    at_a_visit = (panel.entry[rows] >= start) & is_certain
    return bool((at_a_visit | (panel.possible[rows].sum(axis=1) == 1)).all())


def _chances(spec: Specification, rows: Ints, slots: Floats, start: float) -> Floats:
    """(draw, interval, state): at `start`, or at the entry of an interval that begins later."""
    likelihood = spec.likelihood
    assert isinstance(likelihood, Visits)
    times = np.maximum(likelihood.panel.entry[rows], start)
    function, then = likelihood.with_rows_at(spec.model, rows, times)
    states = on_all_cores(lambda own: function.expected(own).at_entry[then].astype("f4"), slots)
    return np.array(list(states))


def _visits(spec: Specification, what: str) -> Visits:
    if not isinstance(spec.likelihood, Visits):
        raise ArgumentError(
            f"{what} is for states seen at visits, and this fit is of an EventHistory."
        )
    return spec.likelihood
