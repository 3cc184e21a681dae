"""The fit's hazards averaged over those at risk, and the probabilities that follow from them.

That average is what Nelson-Aalen estimates, whatever the covariates, clocks and random effects,
and whoever enters late or is censored.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesms.checks.statistics.score_tests import Exposed
from bayesms.likelihood.observed import Rows
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.product_integral import plan_steps, propagate
from bayesms.numerics.risk_sets import PieceSets
from bayesms.predict.rates import Rates
from bayesms.specify.specification import Specification

_DRAWS, _FEWEST_DRAWS = 200, 20
_MOST_TERMS = 5e7  # rows times draws


@dataclass(frozen=True, eq=False)
class Averaged:
    """Rates between successive `limits` of study time, as (draw, interval, transition)."""

    spec: Specification
    limits: Floats
    rates: Floats
    exposure: Floats  # (interval, transition), as are the events
    events: Floats

    @classmethod
    def of(cls, rates: Rates, times: Floats) -> "Averaged":
        spec, limits = rates.spec, constant_between(rates.spec, times)
        parts = [whole_hazard(rates, k, limits) for k in range(len(spec.hazards))]
        return cls(spec, limits, *(np.stack(part, axis=-1) for part in zip(*parts, strict=True)))

    def worst_transition(self, start: float, time: float) -> int:
        """The one whose number of events in (start, time] the fit misses most."""
        inside = (self.limits[:-1] >= start) & (self.limits[1:] <= time)
        due = (self.rates.mean(axis=0) * self.exposure)[inside].sum(axis=0)
        seen = self.events[inside].sum(axis=0)
        return int(np.argmax((seen - due) ** 2 / (seen + due + 1)))

    def probabilities(self, start: float, times: Floats) -> Floats:
        """(draw, time, from, to)."""
        edges, states = np.array(self.spec.data.edges, dtype=np.int64), len(self.spec.data.states)
        left, steps = plan_steps(self.limits[1:-1], start, times)
        rates = self.rates[:, piece_after(self.limits[1:-1], left)]
        risk, column = np.ones((len(rates), 1, states)), np.zeros(rates.shape[1:], dtype=np.int64)
        return propagate(edges, rates, risk, column, np.eye(states)[None], steps).swapaxes(2, 3)


def affordable_draws(spec: Specification) -> int:
    """Fewer for many rows. A hazard on another clock has a row for each piece of a stay."""
    rows = sum(
        np.sum(spec.observed.stays.source == h.source)
        * (1 + (len(h.cuts) if h.clock == "reset" else len(h.duration_cuts)) / 2)
        for h in spec.hazards
    )
    return int(np.clip(_MOST_TERMS / max(rows, 1), _FEWEST_DRAWS, _DRAWS))


def constant_between(spec: Specification, times: Floats) -> Floats:
    """The times, the ends of follow-up, and every cut of a baseline in study time."""
    start, end = spec.observed.stays.entry.min(), spec.observed.stays.exit.max()
    cuts = np.concatenate([times, *(h.cuts for h in spec.hazards if h.clock != "reset")])
    cuts = np.append(cuts, [h.ends for h in spec.hazards if h.clock != "reset" and h.ends < end])
    if spec.model.mortality:
        cuts = np.append(cuts, np.arange(0, end, spec.model.mortality.year))
    return np.unique([start, *cuts[cuts > start], max(end, np.max(times))])


def whole_hazard(rates: Rates, k: int, limits: Floats) -> tuple[Floats, Floats, Floats]:
    """`mean_hazard` of all who are in the state, with any background, and beyond any cure."""
    spec, hazard = rates.spec, rates.spec.hazards[k]
    mean, exposure, events = mean_hazard(rates, k, spec.rows(k), limits)
    if not hazard.background and hazard.ends == np.inf:
        return mean, exposure, events
    stays, due = spec.observed.stays, mean * exposure
    own = stays.source == hazard.source
    weight = spec.observed.weights_in(hazard.name)[stays.subject[own]]
    sets = PieceSets(
        stays.entry[own], stays.exit[own], stays.target[own] == hazard.target, limits[1:-1]
    )
    if hazard.background and (mortality := spec.model.mortality):
        places, ratio = mortality.places(spec.observed.frame[own]), hazard.ratio(rates.own_slots(k))
        years = ((limits[1:] + limits[:-1]) / 2 // mortality.year).astype(int)
        for year in np.unique(years):
            expected = sets.total(weight * mortality.rates(places, year)) * (years == year)
            due += np.outer(ratio, np.maximum(expected, 0))
    exposure = sets.total(weight)
    events = np.bincount(sets.event_steps, weight[sets.event_rows], len(exposure)).astype(float)
    return due / np.where(exposure > 1e-9 * np.diff(limits), exposure, np.inf), exposure, events


def mean_hazard(rates: Rates, k: int, rows: Rows, limits: Floats) -> tuple[Floats, Floats, Floats]:
    """Between the limits: the rows' mean hazard (draw, interval), their exposure and events."""
    hazard, slots = rates.spec.hazards[k], rates.own_slots(k)
    rows, origin = rows.split(hazard.effect_cuts)[0], np.zeros(1)
    baseline = np.exp(slots[:, piece_after(hazard.cuts, limits[:-1])])
    if hazard.clock == "reset":
        rows, piece = rows.split(hazard.cuts)
        rows = replace(rows, added_slot=np.column_stack([rows.added_slot, piece]))
        origin, baseline = rates.spec.observed.stays.began[rows.stay], np.ones(1)
    sets = PieceSets(rows.entry + origin, rows.exit + origin, rows.event, limits[1:-1])
    exposed, exposure = Exposed(hazard, rows, slots), sets.total(rows.weight)
    risk = np.array([sets.total(exposed.risk(draw)) for draw in range(len(slots))])
    # What rounding leaves of an empty interval is no exposure.
    divisor = np.where(exposure > 1e-9 * np.diff(limits), exposure, np.inf)
    events = np.bincount(sets.event_steps, rows.weight[sets.event_rows], len(exposure))
    return baseline * np.maximum(risk, 0) / divisor, exposure, events.astype(float)
