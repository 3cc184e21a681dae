"""A fit beside its classical counterparts: Cox, Aalen-Johansen and the landmark estimate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesms import classical
from bayesms.checks.against_classical.maximum_likelihood import likelihood_estimates
from bayesms.checks.statistics.follow_up import (
    has_fixed_covariates,
    incomplete_columns,
    possible_rows,
    typical_times,
    within_follow_up,
)
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_times
from bayesms.errors import ModelError, held_warnings
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import piece_at
from bayesms.numerics.memo import remembered
from bayesms.predict.over_imputations import over_imputations
from bayesms.predict.quantities.question import Question
from bayesms.predict.quantities.state_occupancy import transition_probabilities
from bayesms.progress import shown_if_slow
from bayesms.specify.specification import Specification

_PARTS = ("", "_lower", "_upper")
_FREE_BENDS = 3  # of a smooth, by which Cox adjusts the other terms without a penalty
_Cell = tuple[int, int]  # a transition, and one of its terms
_Estimates = tuple[dict[_Cell, Any], dict[int, str]]  # and why a transition has none


@shown_if_slow("Comparing with classical estimates")
def compare_classical(
    posterior: Posterior, times: Any, start: float | None, prob: float
) -> dict[str, pd.DataFrame]:
    if not posterior.spec.likelihood.has_times:
        if times is not None or start is not None:
            raise ModelError(
                "times= and start= are for Aalen-Johansen, which needs the times of the "
                "transitions. For visits, leave them out, or use classical.panel_markov."
            )
        return {"hazard_ratios": hazard_ratio_table(posterior, prob)}
    table = _probabilities(posterior, times, start, prob)
    return {"hazard_ratios": hazard_ratio_table(posterior, prob), "transition_probabilities": table}


def reference_name(spec: Specification) -> str:
    return "Maximum likelihood" if spec.likelihood.is_indirect else "Cox"


def reference_estimates(posterior: Posterior, prob: float) -> dict[_Cell, Any]:
    """The classical hazard ratios that suit the way in which the study was observed."""
    spec = posterior.spec
    if not spec.likelihood.is_indirect:
        return cox_estimates(spec, prob)[0]
    if not (posterior.is_pooled and spec.imputations):
        return likelihood_estimates(posterior, prob)
    each = map(posterior.given, range(spec.imputations.count))
    return _pooled([(likelihood_estimates(own, prob), {}) for own in each], prob)[0]


def hazard_ratio_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    spec = posterior.spec
    estimates = _pooled_cox if posterior.is_pooled else cox_estimates
    if not spec.likelihood.is_indirect:
        return _beside(posterior, prob, "cox", *estimates(spec, prob))
    table = _beside(posterior, prob, "likelihood", reference_estimates(posterior, prob), {})
    if not spec.likelihood.has_times:
        return table
    cox = _beside(posterior, prob, "cox", *estimates(spec, prob)).filter(like="cox")
    note = (table.pop("note") + " Steps this coarse bias Cox's ratio.").str.strip()
    return table.join(cox).assign(note=note)


def _beside(
    posterior: Posterior, prob: float, method: str, cox: dict[_Cell, Any], refusals: dict[int, str]
) -> pd.DataFrame:
    spec, rows = posterior.spec, {}
    pooling = "The classical estimates are pooled over the imputations." * posterior.is_pooled
    for k, hazard in enumerate(spec.hazards):
        if not hazard.terms:
            continue
        by_period = posterior.transition_slots(k)[:, hazard.coefficient_slots]
        draws = log_ratio_draws(posterior, k)
        for j, logs in ((j, draws[:, j]) for j in hazard.unpenalised):
            limits = np.quantile(logs, [0.5, (1 - prob) / 2, (1 + prob) / 2])
            coef, se, lower, upper = cox.get((k, j), [np.nan] * 4)
            varies = bool(np.ptp(by_period[:, :, j], axis=1).any())
            average = "The effect changes with time: this is its average over the events. " * varies
            beyond = beyond_cox(spec, [k]) if method == "cox" else []
            lacks = (f"The Cox model has no {part}." for part in beyond)
            note = refusals.get(k) or (average + " ".join([*lacks, pooling])).strip()
            with np.errstate(over="ignore"):
                ratios = [*np.exp(limits), np.exp(coef), lower, upper]
            rows[hazard.name, hazard.terms[j]] = [*ratios, (limits[0] - coef) / se, note]
    columns = [f"{name}{part}" for name in ("posterior", method) for part in _PARTS]
    index = pd.MultiIndex.from_tuples(list(rows), names=["transition", "term"])
    return pd.DataFrame(list(rows.values()), index, [*columns, "gap_in_se", "note"])


def log_ratio_draws(posterior: Posterior, k: int) -> Floats:
    """(draw, term). An effect that changes with time is averaged over the events."""
    hazard, rows = posterior.spec.hazards[k], posterior.spec.rows(k)
    periods = piece_at(hazard.effect_cuts, rows.exit[rows.event])
    weights = np.bincount(periods, minlength=len(hazard.effect_cuts) + 1) + 1e-9
    return (weights / weights.sum()) @ posterior.transition_slots(k)[:, hazard.coefficient_slots]


def beyond_cox(spec: Specification, transitions: Sequence[int]) -> list[str]:
    """The parts of these transitions' hazards that the Cox model beside them does not have."""
    blocks = (*spec.model.with_role("groups"), *spec.model.with_role("coefficient", "smooth"))
    parts = [block.beyond_cox for block in blocks if block.transitions[0] in transitions]
    parts += ["second clock" for k in transitions if spec.hazards[k].clock == "both"]
    return list(dict.fromkeys(filter(None, parts)))


