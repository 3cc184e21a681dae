"""Cohorts made from another: some of its subjects or stays, fewer states, a shorter follow-up."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data import graph
from bayesms.data.cohort import Cohort
from bayesms.data.formulas.levels import find_levels
from bayesms.data.operations.alignment import by_stay
from bayesms.data.reading.layout_keywords import as_list
from bayesms.data.reading.state_names import CENSORED_LABEL, check_name, label
from bayesms.data.stay_arrays import CENSORED, ranges, select, state_beginnings
from bayesms.data.times.ties import tie_up
from bayesms.data.wording import number, quoted, say
from bayesms.errors import DataError, listing, suggest
from bayesms.numerics.arrays import Flags


def take(cohort: Cohort, subjects: Any) -> Cohort:
    """The subjects with these numbers, in this order."""
    subjects, n = np.asarray(subjects), len(cohort.ids)
    valid = subjects.ndim == 1 and subjects.dtype.kind in "iu" and len(subjects)
    if not valid or subjects.min() < 0 or subjects.max() >= n:
        raise DataError(f"take needs subject numbers from 0 to {n - 1}. For a mask, use subset.")
    subjects = subjects.astype(np.int64)
    sizes = np.bincount(cohort.complete.subject)
    rows = ranges((np.cumsum(sizes) - sizes)[subjects], sizes[subjects])
    numbers = np.arange(len(subjects))
    stays = select(cohort.complete, rows, subject=np.repeat(numbers, sizes[subjects]))
    taken = cohort.rearranged(stays, rows, subjects)
    repeats = np.bincount(subjects).max() > 1
    return replace(taken, ids=numbers + 1, numbered=True) if repeats else taken


def subset(cohort: Cohort, where: Any) -> Cohort:
    """The stays that a mask or conditions on covariates select."""
    if isinstance(where, Mapping):
        kept, what = meeting(cohort, where), f"the subset by {listing(where)}"
        unknown = cohort.covariates[list(where)].isna().any(axis=1).to_numpy() & cohort.observed
    else:
        kept, what, unknown = _mask(cohort, where), "the subset", np.zeros(0, dtype=bool)
    result = cohort.keeping(kept | ~cohort.observed, f"No {cohort.complete.noun} is in {what}.")
    rows = f"{cohort.complete.noun}s"
    sizes = (len(result.ids), len(cohort.ids), len(result.arrays), len(cohort.arrays))
    note = "Kept {:,} of {:,} subjects and {:,} of {:,} ".format(*sizes) + f"{rows} in {what}."
    sizes_before = np.bincount(cohort.arrays.subject)
    sizes_after = np.bincount(cohort.arrays.subject, kept[cohort.observed])
    if partly := ((sizes_after > 0) & (sizes_after < sizes_before)).sum():
        note += say(partly, " Only part of the follow-up is kept for {n} subject[|s].")
    if unknown.any():
        note += f" Of the {rows} left out, " + say(
            unknown.sum(), "{n} [has|have] a missing value there."
        )
    return result.noting(note)


def meeting(cohort: Cohort, conditions: Mapping[str, Any], strict: bool = True) -> Flags:
    """The stays that meet all conditions. Unless `strict`, a level need not occur."""
    kept = np.ones(len(cohort.complete), dtype=bool)
    for name in known_covariates(conditions, cohort):
        kept &= _meets(cohort.covariates[name], conditions[name], strict)
    return kept


def _mask(cohort: Cohort, where: Any) -> Flags:
    n_stays, n_subjects = len(cohort.arrays), len(cohort.ids)
    if isinstance(where, pd.Series):
        where = pd.Series(by_stay(where, cohort, "the mask")).infer_objects()
    mask = np.asarray(where)
    if mask.dtype != bool or mask.shape not in ((n_stays,), (n_subjects,)):
        raise DataError(
            'A subset is a dict such as {"sex": "F"}, or True and False for each of the '
            f"{n_stays:,} rows of .stays or each of the {n_subjects:,} subjects."
        )
    if len(mask) == n_subjects:
        return mask[cohort.complete.subject]
    kept = np.zeros(len(cohort.complete), dtype=bool)
    kept[cohort.observed] = mask
    return kept


def known_covariates(wanted: Iterable[str], cohort: Cohort) -> Iterator[str]:
    for name in wanted:
        if name not in (known := cohort.covariates):
            raise DataError(f"There is no covariate {quoted(name)}. {suggest(name, known)}")
        yield name


def _meets(column: pd.Series, condition: Any, strict: bool) -> Flags:
    name = quoted(column.name)
    if isinstance(condition, Mapping):
        bounds = all(k in ("min", "max") and isinstance(v, Real) for k, v in condition.items())
        if not bounds or column.dtype.kind not in "iuf":
            raise DataError(
                f'A range for {name} needs a numeric covariate, and numbers as "min" or "max".'
            )
        low, high = condition.get("min", -np.inf), condition.get("max", np.inf)
        return column.between(low, high).to_numpy()
    codes, found = pd.factorize(column)
    levels, labels, wanted = list(found), [*map(label, found)], as_list(condition)
    positions = find_levels(wanted, levels)
    positions = np.where(positions < 0, find_levels([*map(label, wanted)], labels), positions)
    for value in (value for value, k in zip(wanted, positions, strict=True) if k < 0 and strict):
        hint = suggest(label(value), sorted(labels)[:200])
        raise DataError(f"No stay has {quoted(label(value))} in {name}. {hint}")
    return np.append(np.isin(labels, [labels[k] for k in positions if k >= 0]), False)[codes]


def missing_counts(cohort: Cohort, columns: Iterable[str] | None = None) -> pd.DataFrame:
    """The stays and subjects without a value, for each covariate that has any."""
    counts = {}
    for name in known_covariates(cohort.covariates if columns is None else columns, cohort):
        missing = cohort.covariates[name].isna().to_numpy() & cohort.observed
        if missing.any():
            counts[name] = (missing.sum(), len(np.unique(cohort.complete.subject[missing])))
    index = pd.Index(list(counts), name="covariate")
    return pd.DataFrame(
        list(counts.values()), index, [f"{cohort.complete.noun}s", "subjects"], dtype=np.int64
    )


def drop_missing(cohort: Cohort, columns: Any) -> Cohort:
    """Without the subjects who lack a value in any of their stays."""
    counts = missing_counts(cohort, None if columns is None else as_list(columns))["subjects"]
    if counts.empty:
        return cohort
    missing = cohort.covariates[counts.index].isna().any(axis=1).to_numpy() & cohort.observed
    dropped = np.unique(cohort.complete.subject[missing])
    where = ", ".join(f"{count:,} in {quoted(name)}" for name, count in counts.items())
    result = cohort.keeping(
        ~np.isin(cohort.complete.subject, dropped), f"Every subject has missing values ({where})."
    )
    template = "Dropped {n} subject[|s] with missing values ({where})."
    return result.noting(say(len(dropped), template, where=where))


def censor_at(cohort: Cohort, horizon: Any) -> Cohort:
    """Follow-up that ends at the horizon. An event exactly then is kept."""
    stays, limit = cohort.complete, checked_horizon(cohort, horizon)
    beyond = stays.exit > limit
    events = (beyond & cohort.observed & (stays.target != CENSORED)).sum()
    ends = {"target": np.where(beyond, CENSORED, stays.target), "exit": stays.exit.clip(max=limit)}
    codes = dict(cohort.codes)
    if beyond.any():
        reasons = (codes.get(CENSORED_LABEL), f"still followed at time {number(limit)}")
        codes[CENSORED_LABEL] = ", or ".join(filter(None, reasons))
    result = replace(cohort, complete=select(stays, slice(None), **ends), codes=codes).keeping(
        stays.entry < limit, f"Nobody is followed before the horizon {number(limit)}."
    )
    template = "Ended follow-up at {horizon}, which left out {n} later event[|s]."
    note = say(events, template, horizon=number(limit))
    return result.noting(note + subjects_lost(cohort, result))


def checked_horizon(cohort: Cohort, horizon: Any) -> float:
    if not isinstance(horizon, Real) or not np.isfinite(float(horizon)):
        raise DataError(f"The horizon must be a finite time, not {horizon!r}.")
    limit = np.array([float(horizon)])
    tie_up([limit], fixed=np.concatenate([cohort.complete.entry, cohort.complete.exit]))
    return float(limit[0])


def subjects_lost(before: Cohort, after: Cohort) -> str:
    lost = len(before.ids) - len(after.ids)
    return say(lost, " That removed {n} subject[|s] with no other time.") if lost else ""


def merge_states(cohort: Cohort, groups: Any) -> Cohort:
    """States joined under new names. A move within a group is no longer an event."""
    names = _merged_names(cohort.states, groups)
    states = tuple(dict.fromkeys(names))
    new = np.array([*map(states.index, names), CENSORED])
    ends = new[:-1][graph.absorbing(cohort.edges, len(names))]
    kept = ((a, b) for a, b in cohort.edges if new[a] != new[b] or (a == b and new[a] not in ends))
    edges = sorted({(int(new[a]), int(new[b])) for a, b in kept})
    if not edges:
        raise DataError("Merging these states leaves no transition.")
    final = _merged_absorbing(cohort, new, states, edges)
    old = cohort.complete
    source, target = new[old.source], new[old.target]
    within = (source == target) & (old.source != old.target)
    target[within] = CENSORED
    # A state that can be reached from within its group may not be where the group was entered.
    inner = [b for a, b in cohort.edges if new[a] == new[b] and a != b]
    stated = np.where(np.isin(old.source, inner), np.nan, old.began)
    began = state_beginnings(old.subject, source, target, old.entry, old.exit, stated)
    stays = select(old, slice(None), source=source, target=target, began=began)
    codes = _merged_codes(cohort, names)
    merged = replace(cohort, complete=stays, states=states, edges=tuple(edges), codes=codes)
    absorbed = np.isin(source, final)
    merged = merged.keeping(~absorbed, "Every stay is in a state that is absorbing once merged.")
    template = "Merged states into {names}; {n} transition[|s] within them no longer count[s|]."
    note = say((within & cohort.observed).sum(), template, names=listing(map(label, groups)))
    if absorbed.any():
        note += say(absorbed.sum(), " Left out {n} stay[|s] in a state that is now absorbing.")
    return merged.noting(note + subjects_lost(cohort, merged))


def _merged_names(states: tuple[str, ...], groups: Any) -> list[str]:
    if not isinstance(groups, Mapping):
        raise DataError('States are merged with a dict such as {"dead": ["2", "3"]}.')
    renamed: dict[str, str] = {}
    for name, members in groups.items():
        for state in map(label, as_list(members)):
            if state not in states:
                raise DataError(f"There is no state {quoted(state)}. {suggest(state, states)}")
            if renamed.setdefault(state, check_name(label(name))) != label(name):
                raise DataError(f"The state {quoted(state)} is in two groups. Put it in one.")
    for name in set(renamed.values()) & (set(states) - set(renamed)):
        raise DataError(f"{quoted(name)} is a state already. List it in its group, or rename.")
    return [renamed.get(state, state) for state in states]


def _merged_codes(cohort: Cohort, names: list[str]) -> dict[str, str]:
    renamed, codes = dict(zip(cohort.states, names, strict=True)), dict[str, dict[str, None]]()
    for state, code in sorted(cohort.codes.items()):
        codes.setdefault(renamed.get(state, state), {})[code] = None
    return {name: ", or ".join(own) for name, own in codes.items()}


def _merged_absorbing(
    cohort: Cohort, new: np.ndarray, states: tuple[str, ...], edges: list[tuple[int, int]]
) -> list[int]:
    """The groups that join an absorbing state with one that is not. They must have no way out."""
    left = {a for a, _ in cohort.edges}
    ends = {int(new[k]) for k in range(len(cohort.states)) if k not in left}
    mixed = sorted(ends & {int(new[k]) for k in left})
    for group in set(mixed) & {a for a, _ in edges}:
        raise DataError(
            f"{quoted(states[group])} would join an absorbing state with one that leads on to "
            "other states, so absorption would pass for censoring. Merge those states too."
        )
    return mixed
