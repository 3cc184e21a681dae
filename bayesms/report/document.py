"""Check what a report is asked for, gather its sections, and write it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesms.checks.result import CheckResult
from bayesms.data.writing import replacing
from bayesms.errors import ArgumentError, StorageError, counted, held_warnings
from bayesms.inference.sampling import checked_seed
from bayesms.report import page
from bayesms.report.estimates import Fitted, checked_draws, posterior_of
from bayesms.report.findings import Findings
from bayesms.report.sections import (
    abstract,
    check_results,
    main_results,
    model_and_priors,
    reproducibility,
    requested_results,
    study_description,
)
from bayesms.report.timeline import Timeline


def write(fit: Fitted, path: str | os.PathLike[str], given: Mapping[str, Any]) -> Path:
    """`given` holds the keywords of `Fit.report`."""
    target = _checked_path(path)
    spec, seed = posterior_of(fit).spec, checked_seed(given["seed"])
    timeline = Timeline.of(spec, given["times"], given["start"], given["horizon"])
    findings = Findings(fit, given["prob"], seed, timeline)
    findings.results = _checked_results(given["results"])
    _check_sensitivity(given["sensitivity"])
    # The package's warnings are for the report's reader, who will not see the terminal.
    with held_warnings() as held:
        findings.checks = _checks(fit, given["checks"], seed)
        body = {
            "Data": [*study_description.blocks(findings)],
            "Results": [*main_results.blocks(findings), *requested_results.blocks(findings)],
            "Model and priors": [*model_and_priors.blocks(findings)],
            "Checks": [*check_results.blocks(findings, given["sensitivity"])],
            "Methods": [*reproducibility.blocks(findings)],
        }
    caveats = list(dict.fromkeys(map(study_description.without_ids, held)))
    sections = {"Summary": [*abstract.blocks(findings, caveats)], **body}
    title = "Multistate analysis" if given["title"] is None else str(given["title"])
    text = page.render(title, _subtitle(findings), sections)
    with replacing(target) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")
    return target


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


def _check_sensitivity(table: Any) -> None:
    names = {*table.columns, *table.index.names} if isinstance(table, pd.DataFrame) else set()
    if table is not None and not {"variation", "median", "lower", "upper", "shift"} <= names:
        raise ArgumentError("sensitivity= takes the table that fit.sensitivity returns.")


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


def _subtitle(findings: Findings) -> str:
    study, run = findings.data, findings.posterior.run
    subjects = counted(run.subjects or study.n_subjects, "subject")
    if run.partitions:
        subjects += f" (described by a sample of {study.n_subjects:,})"
    return (
        f"A Bayesian multistate model of {subjects}, with {counted(len(study.states), 'state')} "
        f"and {counted(len(study.edges), 'transition')}."
    )
