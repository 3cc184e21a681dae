"""Rates that the data bound on one side only, found by profiling the likelihood over the levels."""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.csgraph import shortest_path

from bayesms.errors import listing
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.likelihoods.panel import PanelLikelihood
from bayesms.process.hazard_model import HazardModel

_TOLERATED_LOSS = 1.92  # of log likelihood: the edge of a 95% interval
_PRECISE = 0.25  # the posterior sd of a log rate that needs no profile
_FAR = 8  # posterior sds
_FAST = 5.0  # moves in a typical interval
_NONE = -12.0  # added to a log rate


def unidentified_rates(function: PanelLikelihood, model: HazardModel, slots: Floats) -> list[str]:
    """A sentence on rates that could be any faster, and one on direct moves that are needless."""
    profile, panel = _Profile(function, model, slots), function.panel
    typical, edges = np.median(panel.exit - panel.entry), panel.edges.tolist()
    fast, needless = [], {}
    for k, hazard in enumerate(model.hazards):
        if (sd := profile.levels[k].std()) < _PRECISE:
            continue
        shift = max(np.log(_FAST / typical) - profile.levels[k].mean(), np.log(10))
        # Two states that swap quickly show only the ratio of their rates.
        partners = [j for j, edge in enumerate(edges) if edge[::-1] == edges[k]]
        if shift < _FAR * sd and profile.allows(k, shift, partners):
            fast.append(hazard.name)
        elif (way := _way_round(panel.edges, k)) and profile.allows(k, _NONE, []):
            needless[hazard.name] = " then ".join(model.hazards[j].name for j in way)
    sentences = [
        f"The data cannot identify the rate of {listing(fast, quote=False)}: they are explained as "
        "well if it is ten or more times as high, since the moves are quick for the time between "
        "records. Such rates, their hazard ratios and the numbers of moves rest on the prior. "
        "Report probabilities over times as long as those between records, or merge the states."
    ] * bool(fast)
    ways = listing((f"{name} (by {way})" for name, way in needless.items()), quote=False)
    return sentences + [
        f"The data do not need the direct move {ways}: they are explained as well without "
        f"{'each' if len(needless) > 1 else 'it'}, as a state can be passed through unseen. Such "
        "a rate is bounded only from above, and its hazard ratios rest largely on the prior. Keep "
        "the transition only if it can really happen."
    ] * bool(needless)


class _Profile:
    """The likelihood when each baseline may shift, and each chance of an error may change."""

    def __init__(self, function: PanelLikelihood, model: HazardModel, slots: Floats) -> None:
        self.function, self.centre = function, slots.mean(axis=0)
        sets = [model.first_slot[k] + h.baseline_slots for k, h in enumerate(model.hazards)]
        expected, left = function.expected(self.centre), np.append(-np.inf, function.cuts)
        self.levels = []
        for hazard, own in zip(model.hazards, sets, strict=True):
            piece = np.searchsorted(hazard.cuts, left, side="right")
            weights = np.bincount(piece, expected.exposure[:, hazard.source], len(own)) + 1e-300
            self.levels.append(slots[:, own] @ (weights / weights.sum()))
        sets += [np.array([slot]) for slot in range(model.first_slot[-1], len(self.centre))]
        self.shifts = np.array(
            [np.bincount(own, minlength=len(self.centre)) for own in sets], dtype=float
        )
        spreads = [own.std() for own in (*self.levels, *slots[:, model.first_slot[-1] :].T)]
        self.unit = np.clip(spreads, 1e-3, 1.0)
        self._best: float | None = None

    def allows(self, k: int, shift: float, partners: list[int]) -> bool:
        """Whether the likelihood can stay near its maximum with this shift of one log rate."""
        start = np.zeros(len(self.shifts))
        if self._best is None:
            self._best = self._maximum(start, None)
        start[[k, *partners]] = shift
        return self._maximum(start, k) > self._best - _TOLERATED_LOSS

    def _maximum(self, start: Floats, held: int | None) -> float:
        def objective(point: Floats) -> tuple[float, Floats]:
            value, slope = self.function.with_gradient(
                self.centre + (point * self.unit) @ self.shifts
            )
            if not np.isfinite(value + slope.sum()):
                return 1e300, point
            return -value, -(self.shifts @ slope) * self.unit

        reach = np.where(np.arange(len(start)) == held, 0.0, 6.0)
        bounds = np.transpose([start - reach, start + reach] / self.unit)
        limits = {"bounds": bounds, "options": {"maxiter": 40, "gtol": 0.03}}
        return -minimize(objective, start / self.unit, jac=True, method="L-BFGS-B", **limits).fun


def _way_round(edges: Ints, k: int) -> list[int]:
    """The fewest other transitions that lead where this one does."""
    number = np.zeros(2 * (edges.max() + 1,), dtype=np.int64)
    number[*edges.T] = 1 + np.arange(len(edges))
    number[*edges[k]], (source, state), way = 0, edges[k], list[int]()
    before = shortest_path(number > 0, indices=source, return_predecessors=True)[1]
    while before[state] >= 0:
        way.insert(0, int(number[before[state], state]) - 1)
        state = before[state]
    return way
