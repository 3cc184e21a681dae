"""Averages over the product-limit distribution of the time of absorption.

The non-Markov estimators weight each absorbed subject by the jump of that curve, and then read
the subject's whole path. Influences are those of the infinitesimal jackknife.
"""

import numpy as np

from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.risk_sets import (
    RiskSets,
    remaining_total,
    running_product,
    steps_until,
    under_way,
)


class Lifetimes:
    """The product-limit estimate from one (entry, exit] per subject."""

    def __init__(self, entry: Floats, exit: Floats, event: Flags) -> None:
        self.entry, self.exit, self.sets = entry, exit, RiskSets(entry, exit, event)
        sets = self.sets
        self.at_risk = sets.total(np.ones(len(entry)))
        self.events = np.bincount(sets.event_steps, minlength=len(sets.times))
        self.curve = running_product(1 - self.events / self.at_risk)
        self.mass = np.zeros(len(entry))
        self.mass[sets.event_rows] = (self.curve[:-1] / self.at_risk)[sets.event_steps]

    def _martingale(self, per_time: Floats) -> Floats:
        """Each subject's sum of ``per_time * (dN - Y dA) / (Y - d)``, (subject, column)."""
        weight = per_time / np.maximum(self.at_risk - self.events, 1.0)[:, None]
        result = -self.sets.while_at_risk(weight * (self.events / self.at_risk)[:, None])
        result[self.sets.event_rows] += weight[self.sets.event_steps]
        return result

    def survival(self, time: float) -> tuple[float, Floats]:
        """The probability of lasting beyond `time`, and each subject's influence on it."""
        value = float(self.curve[steps_until(self.sets.times, time)])
        so_far = np.where(self.sets.times <= time, value, 0.0)
        return value, -self._martingale(so_far[:, None])[:, 0]

    def integral(self, marks: Flags) -> tuple[Floats, Floats]:
        """The mass of the subjects with each mark, and the influences on it, (subject, mark)."""
        sets, own = self.sets, self.mass[:, None] * marks
        jumps = np.zeros((len(sets.times), marks.shape[1]))
        np.add.at(jumps, sets.event_steps, own[sets.event_rows])
        remaining = remaining_total(jumps)
        diluted = sets.while_at_risk(jumps / self.at_risk[:, None])
        return remaining[0], own - diluted - self._martingale(remaining[1:])

    def prevalence(self, time: float, marks: Flags) -> tuple[Floats, Floats]:
        """Survival to `time`, times the share with each mark among those then followed.

        This is equation (10) of de Uña-Álvarez and Mandel. It is NaN if nobody is followed.
        """
        survival, influence = self.survival(time)
        followed = under_way(self.entry, self.exit, time)
        if not followed.any():
            unknown = np.nan if survival > 0 else 0.0
            return np.full(marks.shape[1], unknown), np.full(marks.shape, unknown)
        share = marks[followed].mean(axis=0)
        on_share = followed[:, None] * (marks - share) / followed.sum()
        return survival * share, survival * on_share + influence[:, None] * share
