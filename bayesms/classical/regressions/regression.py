"""What the regression models share: coding covariates, solving, and the table of results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from bayesms.classical.intervals import normal_quantile
from bayesms.data import EventHistory
from bayesms.data.formulas.design import Design, check_identifiable, per_transition, profiles
from bayesms.errors import ConvergenceWarning, ModelError, listing, warn
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.estimators import cox
from bayesms.numerics.newton import NotIdentified
from bayesms.numerics.risk_sets import RiskSets
from bayesms.progress import shown_if_slow

# The information matrix squares this share of a term, and must keep enough digits to be inverted.
SOLVABLE = 1e-5

Formula = str | Mapping[str, str | None] | None
Covariates: TypeAlias = Mapping[str, Any] | pd.DataFrame | None


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """The coefficients of a fitted model.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per term, with ``coef`` (per unit as recorded), ``se``, the Wald test ``z`` and
        ``p``, and the effect with its interval from ``lower`` to ``upper``. A coefficient that
        runs to infinity is shown as infinite, with no error or interval.
    covariance : pandas.DataFrame
        The covariance of the coefficients, with the table's rows as rows and columns.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{self.table.to_string(float_format='{:.4g}'.format)}"


def tabulate(
    labels: Sequence[tuple[Any, str]],
    coef: Floats,
    covariance: Floats,
    runaway: Flags,
    prob: float,
    level: str = "transition",
    ratio: str | None = "hazard_ratio",
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The two tables of a `Regression`. With `ratio`, the interval is for ``exp(coef)``."""
    if runaway.any():
        terms = [f'"{term}" for {owner}' for (owner, term) in np.array(labels)[runaway]]
        warn(
            f"The coefficient of {listing(terms, quote=False)} runs to infinity, as when a level "
            "has none of the events or all of them. Merge levels, drop the term, or use the "
            "Bayesian model, whose prior keeps it finite.",
            ConvergenceWarning,
        )
    coef = np.where(runaway, np.copysign(np.inf, coef), coef)
    covariance = np.where(runaway | runaway[:, None], np.nan, covariance)
    index = pd.MultiIndex.from_tuples(labels, names=[level, "term"])
    se = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        z, margin = coef / se, normal_quantile(prob) * se
        columns = {"coef": coef, "se": se, "z": z, "p": 2 * special.ndtr(-np.abs(z))}
        ends = {"lower": coef - margin, "upper": coef + margin}
        if ratio:
            ends = {name: np.exp(values) for name, values in ({ratio: coef} | ends).items()}
    return pd.DataFrame(columns | ends, index=index), pd.DataFrame(covariance, index, index)


def side_by_side(fits: Sequence[Any]) -> tuple[Floats, Floats, Flags]:
    """The ``coef``, ``covariance`` and ``runaway`` of independent fits, as those of one."""
    return (
        np.concatenate([np.zeros(0), *(fit.coef for fit in fits)]),
        linalg.block_diag(np.zeros((0, 0)), *(fit.covariance for fit in fits)),
        np.concatenate([np.zeros(0, dtype=bool), *(fit.runaway for fit in fits)]),
    )


def covariates_of(data: EventHistory) -> pd.DataFrame:
    """The columns that a formula may use. Exit and target are not among them: they are outcomes."""
    return data.stays[list(data.covariates)]


def designs_of(data: EventHistory, formula: Formula, frame: pd.DataFrame) -> list[Design]:
    """The design of each transition.

    Transitions with the same formula share one coding, as they do in the Bayesian model, so that
    a level or a spline term means the same in both.
    """
    formulas = list(per_transition(formula, data.transitions, "formula").values())
    designs: dict[int, Design] = {}
    for edge, text in enumerate(formulas):
        if edge not in designs:
            users = [k for k, other in enumerate(formulas) if other == text]
            designs |= dict.fromkeys(users, Design.learn(text, frame[at_risk_of(data, users)]))
    return [designs[edge] for edge in range(len(formulas))]


def at_risk_of(data: EventHistory, edges: Sequence[int]) -> Flags:
    """Marks the stays that are at risk of any of these transitions."""
    return np.isin(data.arrays.source, [data.edges[edge][0] for edge in edges])


def coded(design: Design, frame: pd.DataFrame, where: str) -> tuple[Floats, Floats]:
    """The matrix and offset on `frame`, which must tell the terms apart."""
    matrix, offset = design.code(frame)
    check_identifiable(matrix, design.terms, where, SOLVABLE)
    return matrix, offset


def require_events(events: Flags, where: str) -> None:
    if not events.any():
        raise ModelError(
            f"There are no events for {where}, so no effect on it can be estimated. Leave it out "
            "of the model."
        )


@shown_if_slow("Estimating")
def solve(
    sets: RiskSets,
    matrix: Floats,
    offset: Floats,
    terms: Sequence[str],
    where: str,
    efron: bool = False,
    weights: Floats | None = None,
) -> cox.Solution:
    """Maximise a partial likelihood, or say which terms it cannot tell apart."""
    try:
        return cox.solve(sets, matrix, offset, efron, weights)
    except NotIdentified as error:
        raise ModelError(
            f"The effect of {listing(np.array(terms)[error.terms])} on {where} cannot be "
            "estimated: among those at risk at each event, it is constant or follows from other "
            "terms. Remove it there, and do not use a covariate as both term and stratum."
        ) from None


def for_profiles(
    covariates: Covariates, predict: Callable[[pd.DataFrame], xr.Dataset]
) -> xr.Dataset:
    """Predict for one profile, or for each row of a DataFrame along a ``profile`` dimension."""
    frame = profiles({} if covariates is None else covariates)
    parts = [predict(frame.iloc[[row]]) for row in range(len(frame))]
    if covariates is None or isinstance(covariates, Mapping | pd.Series):
        return parts[0]
    result = xr.concat(parts, "profile", data_vars="all")
    return result.assign_coords(profile=frame.index.to_numpy())
