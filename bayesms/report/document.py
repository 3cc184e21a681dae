"""Check what a report is asked for, gather its sections, and write it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bayesms.checks.result import CheckResult
from bayesms.classical.arguments import positions
from bayesms.data.writing import replacing
from bayesms.errors import ArgumentError, StorageError, held_warnings
from bayesms.inference.sampling import checked_seed
from bayesms.numerics.memo import ahead, remembering
from bayesms.progress import shown_if_slow
from bayesms.report.display import Display
from bayesms.report.estimates import Fitted, checked_draws, posterior_of
from bayesms.report.figure_files import FORMATS
from bayesms.report.findings import Findings
from bayesms.report.page import Page
from bayesms.report.sections import (
    abstract,
    check_results,
    lifetime,
    main_results,
    model_and_priors,
    reproducibility,
    requested_results,
    study_description,
    visit_records,
)
from bayesms.report.sections.baseline_table import group_levels
from bayesms.report.timeline import Timeline
from bayesms.specify.specification import Specification


@shown_if_slow("Making the report")
def write(fit: Fitted, path: str | os.PathLike[str], given: Mapping[str, Any]) -> Path:
    """`given` holds the keywords of `Fit.report`."""
    target = _checked_path(path)
    spec, seed = posterior_of(fit).spec, checked_seed(given["seed"])
    timeline = Timeline.of(spec, given["times"], given["start"], given["horizon"])
    display, sources = checked_layout(spec, given)
    findings = Findings(fit, given["prob"], seed, timeline, display)
    findings.results, findings.chosen_sources = _checked_results(given["results"]), sources
    refits, comparison = given["sensitivity"], given["comparison"]
    _check_table(refits, "sensitivity", "fit.sensitivity", "variation median lower upper shift")
    _check_table(comparison, "comparison", "bayesms.compare", "model elpd difference_se unreliable")
    # The package's warnings are for the report's reader, who will not see the terminal.
    with held_warnings() as held, remembering(), ahead(findings.slow_classical()):
        findings.checks = _checks(fit, given["checks"], seed)
        findings.groups = given["groups"] or _compared_column(findings)
        body = {
            "Data": [*study_description.blocks(findings)],
            "Results": [
                main_results.reading_note(findings),
                *requested_results.blocks(findings),
                *main_results.blocks(findings),
                *visit_records.errors(findings),
                *lifetime.blocks(findings),
            ],
            "Model and priors": [*model_and_priors.blocks(findings)],
            "Checks": [*check_results.blocks(findings, refits, comparison)],
            "Methods": [*reproducibility.blocks(findings)],
        }
        warnings = list(dict.fromkeys(map(study_description.without_ids, held)))
        summary = [*abstract.blocks(findings, warnings)]
        sections = {"Summary": summary, **body}
    title = "Multistate analysis" if given["title"] is None else str(given["title"])
    page = Page(target.stem, given["figures"])
    text = page.render(title, abstract.lead(findings), sections)
    for name, content in {
        **page.beside,
        target.name: text.encode(errors="backslashreplace"),
    }.items():
        with replacing(target.with_name(name)) as temporary:
            temporary.write_bytes(content)
    return target


def checked_layout(spec: Specification, given: Mapping[str, Any]) -> tuple[Display, list[int]]:
    """The wording, and the states to predict from. It needs no draws, so a run checks it first."""
    if given["figures"] not in (None, *FORMATS):
        raise ArgumentError(f'figures= is "svg", "pdf" or None, not {given["figures"]!r:.80}.')
    if given["groups"] is not None:
        group_levels(spec.data, given["groups"])
    states = spec.data.states
    transient = [state for state in states if state not in spec.data.absorbing]
    chosen = (transient[n] for n in positions(given["from_state"], transient, "from_state"))
    display = Display(spec, given["labels"], given["units"], given["per"])
    return display, sorted(set(map(states.index, chosen)))


def _compared_column(findings: Findings) -> str | None:
    """The first covariate whose every value a result compares with `by=`, as the arm of a trial."""
    for asked in findings.asked:
        own = {n: asked.values[n] for n in findings.spec.model.columns if n in asked.values.dims}
        for name, values in (asked.recipe.by if asked.recipe else own).items():
            with suppress(ArgumentError):
                if len(group_levels(findings.data, name)) == len(values):
                    return name
    return None


def _checked_path(path: Any) -> Path:
    """Refuse before the work, and never replace a fit or a data file by mistake."""
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
    if suffix not in (".html", ".htm"):
        raise ArgumentError(f'A report is an HTML file, such as "report.html", not {path!r:.80}.')
    if not Path(path).parent.is_dir():
        raise StorageError(f"{path} cannot be written: its folder does not exist. Create it first.")
    return Path(path)


def _checked_results(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ArgumentError('results= is a dict by title, such as {"Difference in risk": draws}.')
    for title, values in (given or {}).items():
        if checked_draws(values, f'The result "{title}"').size == 0:
            raise ArgumentError(f'The result "{title}" is empty. Check how it was selected.')
    return dict(given or {})


def _check_table(table: Any, keyword: str, maker: str, needed: str) -> None:
    names = {*table.columns, *table.index.names} if isinstance(table, pd.DataFrame) else set()
    if table is not None and not set(needed.split()) <= names:
        raise ArgumentError(f"{keyword}= takes the table that {maker} returns.")


def _checks(fit: Fitted, given: Any, seed: int) -> dict[str, CheckResult]:
    """Convergence is part of every report on a fit, whatever else was checked."""
    if given is None:
        return fit.check(seed=seed)
    if not isinstance(given, Mapping) or not all(
        isinstance(r, CheckResult) for r in given.values()
    ):
        raise ArgumentError("checks= takes the result of fit.check(), or {} to run none.")
    known = {result.name: result for result in given.values()}
    if "convergence" in known or fit._posterior.is_prior:
        return known
    return fit.check("convergence") | known
