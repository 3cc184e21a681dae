"""Simulate whole histories, from hazards that a user writes down or from a model's draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_count, choice, generator
from bayesms.data.cohort import STAY_COLUMNS
from bayesms.data.files import as_frame
from bayesms.data.formulas.design import profiles
from bayesms.data.graph import all_numbers, transition_names
from bayesms.data.reading.state_names import check_name, split_transition
from bayesms.data.stay_arrays import is_first
from bayesms.errors import ArgumentError, listing
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Ints
from bayesms.numerics.paths import Paths, Starts, draw_paths
from bayesms.predict.keywords import Covariates, suggests_keywords, transition_number
from bayesms.predict.population import Population
from bayesms.predict.profiles import Profiles
from bayesms.predict.quantities.question import warn_beyond_data
from bayesms.predict.rates import Rates
from bayesms.predict.scenarios import what_if
from bayesms.predict.standardisation import profile_table, require_trajectories
from bayesms.predict.strata_follow_up import warn_beyond_strata
from bayesms.predict.trajectory import Trajectory, instances
from bayesms.predict.true_states import first_states
from bayesms.simulation.study_design import Study, SubjectStates, SubjectTimes, subject_rows
from bayesms.simulation.written_hazards import hazard_pieces, path_hazards, relative_risks
from bayesms.specify.specification import Specification


@suggests_keywords
def simulate(
    hazards: Mapping[str, Any],
    n: int | None = None,
    *,
    covariates: Covariates | None = None,
    hazard_ratios: Mapping[str, Any] | None = None,
    clock: str | Mapping[str, str] = "forward",
    initial: SubjectStates | None = None,
    entry: SubjectTimes = 0.0,
    censoring: SubjectTimes = np.inf,
    spent: SubjectTimes = 0.0,
    resolution: float | None = None,
    seed: int | None = None,
) -> EventHistory:
    """Simulate a study from hazards that you write down.

    Event times come from inverting the cumulative hazard, without time steps.

    Parameters
    ----------
    hazards
        For each transition, such as "well->ill": a rate; rates by the time from which they hold,
        as in ``{0: 0.1, 7: 0.3}``; or a function of time, whose integral is followed to 1e-6.
        "well->well" is an event that recurs.
    n
        The number of subjects, by default one for each row of `covariates`. For another number,
        rows are drawn with replacement.
    covariates
        A table, or a dict that holds for everyone.
    hazard_ratios
        By transition, a dict of ratios per unit or by level, as in
        ``{"age": 1.02, "sex": {"M": 1.5}}``, or a function from the table to a ratio per row.
    clock
        "forward" or "reset", or a dict of these by transition. A reset hazard is a function of
        the time since entering the state.
    initial
        The state at entry: one for all, shares by state, or one per subject. By default the
        state that the first of `hazards` leaves.
    entry, censoring, spent
        When follow-up begins and ends, and the time already spent in the state at entry. Each is
        a number, one per subject, or a SciPy distribution such as ``scipy.stats.uniform(2, 3)``.
        A Series, here or as `initial`, is matched to the rows of `covariates` by its index.
    resolution
        Record events at the end of their step, such as 1 for whole days. Entry is rounded down
        and censoring up before simulating. Events of one day keep their order.
    seed
        The same seed gives the same study.

    Examples
    --------
    >>> hazards = {"well->ill": 0.1, "well->dead": 0.05, "ill->dead": {0: 0.2, 5: 0.4}}
    >>> simulate(hazards, 500, censoring=10, seed=1).n_subjects
    500
    """
    states, by_edge = _graph(hazards)
    edges, rng = sorted(by_edge), generator(seed)
    names = transition_names(states, edges)
    covariates = as_frame(covariates)
    if n is None and not isinstance(covariates, pd.DataFrame):
        raise ArgumentError("Give the number of subjects, n=, or a table of covariates=.")
    table = profiles({} if covariates is None else covariates)
    _check_written_covariates(table)
    given: dict[str, Any] = {"entry": entry, "censoring": censoring, "spent": spent}
    given["initial"] = states[next(iter(by_edge))[0]] if initial is None else initial
    given["resolution"] = resolution
    study = Study((states, edges), table, subject_rows(n, len(table), rng), given, rng)
    reset, starts = _resets(names, clock), study.starts
    pieces = [
        hazard_pieces(name, by_edge[edge], (starts.end - starts.began * own).max())
        for name, edge, own in zip(names, edges, reset, strict=True)
    ]
    risk = relative_risks(names, hazard_ratios, table)
    paths = draw_paths(path_hazards(edges, pieces, reset, risk), starts, rng)
    return study.history(paths, ["Simulated from given hazards."])


def simulate_from_draws(posterior: Posterior, given: dict[str, Any]) -> EventHistory:
    """`given` holds the arguments of `Fit.simulate`."""
    spec, data, rng = posterior.spec, posterior.spec.likelihood.events, generator(given["seed"])
    table, rows, defaults = _subjects(spec, given, rng)
    defaults |= _hidden_first_states(posterior, given, rows, rng)
    given |= {name: value for name, value in defaults.items() if given[name] is None}
    if isinstance(given["resolution"], str) and given["resolution"] == "auto":
        given["resolution"] = spec.likelihood.resolution
    own = data if given["covariates"] is None else None
    study = Study((data.states, data.edges), table, rows, given, rng, own)
    coded = Profiles.of(spec, table).take(rows).with_drawn_effects(rng)
    coded.require_known(study.starts.entry.min(), "entry")
    first = study.starts.entry.min()
    rates = what_if(Rates.of(posterior), data, given["scale"], given["remove"], first)
    count = len(rates) if given["draws"] is None else checked_count(given["draws"], "draws")
    chosen = rng.permutation(len(rates))[: min(count, len(rows))]
    notes = [_origin(posterior, chosen)]
    if study.resolution and spec.likelihood.recording.rounding in ("down", "nearest"):
        notes.append(
            'Unlike the study\'s times, these are rounded up: fit them with rounding="up".'
        )
    paths = _paths_by_draw(rates, chosen, coded, study.starts, rng)
    history = study.history(paths, notes, data.unit)
    slack = study.resolution or 0.0  # rounding alone is no extrapolation
    warn_beyond_data(rates, history.start + slack, history.end - slack)
    span = history.start + slack, history.end - slack
    warn_beyond_strata(spec, table, {}, span, averaged=len(table) > 1)
    return history


def _subjects(
    spec: Specification, given: Mapping[str, Any], rng: np.random.Generator
) -> tuple[pd.DataFrame, Ints, dict[str, Any]]:
    """The profiles, each subject's row among them, and the defaults of their follow-up."""
    population = Population(spec)
    data = spec.likelihood.events
    defaults: dict[str, Any] = {"censoring": data.end, "entry": data.start, "spent": 0.0}
    if given["covariates"] is not None:
        table = profile_table(spec, given["covariates"])
        if given["initial"] is None:
            stays, seen = population.stays, population.initial(data.start)
            weights = population.weights[stays.subject[seen]]
            shares = np.bincount(stays.source[seen], weights, len(data.states)) / weights.sum()
            defaults["initial"] = dict(zip(data.states, shares, strict=True))
        return table, subject_rows(given["n"], len(table), rng), defaults
    require_trajectories(spec, {})
    first, stays = np.flatnonzero(is_first(data.arrays.subject)), data.arrays
    rows, table = subject_rows(given["n"], len(first), rng), data.stays.iloc[first]
    if given["n"] is not None and (column := spec.likelihood.weight_column):
        # These are a sample of the population that the study stands for.
        rows = rng.choice(len(first), len(rows), p=population.weights / population.weights.sum())
        table = table.assign(**{column: 1.0})
    own = first[rows]
    defaults |= {"initial": np.array(data.states)[stays.source[own]], "entry": stays.entry[own]}
    if given["entry"] is None and given["initial"] is None:
        defaults["spent"] = np.nan_to_num(stays.entry - stays.began)[own]
    return table, rows, defaults


