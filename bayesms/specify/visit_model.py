"""A model of visits: that of their rough history, with cuts and smoothing that suit visits.

Sparse visits get fewer pieces and a smoother walk than exact times do. As they become dense, both
go over into the defaults for exact times, and so does the posterior.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from bayesms.data import EventHistory, VisitHistory
from bayesms.data.visits.recording_errors import RecordingErrors, require_explained
from bayesms.errors import ModelError, listing
from bayesms.likelihood.rounding import Recording
from bayesms.likelihood.visits import Visits
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import exposure_by_piece
from bayesms.process.hazard_model import HazardModel
from bayesms.process.options import ModelOptions
from bayesms.process.priors import ErrorRate, LogOddsBlock, PriorBlock, RandomWalk, Sensitivity
from bayesms.process.priors.walk import progress
from bayesms.specify.cuts import check_count, default_effect_pieces, default_pieces
from bayesms.specify.specification import Specification

Specified = tuple[Specification, list[str]]

_PIECES_FOR_1000_MOVES, _MOST_PIECES = 12, 24
_CANDIDATES = 400
# Of a log hazard over all of follow-up, beyond its trends and at scale 1. Sparse visits cannot
# show the sudden changes for which exact times allow.
_WALK_VARIANCE = 4.0
_DEFAULT_ERROR = ErrorRate(0.01, 0.4)
_FIRST_STATE_SD = 1.5


def specify_visits(
    visits: VisitHistory,
    options: ModelOptions,
    of_events: Callable[[EventHistory, ModelOptions], Specified],
) -> Specified:
    for option in Visits.unserved(options, "misclassification", "initial"):
        why = ", which do not show when a state was entered" * (option in ("clock=", "entry_time="))
        raise ModelError(f"{option} cannot be used with states seen at visits{why}. Leave it out.")
    errors = RecordingErrors.of(visits, options.misclassification, options.initial)
    panel = errors.panel(visits)
    require_explained(visits, panel)
    rough = replace(options, resolution=None, misclassification=None, initial=None)
    likelihood = Visits(visits, (), Recording(), errors)  # type: ignore[arg-type]
    if (sharpness := likelihood.sharpness) < 1:
        rough = _with_common_cuts(visits, rough, sharpness)
    spec, caveats = of_events(likelihood.rough_history(), rough)
    for column in {column for hazard in spec.hazards for column in hazard.groups}:
        if visits.frame[column].nunique() == visits.n_subjects:
            raise ModelError(
                f'random_effects= by subject ("{column}") cannot be used with states seen at '
                "visits, which say too little about each subject's rates. Groups of subjects can."
            )
    blocks = [_smoother(block, sharpness) for block in spec.model.blocks]
    model = HazardModel(spec.hazards, (*blocks, *_error_blocks(visits, errors, options)))
    likelihood = replace(likelihood, columns=model.columns)
    vars(likelihood).update(observed=spec.observed, panel=panel)  # fills the cached properties
    likelihood.function(model)  # refuses gaps in the covariates now, and not when sampling
    kept = ModelOptions.from_record(options.to_record())
    return Specification(model, likelihood, kept, (*likelihood.notes(model), *spec.notes)), caveats


def _with_common_cuts(
    visits: VisitHistory, options: ModelOptions, sharpness: float
) -> ModelOptions:
    """Each cut of any transition splits the intervals, so all transitions take the same ones."""
    moves = int(np.sum(visits.intervals.source != visits.intervals.target))
    few = round(min(_PIECES_FOR_1000_MOVES * (moves / 1000) ** 0.25, _MOST_PIECES))
    limits = {"cuts": (few, default_pieces(moves))}
    limits["effect_cuts"] = max(few // 3, 2), default_effect_pieces(moves)
    changes: dict[str, Any] = {}
    for option, (sparse, exact) in limits.items():
        pieces = round(_between(sparse, exact, sharpness))
        given, made = options.each(option, visits.transitions), dict[int, Floats]()
        for name, stated in given.items():
            if stated is None or (isinstance(stated, Integral) and not isinstance(stated, bool)):
                count = max(pieces, 1) if stated is None else int(stated)
                check_count(count, f"{option}= for {name}")
                given[name] = made[count] = made[count] if count in made else _cuts(visits, count)
        changes[option] = given
    stated = options.each("cuts", visits.transitions)
    for name, leader in zip(
        visits.transitions, options.references(visits.transitions), strict=True
    ):
        if leader and stated[name] is None:
            changes["cuts"][name] = None
    if options.time_varying is None:
        del changes["effect_cuts"]
    return options.changed(changes)


def _cuts(visits: VisitHistory, pieces: int) -> Floats:
    """Equal steps of progress, at times of visits. A move is spread over its interval."""
    own = visits.intervals
    times = np.quantile(own.exit, np.linspace(0, 1, _CANDIDATES), method="nearest")
    times = np.unique(times[times < own.exit.max()])
    moved = own.source != own.target
    if len(times) == 0 or not moved.any():
        return np.empty(0)
    entry, leave = (ends[moved][:: moved.sum() // 5000 + 1] for ends in (own.entry, own.exit))
    shares = np.clip((times[:, None] - entry) / (leave - entry), 0, 1).mean(axis=1)
    person_time = np.cumsum(exposure_by_piece(times, own.entry, own.exit)[0])
    moves = min(int(moved.sum()), 50)  # the ends are stretched less than for exact times
    reached = progress(moves * np.r_[0, shares, 1], moves, np.r_[0, person_time / person_time[-1]])
    reached = (reached[1:-1] - reached[0]) / (reached[-1] - reached[0]) * pieces
    return np.unique(times[np.abs(reached[:, None] - np.arange(1, pieces)).argmin(axis=0)])


def _between(sparse: Any, exact: Any, sharpness: float) -> Any:
    return sparse ** (1 - sharpness) * exact**sharpness


def _smoother(block: PriorBlock, sharpness: float) -> PriorBlock:
    """Pieces are equal steps of progress. The rough times would also show changes that are not."""
    if block.role != "baseline" or not isinstance(block, RandomWalk):
        return block
    even = _WALK_VARIANCE / (block.size - 1)
    return replace(block, step_variance=_between(even, block.step_variance, sharpness))


def _error_blocks(
    visits: VisitHistory, errors: RecordingErrors, options: ModelOptions
) -> Iterator[PriorBlock]:
    def block(name: str, dim: str, labels: Any, first: int, mean: Floats, sd: Floats) -> PriorBlock:
        element = np.arange(len(labels))
        uses = np.column_stack([element, 0 * element + len(visits.edges), first + element])
        layout: dict[str, Any] = {"name": name, "dim": dim, "labels": tuple(labels), "uses": uses}
        return LogOddsBlock(**layout, role="observation", mean=mean, sd=sd, unit=np.ones(len(sd)))

    if errors.pairs:
        labels = errors.labels(visits.states)
        moments = _error_priors(errors, labels, options.misclassification)
        yield block("error_log_odds", "error", labels, 0, *moments)
    if others := errors.first_states[1:]:
        own = visits.intervals
        recorded = visits.allowed[own.source[own.first()]]
        shares = (recorded / recorded.sum(axis=1, keepdims=True)).mean(axis=0) + 0.05
        mean = np.log(shares[list(others)] / shares[errors.first_states[0]])
        names, sd = [visits.states[s] for s in others], np.full(len(others), _FIRST_STATE_SD)
        yield block("first_state_log_odds", "first_state", names, len(errors.pairs), mean, sd)


def _error_priors(errors: RecordingErrors, labels: tuple[str, ...], given: Any) -> Floats:
    """The mean and sd of each error's log odds against the right record."""
    stated = list(given.values()) if isinstance(given, Mapping) else [None] * len(labels)
    true = np.array(errors.pairs)[:, 0]
    for label, state, prior in zip(labels, true, stated, strict=True):
        if not isinstance(prior, ErrorRate | None):
            raise ModelError(
                f'The prior for the error "{label}" is {prior!r}. Use priors.ErrorRate, '
                "priors.Sensitivity or priors.Specificity, with a narrow range if it is known."
            )
        if isinstance(prior, Sensitivity) and np.sum(true == state) > 1:
            raise ModelError(
                f'{prior!r} for "{label}" does not say how the errors of that state are shared '
                "out, as it has several. Give each a priors.ErrorRate."
            )
    mean, sd = np.transpose([(prior or _DEFAULT_ERROR)._moments() for prior in stated])
    chance = 1 / (1 + np.exp(-mean))
    right = 1 - np.bincount(true, chance)[true]
    if (right <= 0).any():
        raise ModelError(
            f"The priors of the errors {listing(np.array(labels)[right <= 0])} add up to "
            "more than 1. Lower them."
        )
    return np.array([np.log(chance / right), sd])