def is_of_excess(spec: Specification, part: Sequence[int]) -> bool:
    """Whether these linked transitions have hazard ratios that Cox regression does not estimate."""
    return any(spec.hazards[k].background for k in part)


def cox_estimates(spec: Specification, prob: float) -> tuple[dict[_Cell, Any], dict[int, str]]:
    """Cox's estimates by cell, and for each transition without any, the reason."""
    return remembered(("cox", spec, prob), lambda: _cox_estimates(spec, prob))


def _cox_estimates(spec: Specification, prob: float) -> tuple[dict[_Cell, Any], dict[int, str]]:
    shared = spec.options.linked("shared", spec.hazards)
    column = {
        (k, j): f"x{k}_{j}"
        for k, hazard in enumerate(spec.hazards)
        for j in range(len(hazard.terms) - (hazard.reference is not None))
        if hazard.design.bends.get(j, 0) <= _FREE_BENDS
    }
    column |= {use: column[uses[0]] for uses in shared for use in uses if use in column}
    coded, names = _coded_history(spec, column), spec.data.transitions
    estimates, refusals = {}, dict[int, str]()
    for part in spec.model.independent_parts():
        if not any(spec.hazards[k].terms for k in part):
            continue
        if is_of_excess(spec, part):
            refusals |= dict.fromkeys(part, "Cox regression has no ratios of an excess hazard.")
            continue
        try:
            table = _cox_table(spec, coded, column, part, prob)
        except ModelError:
            reason = "Cox regression has no estimate: events, or contrasts among them, are lacking."
            refusals |= dict.fromkeys(part, reason)
            continue
        for k in part:
            for j in spec.hazards[k].unpenalised:
                row = table.loc[(names[k], column.get((k, j), spec.hazards[k].terms[j]))]
                estimates[k, j] = row[["coef", "se", "lower", "upper"]].tolist()
    return estimates, refusals


def _pooled_cox(spec: Specification, prob: float) -> tuple[dict[_Cell, Any], dict[int, str]]:
    count = spec.imputations.count if spec.imputations else 1
    return _pooled([cox_estimates(spec.given(n), prob) for n in range(count)], prob)


def _pooled(fits: list[_Estimates], prob: float) -> _Estimates:
    """By Rubin's rules."""
    count, estimates = len(fits), {}
    refusals = {k: reason for _, own in fits for k, reason in own.items()}
    for cell in (cell for cell in fits[0][0] if cell[0] not in refusals):
        coef, se = np.transpose([own[cell][:2] for own, _ in fits])
        with np.errstate(all="ignore"):
            between = (1 + 1 / count) * coef.var(ddof=1)
            total = np.mean(se**2) + between
            df = min((count - 1) * (total / between) ** 2, 1e9)
            margin = special.stdtrit(df, (1 + prob) / 2) * np.sqrt(total) * np.array([-1, 1])
            estimates[cell] = [coef.mean(), np.sqrt(total), *np.exp(coef.mean() + margin)]
    return estimates, refusals


