"""Turn the arguments of `Model` into a `Specification`: coding, cuts and centres."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.design import Design, check_identifiable, level_label, per_transition
from bayesms.data.formula import parse
from bayesms.errors import ModelError, counted, listing, suggest
from bayesms.hazards import arguments
from bayesms.hazards.caveats import resolution_note, rounding_doubts, unsupported_parts
from bayesms.hazards.cut_choice import Study, with_cuts
from bayesms.hazards.observed import Observed, Rows, rows_at_risk
from bayesms.hazards.resolution import choose_resolution
from bayesms.hazards.rounding import checked_rounding, grid_shift
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import ENTRY_TIME, Hazard
from bayesms.hazards.variables import baseline_families, define_variables
from bayesms.numerics.arrays import Floats


def specify(
    data: EventHistory,
    options: Mapping[str, Any],
    growth: float = 1.0,
    cuts_of: Mapping[str, Mapping[str, Any]] | None = None,
) -> tuple[Specification, list[str]]:
    """The specification for the keyword arguments of `Model`, and caveats that merit a warning.

    The default cuts are as many as a study of `growth` times the size needs. `cuts_of` holds,
    by transition, fields of `Hazard` with cuts that a refit must keep.
    """
    if not isinstance(data, EventHistory):
        raise ModelError(
            f"A model takes an EventHistory, not {type(data).__name__}. "
            "Read the table with EventHistory.from_stays first."
        )
    if not data.transitions:
        raise ModelError("The data have no transitions. Declare them with transitions=.")
    given = {name: value for name, value in options.items() if value is not None}
    formulas = list(per_transition(given.get("formula"), data.transitions, "The formula").values())
    effects = arguments.random_effect_sets(given.get("random_effects"), data.transitions)
    observed = Observed.of(data, _named_columns(data, formulas, effects), None)
    rounded_up = given.get("rounding", "up") == "up"
    resolution = choose_resolution(options.get("resolution", "auto"), observed.recorded, rounded_up)
    rounding = checked_rounding(given.get("rounding"), resolution)
    observed = observed.on_grid(resolution, rounding)

    hazards = _coded_hazards(data, observed, formulas, effects, given)
    varying = arguments.varying_terms(given.get("time_varying"), hazards)
    uncut = [
        replace(hazard, clock="forward") if hazard.clock == "both" else hazard for hazard in hazards
    ]
    rows = [rows_at_risk(hazard, observed) for hazard in uncut]
    linked = [
        uses
        for kind in ("shared", "pooled")
        for uses in arguments.linked_terms(given.get(kind), hazards, kind)
    ]
    caveats = unsupported_parts(hazards, rows, observed, linked)
    caveats += rounding_doubts(data, observed, resolution, "rounding" in given)
    hazards = _centred(hazards, rows, observed)
    study = Study(observed, rows, resolution, grid_shift(resolution, rounding), growth)
    hazards = with_cuts(hazards, study, {k for k, _ in varying}, given)
    hazards = [replace(hazard, **(cuts_of or {}).get(hazard.name, {})) for hazard in hazards]
    del rows, study  # as large as the data
    variables = define_variables(hazards, observed, varying, effects, given)

    notes = (*resolution_note(data, observed, resolution, rounding), *caveats)
    kept = arguments.decode(arguments.encode(dict(options)))  # a copy, as a saved fit has it
    spec = Specification(data, tuple(hazards), variables, resolution, kept, notes, rounding)
    vars(spec)["observed"] = observed  # fills the cached property, with its coded terms
    return spec, caveats


def _variables(text: str | None) -> list[str]:
    factors = () if text is None else parse(text)[1].values()
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def _named_columns(
    data: EventHistory, formulas: Sequence[Any], effects: Sequence[tuple[str, list[int]]]
) -> list[str]:
    covariates = [name for text in formulas for name in _variables(text)]
    groupings = [column for column, _ in effects]
    for name in (*covariates, *(column for column in groupings if column != "id")):
        if name not in data.covariates:
            hint = "For the time of entering a state use entry_time=. " * name.startswith("entry")
            raise ModelError(
                f'The model names "{name}", which is not a covariate of the data. '
                f"{hint}{suggest(name, data.covariates)}"
            )
    for name in set(covariates) & set(groupings):
        raise ModelError(f'"{name}" is both in a formula and a random effect. Keep one of the two.')
    return list(dict.fromkeys([*covariates, *groupings]))


def _coded_hazards(
    data: EventHistory,
    observed: Observed,
    formulas: Sequence[str | None],
    effects: Sequence[tuple[str, list[int]]],
    given: Mapping[str, Any],
) -> list[Hazard]:
    names = data.transitions
    clocks = ("forward", "reset", "both")
    clock = arguments.choice_per_transition(given.get("clock"), names, "clock", clocks)
    reference = arguments.references(given.get("proportional"), names)
    timed = given.get("entry_time")
    with_entry = [] if timed is None else arguments.named_transitions(timed, names, "entry_time")
    designs = {text: _design(text, formulas, data, observed) for text in dict.fromkeys(formulas)}
    levels = {column: _group_levels(column, observed.frame[column]) for column, _ in effects}
    hazards = []
    for k, (name, (source, target)) in enumerate(zip(names, data.edges, strict=True)):
        groups = {column: levels[column] for column, members in effects if k in members}
        design = designs[formulas[k]]
        hazard = Hazard(name, source, target, clock[k], design, k in with_entry, reference[k])
        if len(set(hazard.terms)) < len(hazard.terms):
            raise ModelError(
                f"{name} has two terms of one name: {listing(hazard.terms)}. Rename one."
            )
        hazards.append(replace(hazard, groups=groups))
    return hazards


def _design(
    text: str | None, formulas: Sequence[str | None], data: EventHistory, observed: Observed
) -> Design:
    """One coding for all transitions with this formula, so that their terms mean the same.

    Anyone may reach a state, so levels and spline bounds come from all stays. Only a covariate
    that changes within subjects, or is missing elsewhere, is coded from the stays at risk.
    """
    users = [k for k, other in enumerate(formulas) if other == text]
    at_risk = np.isin(observed.stays.source, [data.edges[k][0] for k in users])
    columns = _variables(text)
    everywhere = not observed.changing(columns) and observed.frame[columns].notna().all(axis=None)
    frame = observed.frame if everywhere or not at_risk.any() else observed.frame[at_risk]
    design = Design.learn(text, frame)
    where = listing((data.transitions[k] for k in users), quote=False)
    check_identifiable(design.matrix(frame), design.terms, where)
    return design


def _group_levels(column: str, values: pd.Series) -> list[str]:
    if values.isna().any():
        raise ModelError(
            f'The random effect\'s column "{column}" is missing in '
            f"{counted(int(values.isna().sum()), 'stay')}. Fill it in, or drop those subjects."
        )
    return list(dict.fromkeys(map(level_label, pd.factorize(values, sort=True)[1])))


def _centred(hazards: Sequence[Hazard], rows: Sequence[Rows], observed: Observed) -> list[Hazard]:
    """Centre terms at their mean over the events: the baseline is then nearly free of them."""
    result = list(hazards)
    for family in baseline_families(hazards):
        # A proportional baseline compares transitions at the same covariates: one centre.
        columns: dict[str, list[tuple[Floats, Any]]] = {}
        for k in family:
            values = [*rows[k].matrix.T, rows[k].offset]
            for name, column in zip((*hazards[k].terms, ""), values, strict=True):
                columns.setdefault(name, []).append((column, rows[k].event))
        for k in family:
            hazard = hazards[k]
            centre = np.array([_centre(columns[name]) for name in (*hazard.terms, "")])
            if hazard.reference is not None:
                centre[-2] = 0.0
            result[k] = replace(hazard, centre=centre, spread=_spreads(hazard, rows[k], observed))
    return result


def _centre(columns: Sequence[tuple[Floats, Any]]) -> float:
    at_events = np.concatenate([values[event] for values, event in columns])
    everywhere = np.concatenate([values for values, _ in columns])
    return float(next((v.mean() for v in (at_events, everywhere) if len(v)), 0.0))


def _spreads(hazard: Hazard, rows: Rows, observed: Observed) -> Floats:
    """The sd of a continuous term, and the step of one with two values."""
    spreads = np.ones(len(hazard.terms))
    for j, term in enumerate(hazard.terms):
        values = rows.matrix[:, j]
        if j < len(hazard.design.terms) and (len(values) == 0 or np.ptp(values) == 0):
            known = observed.frame.dropna(subset=list(hazard.design.variables))
            values = hazard.design.matrix(known)[:, j]
        if len(values) and np.ptp(values) > 0:
            two_values = np.isin(values, (values.min(), values.max())).all()
            spreads[j] = np.ptp(values) if two_values else values.std(ddof=1)
        elif term == ENTRY_TIME:
            raise ModelError(
                f"Everyone at risk of {hazard.name} entered its state at the same time, so "
                "entry_time= has no effect to estimate there. Name the later transitions only."
            )
    return spreads
