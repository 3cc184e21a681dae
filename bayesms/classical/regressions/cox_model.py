"""Cox regression for the transitions of a multistate model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesms.classical.arguments import levels_of
from bayesms.classical.intervals import normal_quantile
from bayesms.classical.regressions.cox_prediction import CoxFit
from bayesms.classical.regressions.cox_strata import StrataNames
from bayesms.classical.regressions.regression import Formula, side_by_side, tabulate
from bayesms.classical.regressions.stacking import Block, Layout, Proportional, Shared
from bayesms.classical.window import Window
from bayesms.data import EventHistory
from bayesms.data.argument_checks import choice
from bayesms.data.weights import Weights
from bayesms.errors import ArgumentError, counted, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.newton import invert
from bayesms.progress import shown_if_slow

_FEW_CLUSTERS = 30


@shown_if_slow("Cox regression")
def cox(
    data: EventHistory,
    formula: Formula = None,
    *,
    ties: str = "efron",
    strata: StrataNames = None,
    robust: bool = False,
    weights: Weights = None,
    cluster: str | None = None,
    shared: Shared = None,
    proportional: Proportional = None,
    clock: str | Mapping[str, str] = "forward",
    prob: float = 0.95,
) -> CoxFit:
    """Fit a Cox model to each transition.

    A covariate may change between the rows of a subject, which makes it time-dependent.

    Parameters
    ----------
    data
        The event history.
    formula
        Such as ``"age + sex"``, or a dict by transition in which ``"*"`` stands for the rest.
    ties : {"efron", "breslow"}
        The approximation for tied events.
    strata
        Covariates whose values each get their own baseline hazards, or a dict of these by
        transition.
    robust
        Give sandwich errors, clustered by subject.
    weights
        A covariate of design weights, such as inverse probabilities, or ``{"frequency": "n"}``
        if each history stands for n identical subjects. Design weights make all errors robust,
        and are scaled to a mean of 1 over the subjects.
    cluster
        A covariate, or "id", whose values mark the independent units. All errors are then robust.
        If events recur, the default is "id".
    shared
        Terms with one effect on several transitions: ``"age"`` or a list, for all transitions
        that have the term, or a dict such as ``{"age": ["0->2", "1->2"]}``.
    proportional
        ``{"1->2": "0->2"}``, or the list ``["0->2", "1->2"]``, gives both one baseline hazard,
        and 1->2 the term "vs 0->2". That is the effect of being in state 1, as a time-dependent
        covariate. If the two have terms that are not `shared`, it is the effect where those are 0.
    clock : {"forward", "reset"}
        Measure time from the origin or from entry into the state. May be a dict by transition.
    prob
        The coverage of all intervals.

    Returns
    -------
    CoxFit
        Its ``table`` has the coefficients and hazard ratios by (transition, term).

    Examples
    --------
    >>> classical.cox(data, "age + sex").table  # doctest: +SKIP
    """
    everyone = Window.of(data, weights=weights)
    data, design = everyone.data, everyone.stays.weights
    normal_quantile(prob)
    efron = choice(ties, ("efron", "breslow"), "ties") == "efron"
    scaled = None if design is None else everyone.stays.weight / design.mean()
    blocks = Layout(data, formula, shared, proportional, clock, strata).fit(efron, scaled)
    coef, covariance, runaway = side_by_side([block.solution for block in blocks])
    cluster = "id" if cluster is None and data.recurrent else cluster
    units, by_design = _units(data, cluster, len(coef)), design is not None or cluster is not None
    if (robust or by_design) and len(coef):
        scores = [block.by_unit(units, block.solution.score_residuals()) for block in blocks]
        influence = np.hstack(scores) @ covariance
        covariance = influence.T @ influence
    ends = np.cumsum([len(block.solution.coef) for block in blocks], dtype=np.int64)
    placed = dict(zip(blocks, np.split(np.arange(len(coef)), ends), strict=False))
    labels, shown = _table_rows(data, placed)
    tables = tabulate(labels, coef[shown], covariance[np.ix_(shown, shown)], runaway[shown], prob)
    tests = {b.label: _tests(b, covariance[np.ix_(k, k)]) for b, k in placed.items() if len(k)}
    summary = pd.DataFrame.from_dict(tests, orient="index").rename_axis("transition")
    if (design is not None or data.recurrent) and len(summary):
        summary[["likelihood_ratio", "likelihood_ratio_p", "score", "score_p"]] = np.nan
    independent = units if by_design else None
    return CoxFit(*tables, summary, data, blocks, prob, independent)


def _units(data: EventHistory, cluster: str | None, terms: int) -> Ints:
    """The independent unit of each stay."""
    if cluster is None or (isinstance(cluster, str) and cluster == "id"):
        return data.arrays.subject
    units, levels = levels_of(data, cluster, "cluster")
    if len(levels) < 2:
        raise ArgumentError(f'"{cluster}" has one value, and cluster= needs many. Leave it out.')
    if len(levels) < max(_FEW_CLUSTERS, terms + 1):
        warn(
            f'"{cluster}" has only {len(levels)} clusters for {counted(terms, "coefficient")}, so '
            "robust errors tend to be too small. Compare with random_effects= in a Model."
        )
    return units


def _table_rows(data: EventHistory, placed: dict[Block, Ints]) -> tuple[list[Any], Ints]:
    """The (transition, term) of each row of the table, and the coefficient that it shows."""
    cells = [
        (part.edge, term, column)
        for block, columns in placed.items()
        for part in block.parts
        for term, column in zip(part.terms, columns[part.columns], strict=True)
    ]
    cells.sort(key=lambda cell: cell[0])
    labels = [(data.transitions[edge], term) for edge, term, _ in cells]
    return labels, np.array([column for *_, column in cells], dtype=np.int64)


def _tests(block: Block, covariance: Floats) -> dict[str, float]:
    fit, df = block.solution, len(covariance)
    statistics = {
        "likelihood_ratio": max(2 * (fit.log_likelihood - fit.null_log_likelihood), 0.0),
        "wald": np.nan if fit.runaway.any() else fit.coef @ invert(covariance) @ fit.coef,
        "score": fit.score_test,
    }
    return {
        "rows": len(block.rows),
        "events": len(block.sets.event_rows),
        "log_likelihood": fit.log_likelihood,
        "null_log_likelihood": fit.null_log_likelihood,
        "df": df,
        **statistics,
        **{f"{name}_p": special.chdtrc(df, value) for name, value in statistics.items()},
    }
