"""States seen at visits: piecewise-constant rates by maximum likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from bayesms.classical import arguments
from bayesms.classical.intervals import with_interval
from bayesms.classical.regressions.regression import (
    Covariates,
    Formula,
    Regression,
    coded,
    for_profiles,
    tabulate,
)
from bayesms.classical.window import dataset
from bayesms.data import VisitHistory
from bayesms.data.formulas.design import Design, known_transition, per_transition
from bayesms.data.operations.first_states import Initial
from bayesms.data.visits.recording_errors import RecordingErrors, require_explained
from bayesms.errors import ArgumentError, ConvergenceWarning, ModelError, listing, suggest, warn
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.likelihoods.panel import LogRate, Panel, PanelLikelihood
from bayesms.numerics.newton import Evaluation, maximise
from bayesms.progress import shown_if_slow

_FIRST_LOG_ODDS = -2.5
_REACH = 15.0  # of the first search, on the log scale
_UNBOUNDED = 20.0  # a standard error on that scale
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class PanelFit(Regression):
    """The result of `panel_markov`.

    Attributes
    ----------
    table, covariance : pandas.DataFrame
        As in `Regression`, indexed by (transition, term).
    rates : pandas.DataFrame
        By (transition, piece): its ends, and the ``rate`` with all terms at 0, with the standard
        error of its logarithm. That is NaN where the visits do not bound the rate.
    misclassification : pandas.DataFrame
        By error: its ``probability``, and its ``log_odds`` against the right record, with ``se``.
    log_likelihood : float
        Given each subject's first record.
    """

    rates: pd.DataFrame
    misclassification: pd.DataFrame
    log_likelihood: float
    _model: "_Model"
    _slots: Floats
    _root: Floats  # (slot, direction): times its transpose, the covariance
    _prob: float

    def __repr__(self) -> str:
        tables = (t for t in (self.table, self.rates, self.misclassification) if len(t))
        return "\n\n".join(
            ["PanelFit", *(t.to_string(float_format="{:.4g}".format) for t in tables)]
        )

    def transition_probabilities(
        self, times: ArrayLike, *, start: float | None = None, covariates: Covariates = None
    ) -> xr.Dataset:
        """Predict P(start, time) for the true states, as `CoxFit.transition_probabilities` does."""
        data = self._model.data
        origin, asked = data.start if start is None else start, np.atleast_1d(times).astype(float)
        if asked.ndim > 1 or not (np.isfinite(asked) & (asked >= origin)).all():
            raise ArgumentError(f"times are finite, and none is before the start, {origin:g}.")

        def predict(profile: pd.DataFrame) -> xr.Dataset:
            points = self._slots + np.vstack([0 * self._slots, _NUDGE * self._root.T])
            p = self._model.probabilities(points, profile, origin, asked)
            variance = (((p[1:] - p[0]) / _NUDGE) ** 2).sum(axis=0)
            coords = {"from_state": data.states, "to_state": data.states, "time": asked}
            return dataset(coords, estimate=p[0].clip(0, 1), variance=variance)

        result = with_interval(for_profiles(covariates, predict), self._prob, "log-log")
        return result.assign_attrs(start=origin)


@shown_if_slow("Estimating")
def panel_markov(
    data: VisitHistory,
    formula: Formula = None,
    *,
    cuts: Any = None,
    shared: Any = None,
    misclassification: Sequence[str] | None = None,
    initial: Initial | None = None,
    prob: float = 0.95,
) -> PanelFit:
    """Fit a Markov model to states seen at visits, by maximum likelihood, as R's msm does.

    It needs no starting values, and warns of estimates that the visits do not bound.

    Parameters
    ----------
    data
        The visits. Their times must not depend on the states that were not yet seen.
    formula, prob
        As in `cox`. An interval has the covariates of the visit that opens it.
    cuts
        As in `piecewise_exponential`. By default the rates are constant.
    shared, misclassification, initial
        As in `Model`, without priors.

    Returns
    -------
    PanelFit
    """
    if not isinstance(data, VisitHistory):
        raise ArgumentError(
            f"panel_markov takes a VisitHistory, not {type(data).__name__}. For dated transitions "
            "use piecewise_exponential."
        )
    if isinstance(misclassification, Mapping):
        raise ModelError(
            "Maximum likelihood takes no priors. List the errors in misclassification=."
        )
    errors = RecordingErrors.of(data, misclassification, initial)
    require_explained(data, panel := errors.panel(data))
    model = _Model(data, panel, formula, cuts, errors.size)
    model.start[model.first_error :][: len(errors.pairs)] = _FIRST_LOG_ODDS
    slots, value, root, unbounded = _maximum(model, model.basis(shared))

    raw, raw_root = model.uncentred @ slots, model.uncentred @ root
    se = np.where(unbounded, np.nan, np.linalg.norm(raw_root, axis=1))
    pieces, vague = {}, []
    for name, rate in zip(data.transitions, model.rates, strict=True):
        own, ends = rate.baseline_slot, np.r_[-np.inf, rate.cuts, np.inf]
        columns = {"left": ends[:-1], "right": ends[1:], "rate": np.exp(raw[own])}
        pieces[name] = pd.DataFrame(columns | {"log_rate_se": se[own]})
        vague += [f"the rate of {name}"] * bool(unbounded[own].any())
    own = model.first_error + np.arange(len(errors.pairs))
    chances, labels = panel.records.chances(slots[model.first_error :]), errors.labels(data.states)
    columns = {"probability": np.array([chances[*pair] for pair in errors.pairs])}
    wrong = pd.DataFrame(
        columns | {"log_odds": raw[own], "se": se[own]}, pd.Index(labels, name="error")
    )
    vague += [f'the error "{label}"' for label in wrong.index[unbounded[own]]]
    if vague:
        warn(
            f"The visits do not bound {listing(vague, quote=False)}: the likelihood is highest at "
            "zero or infinity, or is flat. Use fewer transitions, pieces or errors, or the "
            "Bayesian model, whose priors keep them finite.",
            ConvergenceWarning,
        )
    own = np.concatenate([rate.coefficient_slot[0] for rate in model.rates])
    covariance = raw_root[own] @ raw_root[own].T
    tables = tabulate(list(model.coefficients), raw[own], covariance, unbounded[own], prob)
    rates = pd.concat(pieces, names=["transition", "piece"])
    return PanelFit(*tables, rates, wrong, value, model, slots, root, prob)


class _Model:
    """Each transition's pieces and the coefficients of its centred terms, then the errors."""

    def __init__(
        self, data: VisitHistory, panel: Panel, formula: Formula, cuts: Any, errors: int
    ) -> None:
        self.data, frame = data, data.frame[list(data.covariates)]
        formulas = per_transition(formula, data.transitions, "formula")
        cuts, rough = per_transition(cuts, data.transitions, "cuts"), data.as_events().arrays
        at_risk = dict(zip(data.transitions, panel.possible[:, panel.edges[:, 0]].T, strict=True))
        self.rates: list[LogRate] = []
        self.coding: list[tuple[Design, Floats]] = []
        self.coefficients: dict[tuple[str, str], int] = {}
        start, spread = list[float](), list[float]()
        for name, (source, target) in zip(data.transitions, data.edges, strict=True):
            users = [at_risk[other] for other in formulas if formulas[other] == formulas[name]]
            design = Design.learn(formulas[name], frame[np.any(users, axis=0)])
            matrix, offset = coded(design, frame[at_risk[name]], name)
            centre = matrix.sum(axis=0) / max(len(matrix), 1)
            moved = (rough.source == source) & (rough.target == target)
            own = arguments.cuts_of(cuts[name], rough.exit[moved])
            length = rough.exit - rough.entry
            crude = (moved.sum() + 0.5) / (length[rough.source == source].sum() + length.mean())
            pieces, terms = np.split(
                len(start) + np.arange(len(own) + 1 + len(centre)), [len(own) + 1]
            )
            start += [np.log(crude) - offset.sum() / max(len(offset), 1)] * len(pieces) + [
                0.0
            ] * len(terms)
            spread += [1.0] * len(pieces) + [column.std() or 1.0 for column in matrix.T]
            row, none = (
                np.where(at_risk[name], np.cumsum(at_risk[name]) - 1, -1),
                np.empty((len(matrix), 0), dtype=np.int64),
            )
            self.rates.append(
                LogRate(own, pieces, np.empty(0), terms[None], matrix - centre, offset, none, row)
            )
            self.coding.append((design, centre))
            self.coefficients |= {
                (name, t): int(s) for t, s in zip(design.terms, terms, strict=True)
            }
        self.first_error = len(start)
        self.start, self.spread = np.r_[start, np.zeros(errors)], np.r_[spread, np.ones(errors)]
        self.function = PanelLikelihood(panel, self.rates, self.first_error)
        self.uncentred = np.eye(len(self.start))
        for rate, (_, centre) in zip(self.rates, self.coding, strict=True):
            self.uncentred[rate.baseline_slot[:, None], rate.coefficient_slot] = -centre

    def basis(self, shared: Any) -> Floats:
        """(slot, parameter), where a parameter of 1 moves a typical log rate by about 1."""
        names, parameter = self.data.transitions, np.arange(len(self.start))
        origin = {
            t: o
            for design, _ in self.coding
            for t, o in zip(design.terms, design.origins, strict=True)
        }
        given = (
            shared if isinstance(shared, Mapping) else dict.fromkeys(arguments.names(shared), "*")
        )
        for name, where in given.items():
            if not (terms := [term for term in origin if name in (term, origin[term])]):
                raise ModelError(
                    f'shared= names "{name}", which is no term. {suggest(name, origin)}'
                )
            nested = not isinstance(where, str) and not any(isinstance(own, str) for own in where)
            for users, term in ((u, t) for u in (where if nested else [where]) for t in terms):
                chosen = [
                    known_transition(own, names, "shared=")
                    for own in arguments.names(users)
                    if own != "*"
                ]
                slots = [
                    self.coefficients[own, term]
                    for own in chosen or names
                    if (own, term) in self.coefficients
                ]
                if len(slots) < max(len(chosen), 2):
                    raise ModelError(
                        f'shared= needs "{name}" in each transition named, and in at least two.'
                    )
                parameter[slots] = parameter[slots[0]]
        uses = parameter[:, None] == np.unique(parameter)
        return uses / (self.spread @ uses / uses.sum(axis=0))

    def probabilities(
        self, slots: Floats, profile: pd.DataFrame, start: float, times: Floats
    ) -> Floats:
        """(set of slots, from, to, time)."""
        cuts, size = self.function.cuts, len(self.data.states)
        knots = np.unique(np.r_[start, times, cuts[(start < cuts) & (cuts < times.max())]])
        generator = np.zeros((len(knots) - 1, len(slots), size, size))
        for rate, (design, centre), (a, b) in zip(
            self.rates, self.coding, self.data.edges, strict=True
        ):
            terms, offset = design.code(profile)
            log_risk = slots[:, rate.coefficient_slot[0]] @ (terms[0] - centre) + offset[0]
            base = slots[:, rate.baseline_slot[piece_after(rate.cuts, knots[:-1])]].T
            generator[:, :, a, b] = np.exp(base + log_risk) * np.diff(knots)[:, None]
            generator[:, :, a, a] -= generator[:, :, a, b]
        products = [np.broadcast_to(np.eye(size), generator.shape[1:])]
        for step in generator:
            products.append(products[-1] @ linalg.expm(step))
        return np.moveaxis(np.array(products)[np.searchsorted(knots, times)], 0, -1)


