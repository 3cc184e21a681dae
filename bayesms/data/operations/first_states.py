"""Whose states show how a cohort is shared out at a start, for a model and for Aalen-Johansen."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesms.data.reading.state_names import label
from bayesms.errors import ArgumentError, counted, suggest, warn
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.risk_sets import Stays

Initial: TypeAlias = str | int | Mapping[str, float] | Mapping[int, float]

_FEW_SUBJECTS = 10
ENOUGH_SUBJECTS = 20


def founders(stays: Stays, start: float, eligible: Flags, where: str = "") -> Ints:
    """The stays under way at `start` or, if none are, first seen later.

    If they are few, and more enter later and not all in one state, the next entrants join them.
    """
    moment = max(start, stays.entry[eligible].min())
    present = np.flatnonzero(eligible & stays.covering(moment))
    later = np.flatnonzero(eligible & stays.first() & (stays.entry > moment))
    mixed = np.ptp(stays.source[np.append(present, later)]) > 0
    if not mixed or len(present) >= min(_FEW_SUBJECTS, len(later)):
        return present
    last = np.sort(stays.entry[later])[: ENOUGH_SUBJECTS - len(present)][-1]
    rows = np.union1d(present, later[stays.entry[later] <= last])
    warn(
        f"Subjects enter in different states, and the shares at {start:g}{where} would rest on "
        f"{counted(len(present), 'subject')}. They are taken from the first {len(rows):,}, who "
        f"have entered by {last:g}. Choose a start at which more are followed, "
        "or state the shares with initial=."
    )
    return rows


def stated_shares(states: Sequence[str], initial: Initial) -> Floats:
    """The share of each state, from one state or from shares by state."""
    given = dict(initial.items()) if isinstance(initial, Mapping | pd.Series) else None
    shares = np.zeros(len(states))
    for name, share in [(initial, 1.0)] if given is None else given.items():
        if not pd.api.types.is_scalar(name) or label(name) not in states:
            raise ArgumentError(
                f'initial= is a state or shares by state, but there is no state "{name!s}". '
                f"{suggest(name, states)}"
            )
        if not isinstance(share, Real) or not 0 <= float(share) <= 1:
            raise ArgumentError(f'initial= gives "{name!s}" the share {share!r}. Give 0 to 1.')
        shares[states.index(label(name))] += float(share)
    if not np.isclose(shares.sum(), 1):
        raise ArgumentError(f"The shares in initial= add up to {shares.sum():g}, not to 1.")
    return shares / shares.sum()