def _hidden_first_states(
    posterior: Posterior, given: Mapping[str, Any], rows: Ints, rng: np.random.Generator
) -> dict[str, Any]:
    """Where a first visit leaves the true state open, it is drawn given the subject's records."""
    if given["initial"] is not None or (chances := first_states(posterior)) is None:
        return {}
    states = posterior.spec.data.states
    if given["covariates"] is not None:
        return {"initial": dict(zip(states, chances.mean(axis=0), strict=True))}
    return {"initial": np.array(states)[rng.multinomial(1, chances[rows]).argmax(axis=1)]}


def _paths_by_draw(
    rates: Rates, chosen: Ints, coded: Profiles, starts: Starts, rng: np.random.Generator
) -> Paths:
    """Deal the subjects out to the chosen draws in turn."""
    everyone, parts = np.arange(len(coded)), []
    for turn, draw in enumerate(chosen):
        own = slice(turn, None, len(chosen))
        some = Starts._make([np.arange(len(everyone[own])), *(part[own] for part in starts[1:])])
        paths = draw_paths(rates.path_hazards(draw, coded.take(own)), some, rng)
        parts.append(paths._replace(path=everyone[own][paths.path]))
    if len(parts) == 1:
        return parts[0]
    columns = [np.concatenate(column) for column in zip(*(p[:-1] for p in parts), strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Paths._make([*(column[order] for column in columns), sum(p.unfinished for p in parts)])


def _origin(posterior: Posterior, chosen: Ints) -> str:
    kind = "prior" if posterior.is_prior else "posterior"
    if len(chosen) > 1:
        return f"Simulated from {len(chosen):,} draws of the {kind}."
    chain, draw = divmod(int(chosen[0]), posterior.shape[1])
    return f"Simulated from one draw of the {kind} (chain {chain}, draw {draw})."


def _graph(hazards: Any) -> tuple[list[str], dict[tuple[int, int], Any]]:
    """The states, by number or else as met with the absorbing ones last, and each edge's hazard."""
    if not isinstance(hazards, Mapping) or not hazards:
        raise ArgumentError('hazards= is a dict by transition, such as {"alive->dead": 0.1}.')
    pairs = [split_transition(name) for name in hazards]
    if len(set(pairs)) < len(pairs):
        raise ArgumentError("Name each transition once.")
    states = [check_name(s) for s in dict.fromkeys(pair[end] for end in (0, 1) for pair in pairs)]
    if all_numbers(states):
        states.sort(key=float)
    edges = [(states.index(a), states.index(b)) for a, b in pairs]
    return states, dict(zip(edges, hazards.values(), strict=True))


def _check_written_covariates(table: pd.DataFrame) -> None:
    if taken := [name for name in STAY_COLUMNS if name in table]:
        raise ArgumentError(
            f"covariates= has {listing(taken)}, which a history keeps for its own columns. Rename "
            "or drop it; times of entry go in entry=."
        )
    if instances(table, Trajectory, table.columns):
        raise ArgumentError(
            "A Trajectory needs a model's simulate. Here, write the change into the hazard."
        )


def _resets(transitions: tuple[str, ...], clock: Any) -> list[bool]:
    given = dict(clock) if isinstance(clock, Mapping) else {"*": clock}
    clocks = [given.pop("*", "forward")] * len(transitions)
    for name, own in given.items():
        clocks[transition_number(transitions, name, "clock")] = own
    return [choice(own, ("forward", "reset"), "clock") == "reset" for own in clocks]
