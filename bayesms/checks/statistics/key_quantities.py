"""A short list of the quantities that a paper reports, cheap enough to compute many times."""

from collections.abc import Iterable

import numpy as np

from bayesms.checks.result import Label
from bayesms.checks.statistics.follow_up import completed_covariates, reachable
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import piece_labels
from bayesms.numerics.paths import Starts, tally_paths
from bayesms.predict.engines.projection import follow
from bayesms.predict.population import Cohort, Population
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates

_PROFILES = 32
_PATHS = 1024


def hazard_ratio_draws(rates: Rates, transitions: Iterable[int]) -> dict[Label, Floats]:
    """Log hazard ratios, with one for each piece of an effect that changes with time."""
    draws = {}
    for k in transitions:
        hazard = rates.spec.hazards[k]
        for j in hazard.unpenalised:
            term, values = hazard.terms[j], rates.own_slots(k)[:, hazard.coefficient_slots[:, j]]
            names = [f"{term} in {piece}" for piece in piece_labels(hazard.effect_cuts)]
            for period, name in enumerate(names if np.ptp(values, axis=1).any() else [term]):
                draws["hazard_ratio", hazard.name, name] = values[:, period]
    return draws


def probability_draws(
    rates: Rates, start: float, times: Floats, rng: np.random.Generator
) -> dict[Label, Floats]:
    """P(start, t) from each state that has subjects at `start`, and counts of recurrent events."""
    data, stays, draws = rates.spec.data, rates.spec.observed.recorded, {}
    for a in np.flatnonzero(stays.in_each_state(start)).tolist():
        features = sample_probabilities(rates, a, start, times, rng, bool(data.recurrent))
        follows = np.flatnonzero(reachable(data)[a])
        for b in follows if len(follows) > 1 else ():
            where = f"{data.states[a]}->{data.states[b]}"
            for time, values in zip(times, features[:, :, b].T, strict=True):
                draws["probability", where, f"from {start:.6g} to {time:.6g}"] = values
        for k in (k for k, (source, b) in enumerate(data.edges) if source == b and b in follows):
            span = f'from "{data.states[a]}" at {start:.6g} to {times[-1]:.6g}'
            draws["mean_count", data.transitions[k], span] = features[:, -1, k - len(data.edges)]
    return draws


def sample_probabilities(
    rates: Rates,
    state: int,
    start: float,
    times: Floats,
    rng: np.random.Generator,
    counts: bool = False,
) -> Floats:
    """(draw, time, state) for a sample of those whom an average covers, with fixed covariates.

    Simulated paths use the same random numbers in every draw, so draws differ by their hazards.
    With `counts`, all the features of a `Projection` take the place of the states.
    """
    spec, states = rates.spec, len(rates.spec.data.states)
    rows = Population(spec).covered(state, start)[0]
    frame = completed_covariates(spec).iloc[
        rng.choice(rows, min(len(rows), _PROFILES), replace=False)
    ]
    if spec.model.is_markov:
        cohort = Cohort(frame, np.full((1, len(frame)), 1 / len(frame)))
        return follow(
            rates, cohort, state, start, times, integrals=counts, recurrences=counts
        ).features[..., 0]
    rates = rates if counts else rates.without_idle()
    profiles, same, points = Profiles.of(spec, frame), np.ones(_PATHS), rng.random((_PATHS, 12))
    profile = np.arange(_PATHS) % len(frame)
    starts = Starts(profile, np.full(_PATHS, state), start * same, start * same, times[-1] * same)
    tallies = [
        tally_paths(hazards, starts, points, rng, times, states, 0.0)[0]
        for hazards in rates.each_path_hazards(profiles)
    ]
    is_own = [True] * 2 * states + [not background for *_, background in rates.apart().flows()]
    return np.array(tallies)[:, :, np.flatnonzero(is_own)[: rates.features(counts)]] / _PATHS
