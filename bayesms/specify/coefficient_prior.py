"""The default prior of the coefficients: weak for whatever each term adds to the simpler ones.

A product or power of a variable that is far from zero, such as `year:arm`, is nearly collinear
with its parts and needs large, opposite coefficients. Independent priors forbid those. So each
term is first freed of the simpler terms in its own variables, and the independent priors go on
what is left. Shifting a variable then changes nothing, if it does not change the model.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesms.likelihood.observed import Observed, Rows
from bayesms.numerics.arrays import Flags, Floats
from bayesms.process.hazard import Hazard
from bayesms.process.priors.normal import DEFAULT_COEFFICIENT_SD

# A long tail inflates the sd but not the median deviation. Three are 2 sd of a normal variable.
MOST_MEDIAN_DEVIATIONS = 3.0
_FEWEST_EVENTS = 20  # for a spread among the events
_NEARLY_COLLINEAR = 0.1  # of a term's sd, left after all the terms before it
_COLLINEAR = 1e-9
_MOST_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """The coefficients are `mixing` times independent normals with `mean` and `sd`."""

    mixing: Floats
    mean: Floats
    sd: Floats

    def marginal(self, terms: list[int]) -> tuple[Floats, Floats]:
        """The mean of some coefficients, and the lower triangular root of their covariance."""
        upper = np.linalg.qr((self.mixing * self.sd)[terms].T).R
        return (self.mixing @ self.mean)[terms], upper.T * np.sign(np.diag(upper))


def coefficient_prior(
    hazard: Hazard, rows: Rows, observed: Observed, stated: Mapping[int, tuple[float, float] | None]
) -> CoefficientPrior:
    """`stated` has the terms with a prior of the user's, with its mean and sd if it is normal."""
    size = len(hazard.terms)
    mixing, mean, spread = np.eye(size), np.zeros(size), hazard.spread.copy()
    thinning = len(rows.stay) // _MOST_ROWS + 1
    values, event = rows.matrix[::thinning], rows.event[::thinning]
    varies = np.ptp(values, axis=0) > 0 if len(values) else np.zeros(size, dtype=bool)
    variables = [set(hazard.design.variables_of.get(name) or [name]) for name in hazard.origins]
    frame = observed.frame.iloc[rows.stay[::thinning]]
    numeric = {name for name in hazard.design.numeric if name not in hazard.design.levels}
    continuous = {name for name in numeric if frame[name].nunique() > 2}
    # A bare variable comes before its powers, wherever the formula has it.
    order: list[int] = sorted(
        np.flatnonzero(varies).tolist(),
        key=lambda j: (len(variables[j]), hazard.origins[j] not in variables[j], hazard.origins[j]),
    )
    freed = values - values.mean(axis=0) if len(values) else values
    for place, j in enumerate(order):
        earlier = [i for i in order[:place] if i not in stated]
        is_step = np.isin(values[:, j], (values[:, j].min(), values[:, j].max())).all()
        if variables[j] & numeric and (len(variables[j]) > 1 or not is_step):
            _free(freed, mixing, j, [i for i in earlier if variables[i] <= variables[j]], 1.0)
        # Such a product may come ready-made, as a column of its own.
        collinear = _free(freed, mixing, j, earlier, _NEARLY_COLLINEAR)
        has_levels = not variables[j] & continuous if len(variables[j]) > 1 else is_step
        spread[j] = (
            np.ptp(freed[:, j]) if has_levels and not collinear else _spread(freed[:, j], event)
        )
    sd = DEFAULT_COEFFICIENT_SD / spread
    for j, moments in stated.items():
        mean[j], sd[j] = moments or (0.0, sd[j])
    return CoefficientPrior(mixing, mean, sd)


def _free(freed: Floats, mixing: Floats, j: int, others: list[int], most_left: float) -> bool:
    """Replace a column by its residual on others, if that leaves at most this share of its sd."""
    if not others:
        return False
    sizes = np.linalg.norm(freed[:, others], axis=0)
    weights = np.linalg.lstsq(freed[:, others] / sizes, freed[:, j], rcond=None)[0] / sizes
    residual = freed[:, j] - freed[:, others] @ weights
    if not _COLLINEAR < residual.std() / freed[:, j].std() <= most_left:
        return False
    freed[:, j] = residual
    mixing[:, j] -= mixing[:, others] @ weights
    return True


def _spread(values: Floats, event: Flags) -> float:
    """The sd, unless a long tail makes that far larger than the differences that decide a fit."""
    spread = float(values.std(ddof=1))
    for some in (values, values[event])[: 1 + (event.sum() >= _FEWEST_EVENTS)]:
        deviations = np.abs(some - np.median(some))
        # The zeros of a mostly-zero term say nothing of its scale.
        deviations = deviations[deviations > 1e-12 * np.abs(values).max()]
        if len(deviations):
            spread = min(spread, MOST_MEDIAN_DEVIATIONS * float(np.median(deviations)))
    return spread
