"""The model, every prior, and what the priors imply."""

from collections.abc import Iterator

from bayesms.inference.prior_groups import has_prior_draws
from bayesms.process.priors import PriorBlock
from bayesms.report.blocks import Block, Table, Text, limited_figure
from bayesms.report.digits import cell, level
from bayesms.report.estimates import Estimator, band
from bayesms.report.figures import forest, probability_figures
from bayesms.report.findings import Findings
from bayesms.report.label_text import arrow, joined, moment
from bayesms.report.sections.main_results import MOST_PANELS
from bayesms.specify.description import transition_parts

_MOST_OPEN = 6
_PRIOR_DRAWS, _FEW_PRIOR_DRAWS = 200, 100


def blocks(findings: Findings) -> Iterator[Block]:
    spec, display = findings.spec, findings.display.per_unit()
    yield Text(
        "Each hazard is a baseline that is constant between its cuts, times the hazard ratio of "
        "each term. The level is the baseline's mean log hazard, at the mean covariates of the "
        "transition's events. Normal(m, s) has the standard deviation s."
    )
    for k in range(len(spec.hazards)):
        caption = f"Cuts and priors of {arrow(findings.data, k)}."
        rows = [
            [
                display.term(part, k),
                (display.formula if part == "formula" else display.reworded)(text),
            ]
            for part, text in transition_parts(spec, k)
        ]
        yield Table(caption, ["Part", "Definition"], rows, folded=len(spec.hazards) > _MOST_OPEN)
    if findings.posterior.is_prior:
        return
    if scales := [variable for variable in spec.model.blocks if variable.scale]:
        yield _scales(findings, scales)
    yield from _coded_parameters(findings)
    yield Text("What the priors imply", "heading")
    if has_prior_draws(findings.posterior):
        yield from _implied(findings, findings.prior(findings.seed))
    else:
        which = "are flat" if not spec.model.codes else "are flat, or beyond PyMC's random draws"
        yield Text(f"Some priors {which}. They have no draws, so what they imply cannot be shown.")


def _coded_parameters(findings: Findings) -> Iterator[Table]:
    """Those of a user's functions that are single numbers, such as a Weibull shape."""
    rows = [
        [str(name), cell(band(draws, findings.prob, errors=True))]
        for name, draws in findings.posterior.dataset.data_vars.items()
        if "::" in str(name) and draws.ndim == 2
    ]
    if rows:
        yield Table("Parameters of the priors in PyMC.", ["Variable", "Posterior"], rows)


def _scales(findings: Findings, variables: list[PriorBlock]) -> Table:
    rows = []
    for variable in variables:
        summary = band(findings.posterior.dataset[variable.scale], findings.prob, errors=True)
        where = joined(arrow(findings.data, k) for k in variable.transitions)
        title = variable.scale_title(findings.spec.model.subject_of(variable))
        rows.append([findings.display.reworded(title), where, cell(summary, "plain", -2)])
    caption = "Standard deviations and step sizes, on the scale of the log hazard."
    return Table(caption, ["Scale", "Transition", "Posterior"], rows, labels=2)


def _implied(findings: Findings, prior: Estimator) -> Iterator[Block]:
    data, timeline, prob = findings.data, findings.timeline, findings.prob
    if findings.has_moves:
        # A prior's extreme hazards are slow to integrate.
        draws = _PRIOR_DRAWS if len(data.edges) <= _MOST_OPEN else _FEW_PRIOR_DRAWS
        before = prior.curve("state_probabilities", draws=draws)
        last = before.sel(time=timeline.times[-1])
        ranges = (
            f"{float(last['lower'][s]):.0%} to {float(last['upper'][s]):.0%} for “{state}”"
            for s, state in enumerate(data.states)
        )
        yield Text(
            f"Before fitting, the probability of each state at {moment(data, timeline.times[-1])} "
            f"had a {level(prob)} interval of about {joined(ranges)}."
        )
        after = band(findings.state_curves, prob)
        chart = probability_figures.prior_and_posterior(before, after, findings)
        caption = f"State probabilities under the prior ({draws} draws) and the posterior."
        if prior.sample_size:
            caption += f" The prior's are averaged over {prior.sample_size} random subjects."
        yield limited_figure(caption, chart, MOST_PANELS, "prior_and_posterior", "prior_states")
    if len(findings.hazard_ratios):
        chart = forest.over_priors(findings.hazard_ratios, prior)
        caption = "Hazard ratios under the prior and the posterior."
        yield limited_figure(caption, chart, MOST_PANELS, "prior_and_posterior", "prior_ratios")
