"""What an analysis file asks of a fit, and the tables that a run writes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms import classical
from bayesms.analysis.plan import Plan
from bayesms.checks.result import VERDICTS, CheckResult
from bayesms.checks.statistics.follow_up import (
    has_fixed_covariates,
    possible_rows,
    within_follow_up,
)
from bayesms.data.formulas.design import level_label
from bayesms.errors import warn
from bayesms.evaluate import refitting
from bayesms.evaluate.model_comparison import compare
from bayesms.evaluate.sensitivity_analysis import AS_FITTED, with_shifts
from bayesms.fit import Fit
from bayesms.model import Model
from bayesms.predict.posterior_summary import summarize
from bayesms.predict.quantities.ratio_steps import numbers_in
from bayesms.report import plots
from bayesms.report.estimates import Estimator
from bayesms.report.timeline import Timeline
from bayesms.specify.specification import Specification

HAZARD_RATIOS, PROBABILITIES = "hazard_ratios", "transition_probabilities"
MEAN_COUNTS = "mean_counts"
SENSITIVITY, COMPARISON = "sensitivity", "comparison"
_TITLES = {HAZARD_RATIOS: "Hazard ratios", PROBABILITIES: "Transition probabilities"}
_TITLES[MEAN_COUNTS] = "Mean numbers of recurrent events"
Tables = dict[str, pd.DataFrame]  # by the name of the file, without ".csv"
_STATISTICS = ["mean", "median", "sd", "lower", "upper"]
_CLASSICAL = {
    "estimate": "aalen_johansen",
    "lower": "aalen_johansen_lower",
    "upper": "aalen_johansen_upper",
    "at_risk": "at_risk",
}


@dataclass
class Results:
    """Each method makes one part. The report has whichever parts were made before it."""

    plan: Plan
    fit: Fit
    executor: Any = None
    answers: dict[str, xr.DataArray] = field(default_factory=dict)  # by title
    titles: dict[str, str] = field(default_factory=dict)  # by the name of the file
    checks: dict[str, CheckResult] = field(default_factory=dict)
    tables: Tables = field(default_factory=dict)

    @property
    def prob(self) -> float:
        return self.plan.analysis.output.prob

    def main_tables(self) -> Tables:
        made, spec = {}, self.fit._posterior.spec
        for name, draws in self._main_draws(self.fit):
            if name == PROBABILITIES:
                made[name] = _beside_aalen_johansen(draws, spec, self.prob)
            elif name == MEAN_COUNTS:
                made[name] = _beside_mean_count(draws, self.plan.timeline, self.prob)
            else:
                made[name] = _summary(draws, self.prob)
                made[name]["per"] = self._steps(made[name])
        if PROBABILITIES not in made:
            warn(
                "A covariate changes over time, or exists only in some states, so there is no "
                "average to tabulate or draw. Ask for probabilities in [[quantities]], with "
                "its values in covariates."
            )
        return self._keep(made)

    def quantity(self, position: int) -> Tables:
        made = {}
        for name, title, draws in self._answers(self.fit, position):
            requested = self.plan.requests[position].name  # for the report's units
            self.answers[title], self.titles[name] = draws.assign_attrs(requested=requested), title
            made[name] = _summary(draws, self.prob)
        return self._keep(made)

    def comparisons(self) -> Tables:
        line = self.plan.timeline
        if line.spec.likelihood.has_times:
            made = self.fit.compare_classical(line.times, line.start, prob=self.prob)
            made[PROBABILITIES] = made[PROBABILITIES].assign(start=line.start)
        else:
            made = self.fit.compare_classical(prob=self.prob)
        ratios, steps = made[HAZARD_RATIOS], self._steps(made[HAZARD_RATIOS])
        scaled = ratios.filter(regex="^(posterior|cox|likelihood)").pow(steps, axis=0)
        made[HAZARD_RATIOS] = ratios.assign(**scaled, per=steps)
        return self._keep({f"classical_{name}": t for name, t in made.items() if len(t)})

    def check(self) -> Tables:
        self.checks = self.fit.check()
        details = {f"check_{name}": c.table for name, c in self.checks.items() if len(c.table)}
        rows = [(name, VERDICTS[c.passed], c.message) for name, c in self.checks.items()]
        verdicts = pd.DataFrame(rows, columns=["check", "verdict", "message"]).set_index("check")
        return self._keep({"checks": verdicts, **details})

    def sensitivity(self) -> Tables:
        """As `Fit.sensitivity` does for one quantity, but with each refit serving them all."""
        titles = {n: title for n, title in (self.titles | _TITLES).items() if n in self.tables}
        found = {name: {AS_FITTED: self.tables[name]} for name in titles}
        for variation, refit in self._refitted(self.plan.refits):
            answers = (self._answers(refit, k) for k in range(len(self.plan.requests)))
            asked = {name: draws for each in answers for name, _, draws in each}
            for name, draws in (dict(self._main_draws(refit)) | asked).items():
                if name in found:
                    found[name][variation] = _summary(draws, self.prob)
        parts = [_side_by_side(each) for each in found.values()]
        table = pd.concat(parts, keys=list(titles.values()), names=["result"])
        return self._keep({SENSITIVITY: table})

    def comparison(self) -> Tables:
        results = {title: refit.loo() for title, refit in self._refitted(self.plan.rivals)}
        return self._keep({COMPARISON: compare({AS_FITTED: self.fit.loo(), **results})})

    def figure(self, path: Path) -> None:
        import matplotlib.pyplot as plt

        line = self.plan.timeline
        axes = plots.against_aalen_johansen(self.fit, line.times, line.start, prob=self.prob)
        try:
            # With its layout engine attached, a figure is drawn twice to be saved.
            figure = axes[0].figure
            figure.set_dpi(150)
            figure.get_layout_engine().execute(figure)
            figure.set_layout_engine(None)
            figure.savefig(path, dpi=150)
        finally:
            plt.close(axes[0].figure)

    def report(self, path: Path) -> None:
        output = self.plan.analysis.output
        self.fit.report(
            path,
            title=self.plan.analysis.title,
            times=output.times,
            start=output.start,
            horizon=output.horizon,
            results=self.answers,
            checks=self.checks,
            sensitivity=self.tables.get(SENSITIVITY),
            comparison=self.tables.get(COMPARISON),
            prob=self.prob,
            **output.layout(),
        )

    def _refitted(self, models: Mapping[str, Model]) -> Iterator[tuple[str, Fit]]:
        progress, posterior = self.plan.analysis.fit.progress is not False, self.fit._posterior
        specs = {title: model._spec for title, model in models.items()}
        for title, own in refitting.refits(posterior, specs, 0, self.executor, progress):
            yield title, Fit(own)

    def _steps(self, ratios: pd.DataFrame) -> list[float]:
        """The units that each row's hazard ratio is for."""
        return [self.plan.display.steps.get(t, 1) for t in ratios.index.get_level_values("term")]

    def _keep(self, made: Tables) -> Tables:
        self.tables |= made
        return made

    def _main_draws(self, fit: Fit) -> Iterator[tuple[str, xr.DataArray]]:
        line, estimator = self.plan.timeline, Estimator(fit, timeline=self.plan.timeline)
        if any(hazard.terms for hazard in estimator.spec.hazards):
            # A refit may lack a term.
            parts = numbers_in(estimator.spec.hazards)
            per = {name: step for name, step in self.plan.display.per.items() if name in parts}
            yield HAZARD_RATIOS, fit.hazard_ratios(per=per)
        if has_fixed_covariates(estimator.spec):
            # The report's estimator, so that the table and the report have the same numbers.
            draws = estimator.draws(PROBABILITIES, line.times, estimator.table_draws)
            yield PROBABILITIES, draws
            if recurrent := list(fit.data.recurrent):
                draws = estimator.draws("expected_transitions", line.times, estimator.table_draws)
                sources = [state for state in fit.data.states if state not in fit.data.absorbing]
                yield MEAN_COUNTS, draws.sel(from_state=sources, transition=recurrent)

    def _answers(self, fit: Fit, position: int) -> Iterator[tuple[str, str, xr.DataArray]]:
        """The file's name, the title and the draws. No text of the user's enters a file's name."""
        request = self.plan.requests[position]
        for k, (title, draws) in enumerate(request.answer(fit, self.executor).items()):
            contrast = f"_{draws.name}" if k else ""
            yield f"quantity_{position + 1}_{request.name}{contrast}", title, draws


