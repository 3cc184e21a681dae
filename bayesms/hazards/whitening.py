"""Coordinates in which the posterior is close to a standard normal, whatever the scales are.

A variable is `basis @ u`, with a basis in which the prior is independent and the likelihood
nearly so. Given the scales, u is then close to normal with known mean and precision, and the
sampler moves its standardised value z. The posterior is unchanged; only its geometry is. Both
textbook forms of a random walk, centred and non-centred, diverge on ordinary data.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from bayesms.hazards.likelihood import lay_out
from bayesms.hazards.observed import Rows, event_totals
from bayesms.hazards.specification import Specification, piece_table
from bayesms.hazards.structure import Hazard, Variable
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.density import Coordinates, Exposure, log_density, pack
from bayesms.numerics.exposure import piece_at
from bayesms.numerics.shear import shear_at

_SMOOTHING_STEPS = 12


@dataclass(frozen=True, eq=False)
class Whitening:
    """One variable's basis, and for each u its prior and the likelihood's approximation."""

    basis: Any  # dense, or sparse and diagonal
    mean: Floats
    fixed: Floats  # prior precision = fixed + scaled / scale^2
    scaled: Floats
    information: Floats
    pull: Floats

    def moments(self, scale: Any) -> tuple[Any, Any]:
        """The approximate mean and precision of u given the scale. Takes tensors too."""
        precision = self.information + self.fixed + self.scaled / scale**2
        return self.mean + (self.pull - self.information * self.mean) / precision, precision


class WhitenedPart:
    """The posterior of some transitions, which share no parameter with the others.

    Its slots are those of its transitions, end to end. Given the event `totals` of larger data
    than the specification's, it takes its likelihood from `use_exposures`.
    """

    def __init__(
        self, spec: Specification, transitions: list[int], totals: dict[int, Floats] | None = None
    ) -> None:
        self.transitions = transitions
        self.variables = [v for v in spec.variables if v.transitions[0] in transitions]
        rows = {k: spec.rows(k) for k in transitions}
        has_own_likelihood = totals is None
        totals = totals or {k: event_totals(spec.hazards[k], rows[k]) for k in transitions}
        self.whitenings = [_whiten(spec, v, rows, totals) for v in self.variables]
        self._name_scales()

        kept = np.concatenate([np.arange(*spec.first_slot[k : k + 2]) for k in transitions])
        pairs = zip(self.variables, self.whitenings, strict=True)
        blocks = [spec.slot_map(v)[kept] @ sparse.csr_array(w.basis) for v, w in pairs]
        self._to_slots = sparse.hstack(blocks, format="csr")
        self._to_slots.sort_indices()
        self._totals = np.concatenate([totals[k] for k in transitions])
        self.first_slot = {k: int(np.searchsorted(kept, spec.first_slot[k])) for k in transitions}
        self.size = self.scales + self._to_slots.shape[1]
        self.mode = np.zeros(self.size)
        self.mode[: self.scales] = np.log(np.where(self._scale_prior, self._scale_prior, 1))
        if has_own_likelihood:
            hazards, first = spec.hazards, self.first_slot
            self.use_exposures([lay_out(hazards[k], rows[k], first[k]) for k in transitions])

    def use_exposures(self, exposures: list[Exposure]) -> None:
        """Pack the kernel's buffer with these rows at risk, and centre it on their mode."""
        self._exposures = exposures
        self.rows = sum(len(exposure.head) for exposure in exposures)
        self._shear = np.empty(0, dtype=np.int64), np.empty(0)
        self.buffer = self._pack()
        self._centre_on_mode()
        is_coefficient = [v.role == "coefficient" for v in self.variables for _ in range(v.size)]
        if shear := shear_at(self.mode, self.buffer, np.array(is_coefficient)):
            self._shear = shear
            self.buffer = self._pack()

    def slots(self, positions: Floats) -> Floats:
        """(draw, slot of this part), from positions (draw, coordinate)."""
        return np.ascontiguousarray((self._to_slots @ np.hstack(self._unwhitened(positions)).T).T)

    @property
    def scales(self) -> int:
        """How many coordinates, at the front of a position, are log scales."""
        return len(self._scale_prior)

    def values(self, positions: Floats) -> dict[str, Floats]:
        """Every variable and scale, from positions (draw, coordinate)."""
        values = {name: np.exp(positions[:, place]) for name, place in self.scale_places.items()}
        for variable, whitening, u in zip(
            self.variables, self.whitenings, self._unwhitened(positions), strict=True
        ):
            values[variable.name] = (whitening.basis @ u.T).T
        return values

    def _name_scales(self) -> None:
        self.scale_places: dict[str, Any] = {}
        priors: list[tuple[float, float]] = []  # each scale's half-normal sd and its floor
        first, second = [], []
        for variable, whitening in zip(self.variables, self.whitenings, strict=True):
            first.append(np.where(whitening.scaled > 0, len(priors), -1))
            second.append(np.full(variable.size, -1))
            if variable.scale is not None:
                self.scale_places[variable.scale] = len(priors)
                priors.append((variable.scale_sd, variable.scale_floor))
            if variable.form == "horseshoe":
                second[-1] = len(priors) + np.arange(variable.size)
                self.scale_places[variable.local_scale] = second[-1]
                priors += [(0.0, 0.0)] * variable.size
        self._scale_prior, self.scale_floor = np.array(priors, dtype=float).reshape(-1, 2).T
        self._first, self._second = first, second

    def _scale_of_each(self, positions: Floats) -> list[Floats]:
        scales = np.hypot(np.exp(positions[:, : self.scales]), self.scale_floor)
        scales = np.column_stack([scales, np.ones(len(positions))])
        pairs = zip(self._first, self._second, strict=True)
        return [scales[:, first] * scales[:, second] for first, second in pairs]

    def _unwhitened(self, positions: Floats) -> list[Floats]:
        sizes = np.cumsum([variable.size for variable in self.variables])[:-1]
        blocks = np.split(positions[:, self.scales :], sizes, axis=1)
        scales = self._scale_of_each(positions)
        moments = [w.moments(scale) for w, scale in zip(self.whitenings, scales, strict=True)]
        pairs = zip(blocks, moments, strict=True)
        return [mean + z / np.sqrt(precision) for z, (mean, precision) in pairs]

    def _pack(self) -> Ints:
        def joined(name: str) -> Floats:
            return np.concatenate([getattr(whitening, name) for whitening in self.whitenings])

        coordinates = Coordinates(
            scale_prior=self._scale_prior,
            mean=joined("mean"),
            fixed=joined("fixed"),
            scaled=joined("scaled"),
            first_scale=np.concatenate(self._first),
            second_scale=np.concatenate(self._second),
            information=joined("information"),
            pull=joined("pull"),
            row_starts=self._to_slots.indptr,
            columns=self._to_slots.indices,
            weights=self._to_slots.data,
            event_totals=self._totals,
            scale_floor=self.scale_floor,
            sheared=self._shear[0],
            shear=self._shear[1],
        )
        return pack(coordinates, self._exposures)

    def _centre_on_mode(self) -> None:
        """Crude rates ignore the covariates, so move z = 0 to the mode of the density."""

        def objective(position: Floats) -> tuple[float, Floats]:
            value, gradient = log_density(position, self.buffer)
            if not np.isfinite(value + gradient.sum()):
                return 1e300, position
            return -value, -gradient

        bounds = [(log - 5, log + 3) for log in self.mode[: self.scales]]
        bounds += [(-np.inf, np.inf)] * (self.size - self.scales)
        options = {"maxiter": 200, "ftol": 1e-14, "gtol": 1e-2}
        with np.errstate(all="ignore"):
            found = minimize(
                objective, self.mode, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
        mode = found.x[None]
        located = zip(
            self.whitenings, self._unwhitened(mode), self._scale_of_each(mode), strict=True
        )
        self.whitenings = [
            replace(w, pull=w.information * w.mean + w.moments(scale[0])[1] * (u[0] - w.mean))
            for w, u, scale in located
        ]
        self.mode[: self.scales] = found.x[: self.scales]
        self.buffer = self._pack()


def _whiten(
    spec: Specification, variable: Variable, rows: dict[int, Rows], totals: dict[int, Floats]
) -> Whitening:
    ones, zeros = np.ones(variable.size), np.zeros(variable.size)
    growth = {k: _growth(spec.hazards[k], rows[k], totals[k]) for k in variable.transitions}
    if variable.role == "groups":
        basis, information = _group_basis(variable, rows, growth)
        return Whitening(basis, zeros, zeros, ones, information, zeros)
    curvature, guess = _curvature_and_guess(spec, variable, rows, totals, growth)
    if variable.form == "horseshoe":
        information, slab = np.diag(curvature) * variable.unit**2, variable.sd / variable.unit
        return Whitening(np.diag(variable.unit), zeros, slab**-2, ones, information, zeros)
    if variable.form in ("normal", "flat"):
        root = variable.covariance_root() if variable.is_proper else np.diag(variable.unit)
        basis = _rotated(root, curvature)
        mean, fixed, scaled = (
            np.linalg.solve(basis, variable.mean).astype(float, copy=False),
            ones * variable.is_proper,
            zeros,
        )
    else:
        basis = np.linalg.inv(variable.level_and_contrasts()).astype(float, copy=False)
        basis[:, 1:] = _rotated(basis[:, 1:], curvature)
        is_level = np.eye(variable.size)[0]
        mean, fixed, scaled = is_level * variable.mean, is_level / variable.sd**2, 1 - is_level
    information = np.sum(basis * (curvature @ basis), axis=0)
    pull = information * np.linalg.solve(basis, guess)
    return Whitening(basis, mean, fixed, scaled, information, pull)


def _rotated(basis: Floats, curvature: Floats) -> Floats:
    """Rotate a basis in which the prior is standard, so that the curvature is diagonal too."""
    return basis @ np.linalg.eigh(basis.T @ curvature @ basis)[1]


def _growth(hazard: Hazard, rows: Rows, totals: Floats) -> float:
    """How many times the events of `rows` the likelihood has: 1, unless they are a sample."""
    return float((totals[hazard.baseline_slots].sum() + 0.5) / (rows.event.sum() + 0.5))


def _curvature_and_guess(
    spec: Specification,
    variable: Variable,
    rows: dict[int, Rows],
    totals: dict[int, Floats],
    growth: dict[int, float],
) -> tuple[Floats, Floats]:
    """The likelihood's information on a variable, from its events, and a first estimate."""
    if variable.role == "baseline":
        hazard = spec.hazards[variable.transitions[0]]
        table = piece_table(hazard.cuts, [rows[k] for k in variable.transitions])
        weights, exposure = table["events"].to_numpy() + 0.5, table["exposure"].to_numpy()
        crude = weights.sum() / exposure.sum() if exposure.any() else np.exp(variable.mean[0])
        rates = np.divide(weights, exposure, out=np.full(len(table), crude), where=exposure > 0)
        events = sum(totals[k][hazard.baseline_slots] for k in variable.transitions)
        if variable.form != "walk" or not exposure.any():
            return np.diag(events + 0.5), np.log(rates)
        exposure = exposure * np.mean(list(growth.values()))
        expected, guess = _smoothed(variable, events, exposure, np.log(rates))
        return np.diag(expected), guess
    curvature = np.zeros((variable.size, variable.size))
    for k in variable.transitions:
        hazard, (element, _, slot) = spec.hazards[k], variable.uses[variable.uses[:, 1] == k].T
        if variable.role == "duration":
            curvature[element, element] += totals[k][slot] + 0.5
            continue
        epoch, term = np.divmod(slot - hazard.coefficient_slots[0, 0], len(hazard.terms))
        for index, moments in enumerate(_second_moments(hazard, rows[k])):
            here = epoch == index
            own = moments[np.ix_(term[here], term[here])]
            curvature[np.ix_(element[here], element[here])] += growth[k] * own
    return curvature, np.zeros(variable.size)


def _smoothed(
    variable: Variable, events: Floats, exposure: Floats, log_rate: Floats
) -> tuple[Floats, Floats]:
    """Each piece's expected events under a walk of typical scale, and its working estimate.

    A piece with few events owes its information to its neighbours, so its own count is a poor
    guide. This is the normal distribution closest to the posterior, without the covariates.
    """
    parts = variable.level_and_contrasts()
    prior = parts[1:].T @ parts[1:] / variable.floored(variable.scale_sd / 2) ** 2
    variance = np.zeros(len(events))
    for _ in range(_SMOOTHING_STEPS):
        expected = exposure * np.exp(log_rate + variance / 2) + 1e-3
        covariance = np.linalg.inv(prior + np.diag(expected))
        log_rate = log_rate + np.clip(covariance @ (events - expected - prior @ log_rate), -1, 1)
        variance = (variance + np.minimum(np.diag(covariance), 4)) / 2
    return expected, log_rate + (events - expected) / expected


def _second_moments(hazard: Hazard, rows: Rows) -> list[Floats]:
    """Of the terms over each epoch's events, plus half an event that is spread over all rows."""
    at_events, epoch = rows.matrix[rows.event], piece_at(hazard.effect_cuts, rows.exit[rows.event])
    floor = 0.5 * rows.matrix.T @ rows.matrix / max(len(rows.stay), 1)
    subsets = (at_events[epoch == index] for index in range(len(hazard.effect_cuts) + 1))
    return [subset.T @ subset + floor for subset in subsets]


def _group_basis(
    variable: Variable, rows: dict[int, Rows], growth: dict[int, float]
) -> tuple[Any, Floats]:
    """A group's information is its expected events: those at the crude rate and those seen."""
    expected = np.zeros(variable.size)
    for k in variable.transitions:
        own, first_slot = rows[k], variable.uses[variable.uses[:, 1] == k][0, 2]
        group = own.added_slot - first_slot
        group = group[(group >= 0) & (group < variable.size)]
        length = own.exit - own.entry
        at_crude_rate = length * own.event.sum() / (length.sum() or 1.0)
        expected += growth[k] * np.bincount(group, (at_crude_rate + own.event) / 2, variable.size)
    if len(variable.weights) == 0:
        return sparse.eye_array(variable.size, format="csr"), expected
    centring = np.eye(variable.size) - variable.weights / variable.weights.sum()
    information, basis = np.linalg.eigh(centring.T @ (expected[:, None] * centring))
    return basis, np.maximum(information, 0)