def _coded_history(spec: Specification, column: dict[_Cell, str]) -> EventHistory:
    """The recorded times with the fit's own terms, so that a spline or a level means the same."""
    stays, data = spec.observed.recorded, spec.data
    values = {name: np.zeros(len(stays)) for name in column.values()}
    values["weight"] = spec.observed.weights[stays.subject]
    # A ratio of baselines holds at their common centre, so theirs is written last.
    tied = {name for h in spec.hazards if h.reference for name in (h.name, h.reference)}
    for k, hazard in sorted(enumerate(spec.hazards), key=lambda item: item[1].name in tied):
        rows = np.flatnonzero(stays.source == hazard.source)
        matrix, offset = hazard.code(spec.observed.frame.iloc[rows], stays.began[rows])
        values[f"offset{k}"] = np.bincount(rows, offset, len(stays)).astype(float)
        if hazard.strata:
            stratum = hazard.strata.numbers(spec.observed.frame.iloc[rows])
            own = values.setdefault(_stratum(spec, k), np.zeros(len(stays)))
            own[rows] = stratum
        for j in (j for j in range(len(hazard.terms)) if (k, j) in column):
            values[column[k, j]][rows] = matrix[:, j]
    return EventHistory._from_arrays(stays, pd.DataFrame(values), data.states, data.edges)


def _stratum(spec: Specification, k: int) -> str:
    """Proportional baselines have their strata in one column."""
    return f"stratum {spec.hazards[k].reference or spec.hazards[k].name}"


def _cox_table(
    spec: Specification, coded: EventHistory, column: dict[_Cell, str], part: list[int], prob: float
) -> pd.DataFrame:
    names, users = spec.data.transitions, dict[str, list[str]]()
    formulas: dict[str, str | None] = {"*": None}
    for k in part:
        terms = [name for (owner, _), name in column.items() if owner == k]
        for name in terms:
            users.setdefault(name, []).append(names[k])
        formulas[names[k]] = " + ".join([*terms, f"offset(offset{k})"])
    families = [
        [names[k], *(h.name for h in spec.hazards if h.reference == names[k])] for k in part
    ]
    # The table shows an estimate that runs off as 0 or infinity, under the user's own names.
    with held_warnings():
        return classical.cox(
            coded,
            formulas,
            strata={names[k]: _stratum(spec, k) for k in part if spec.hazards[k].strata},
            shared={name: where for name, where in users.items() if len(where) > 1},
            proportional=[family for family in families if len(family) > 1] or None,
            clock={h.name: "reset" if h.clock == "reset" else "forward" for h in spec.hazards},
            weights="weight" if spec.likelihood.weighting else None,
            prob=prob,
        ).table


def _probabilities(
    posterior: Posterior, times: Any, start: float | None, prob: float
) -> pd.DataFrame:
    spec, data = posterior.spec, posterior.spec.observed.data
    if times is None:
        # Any estimate checks `start`, before it is compared with the event times.
        origin = classical.nelson_aalen(data, [data.end], start).attrs["start"]
        times = typical_times(spec, origin)
    shared = {"start": start, "prob": prob, "weights": spec.likelihood.weight_column}
    estimators: dict[str, Callable[..., xr.Dataset]] = {
        "aalen_johansen": classical.aalen_johansen,
        "landmark": classical.non_markov,
    }
    estimates = {
        name: within_follow_up(partial(estimator, data, **shared), data, checked_times(times))
        for name, estimator in estimators.items()
    }
    markov = estimates["aalen_johansen"]
    columns = dict.fromkeys((f"posterior{part}" for part in _PARTS), np.nan * markov["estimate"])
    if has_fixed_covariates(spec):
        draws = over_imputations(
            posterior,
            {},
            lambda own, **_: transition_probabilities(Question(own, start, {}), times, None),
        )
        limits = draws.quantile([(1 - prob) / 2, (1 + prob) / 2], ("chain", "draw"))
        parts = draws.mean(("chain", "draw")), *(limits.isel(quantile=i, drop=True) for i in (0, 1))
        columns = dict(zip(columns, parts, strict=True))
    for name, estimate in estimates.items():
        for part, source in zip(_PARTS, ("estimate", "lower", "upper"), strict=True):
            columns[name + part] = estimate[source]
    table = xr.Dataset(columns).to_dataframe(["from_state", "to_state", "time"])[list(columns)]
    table["note"] = _caveat(spec)
    table.attrs["start"] = markov.attrs["start"]
    return possible_rows(table, data)


def _caveat(spec: Specification) -> str:
    if incomplete_columns(spec):
        return "A covariate exists only in some states, so the fit predicts only for given values."
    if spec.likelihood.changing_columns:
        return "A covariate changes over time, so the fit predicts only for given values of it."
    if not spec.model.is_markov:
        return "The posterior is for those who have just entered the state at the start."
    return ""
