"""Pieces of time as risk sets, in which a row's weight is the time that it spends there.

With these, the partial likelihood is the profile likelihood of a piecewise exponential model.
"""

import numpy as np

from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.risk_sets import range_totals, running_total, sum_by


class PieceSets:
    """The pieces ``(-inf, cuts[0]], ..., (cuts[-1], inf)``, with the interface of `RiskSets`."""

    def __init__(self, entry: Floats, exit: Floats, event: Flags, cuts: Floats) -> None:
        self.times = np.r_[cuts, np.inf]
        self.first, self.last = np.searchsorted(cuts, entry, "right"), np.searchsorted(cuts, exit)
        # A row spends `head` in its first piece, `tail` in its last, and all of those between.
        self.head = np.minimum(exit, self.times[self.first]) - entry
        self.tail = np.where(self.last > self.first, exit - np.r_[0.0, cuts][self.last], 0.0)
        self.inner = np.minimum(self.first + 1, self.last)
        self.width = np.zeros(len(self.times))
        self.width[1:-1] = np.diff(cuts)
        rows = np.flatnonzero(event)
        self.event_rows = rows[np.argsort(self.last[rows])]
        self.event_steps = self.last[self.event_rows]

    def total(self, values: Floats) -> Floats:
        size = len(self.times)
        total = (self.width * range_totals(self.inner, self.last, values, size).T).T
        total += sum_by(self.first, (self.head * values.T).T, size)
        return total + sum_by(self.last, (self.tail * values.T).T, size)

    def while_at_risk(self, values: Floats) -> Floats:
        whole = running_total((self.width * values.T).T)
        ends = self.head * values[self.first].T + self.tail * values[self.last].T
        return whole[self.last] - whole[self.inner] + ends.T
