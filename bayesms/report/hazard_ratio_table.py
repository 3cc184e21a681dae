"""A fit's hazard ratios as one table, and those of the nearest Cox model."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.checks.against_classical.counterparts import reference_estimates
from bayesms.process.hazard import Hazard
from bayesms.report.estimates import PARTS, Estimator, band
from bayesms.report.label_text import duration
from bayesms.report.ratio_curves import basis_terms
from bayesms.specify.specification import Specification

COX = [f"cox_{part}" for part in PARTS]
ALL_TIMES = "all times"
_NAMES = ["origin", "term", "label", "k", "period"]


def ratio_table(estimator: Estimator, errors: bool = False) -> pd.DataFrame:
    """A row for each term, transition and, if the effect changes with time, period.

    `origin` is the formula's term behind `term`, `label` its wording, and `k` the position of
    the transition. The coefficients of a basis are left to `ratio_curves`.
    """
    spec, rows, varying = estimator.spec, [], estimator.spec.options.varying(estimator.spec.hazards)
    for k, hazard in enumerate(spec.hazards):
        in_curves = basis_terms(hazard.design)
        ends = np.append(hazard.effect_cuts, 2 * hazard.effect_cuts.max(initial=1.0))
        draws = estimator.fit.hazard_ratios(ends).isel(transition=k)
        for j, (term, origin) in enumerate(zip(hazard.terms, hazard.origins, strict=True)):
            if term in in_curves:
                continue
            periods = _periods(spec, hazard) if (k, j) in varying else [""]
            own: xr.DataArray = draws.sel(term=term).isel(time=slice(len(periods)))
            step, label = estimator.display.steps.get(term, 1), estimator.display.term(term, k)
            with np.errstate(over="ignore"):
                own = own**step
            summary = band(own, estimator.prob, errors)
            for n, period in enumerate(periods):
                numbers = {str(name): float(part[n]) for name, part in summary.items()}
                rows.append(
                    dict(zip(_NAMES, (origin, term, label, k, period), strict=True)) | numbers
                )
    if not rows:
        return pd.DataFrame(columns=[*_NAMES, *PARTS])
    return _by_term(pd.DataFrame(rows))


def with_cox(table: pd.DataFrame, estimator: Estimator) -> pd.DataFrame:
    """Add the columns `COX`. Cox's one ratio for an effect that changes gets a row of its own."""
    changing = table.loc[table["period"] != "", _NAMES[:-1]].drop_duplicates()
    table = pd.concat([table, changing.assign(period=ALL_TIMES)], ignore_index=True)
    spec, nothing = estimator.spec, [np.nan] * 4
    known = reference_estimates(estimator.posterior, estimator.prob)
    cells = [(row.k, spec.hazards[row.k].terms.index(row.term)) for row in table.itertuples()]
    coef, _, lower, upper = np.transpose([known.get(cell, nothing) for cell in cells])
    steps = [[estimator.display.steps.get(term, 1)] for term in table["term"]]
    with np.errstate(over="ignore"):
        table[COX] = np.column_stack([np.exp(coef), lower, upper]) ** steps
    table.loc[~table["period"].isin(["", ALL_TIMES]), COX] = np.nan
    return _by_term(table)


def entangled(spec: Specification) -> list[str]:
    """The formula's terms whose ratios mean little alone: curves, interactions and their parts."""
    found = []
    for design in (hazard.design for hazard in spec.hazards):
        variables = {origin: design.variables_of[origin] for origin in design.origins}
        uses = Counter(name for names in variables.values() for name in names)
        for origin, names in variables.items():
            curve = design.origins.count(origin) > 1 and not set(names) <= set(design.levels)
            found += [origin] * (curve or ":" in origin or any(uses[name] > 1 for name in names))
    return list(dict.fromkeys(found))


def _by_term(table: pd.DataFrame) -> pd.DataFrame:
    keys = [table["k"].to_numpy(int), *(pd.factorize(table[c])[0] for c in ("term", "origin"))]
    return table.iloc[np.lexsort(keys)].reset_index(drop=True)


def _periods(spec: Specification, hazard: Hazard) -> list[str]:
    cuts, data = hazard.effect_cuts, spec.data
    clock = " in the state" if hazard.clock == "reset" else ""
    inner = [f"{a:,.6g} to {duration(data, b)}" for a, b in pairwise(cuts)]
    periods = [f"up to {duration(data, cuts[0])}", *inner, f"after {duration(data, cuts[-1])}"]
    return [period + clock for period in periods]
