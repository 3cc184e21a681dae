"""The fitted hazards on another graph, without the study's subjects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesms.data import EventHistory
from bayesms.data.stay_arrays import CENSORED, StayArrays
from bayesms.predict.rates import Rates
from bayesms.process.hazard_model import HazardModel
from bayesms.process.priors import PriorBlock


def rewired(rates: Rates, wires: Sequence[tuple[int, int, int]]) -> Rates:
    """Rates with a transition for each (source, target, the transition whose hazard it has).

    The wires are sorted by source, and use every transition at least once.
    """
    spec, origins = rates.spec, [k for _, _, k in wires]
    edges = [(source, target) for source, target, _ in wires]
    states = [str(state) for state in range(max(np.max(edges) + 1, len(spec.data.states)))]
    span = (np.array([time]) for time in (spec.data.start, spec.data.end, np.nan))
    one_stay = StayArrays(np.array([0]), np.array([0]), np.array([CENSORED]), *span)
    hazards = tuple(replace(spec.hazards[k], source=a, target=b) for a, b, k in wires)
    model = HazardModel(hazards, tuple(_moved(block, origins) for block in spec.model.blocks))
    nobody = replace(spec.likelihood, data=EventHistory._from_arrays(one_stay, None, states, edges))
    spec = replace(spec, model=model, likelihood=nobody)
    slots = np.hstack([rates.own_slots(k) for k in origins])
    return replace(rates, spec=spec, slots=slots, factors=rates.factors[origins])


def without_subjects(rates: Rates) -> Rates:
    """The same hazards, light enough to send to another process."""
    return rewired(rates, [(a, b, k) for k, (a, b) in enumerate(rates.spec.data.edges)])


def _moved(variable: PriorBlock, origins: list[int]) -> PriorBlock:
    use, copy = np.nonzero(variable.uses[:, [1]] == origins)
    uses = variable.uses[use]
    uses[:, 1] = copy
    return replace(variable, uses=uses)