def _summary(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """`summarize`, with what the numbers mean in further columns, since a CSV has no attributes."""
    table = summarize(draws, prob)
    return table.assign(prob=prob, **{k: v for k, v in draws.attrs.items() if np.isscalar(v)})


def _beside_aalen_johansen(draws: xr.DataArray, spec: Specification, prob: float) -> pd.DataFrame:
    """P(start, t), the classical estimate, and the number at risk in `from_state`."""
    table = _summary(draws, prob)
    if not spec.likelihood.has_times:
        return possible_rows(table, spec.data)
    data = spec.observed.data
    shared = {"start": draws.attrs["start"], "prob": prob, "weights": spec.likelihood.weight_column}
    estimator = partial(classical.aalen_johansen, data, **shared)
    estimate = within_follow_up(estimator, data, draws["time"].values)
    steps = estimate[list(_CLASSICAL)].to_dataframe(list(table.index.names))
    for k, (name, column) in enumerate(_CLASSICAL.items(), len(_STATISTICS)):
        table.insert(k, column, steps[name])
    return possible_rows(table, data)


def _beside_mean_count(draws: xr.DataArray, line: Timeline, prob: float) -> pd.DataFrame:
    table, sources = _summary(draws, prob), draws["from_state"]
    parts = (
        line.classical(classical.mean_count, line.times, prob=prob, initial=state)
        for state in sources.values.tolist()
    )
    steps = xr.concat(parts, sources).to_dataframe(list(table.index.names))
    for k, part in enumerate(("estimate", "lower", "upper"), len(_STATISTICS)):
        table.insert(k, f"classical_{part}".removesuffix("_estimate"), steps[part])
    return table


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The refits of each row of a result, next to each other."""
    parts = {name: table[_STATISTICS].set_axis(_row_names(table)) for name, table in tables.items()}
    whole = with_shifts(parts, ["variation", "where"]).swaplevel()
    whole = whole.iloc[np.argsort(pd.factorize(whole.index.get_level_values(0))[0], kind="stable")]
    # What no draw of any fit changes, such as staying in an absorbing state, says nothing.
    return whole[(whole["sd"] != 0).groupby("where").transform("any")]


def _row_names(table: pd.DataFrame) -> list[str]:
    """Labels as one text, so that results with different dimensions fit in one table."""
    names = table.index.names
    return [
        ", ".join(f"{n} {level_label(v)}" for n, v in zip(names, row, strict=True) if n is not None)
        for row in table.index.to_frame().itertuples(index=False)
    ]