def _maximum(model: _Model, basis: Floats) -> tuple[Floats, float, Floats, Flags]:
    """The slots, the log likelihood, a root of their covariance, and which are not bounded."""
    function = model.function

    def falling(point: Floats) -> tuple[float, Floats]:
        value, slope = function.with_gradient(model.start + basis @ point)
        return (-value, -slope @ basis) if np.isfinite(value + slope.sum()) else (1e300, point)

    def with_information(point: Floats) -> Evaluation:
        value, slope = falling(point)
        own = (
            basis.T @ function.information(model.start + basis @ point, model.spread, True) @ basis
        )
        sizes, axes = np.linalg.eigh(np.nan_to_num(own))
        # Newton's steps go uphill if the curvature has one sign, and are finite if it is not 0.
        return -value, -slope, (axes * np.maximum(np.abs(sizes), 1e-6)) @ axes.T

    bounds, first = [(-_REACH, _REACH)] * basis.shape[1], np.zeros(basis.shape[1])
    near = optimize.minimize(falling, first, jac=True, method="L-BFGS-B", bounds=bounds).x
    found = maximise(with_information, near, tolerance=1e-7)
    sizes, axes = np.linalg.eigh(found.covariance)
    unbounded = (basis != 0) @ (np.diag(found.covariance) > _UNBOUNDED**2)
    root = basis @ (axes * np.sqrt(np.maximum(sizes, 0)))
    return model.start + basis @ found.coef, found.value, root, unbounded
