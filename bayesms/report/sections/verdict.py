"""Whether to trust the results, in plain words. The checks' own messages go to the analyst."""

from collections.abc import Iterator, Sequence

from bayesms.checks.registry import CHECKS, check_title, checks_for
from bayesms.checks.result import CheckResult
from bayesms.errors import counted, listing
from bayesms.report.blocks import Block, Items
from bayesms.report.findings import Findings
from bayesms.report.label_text import joined, label_text
from bayesms.report.sections import lifetime, visit_records

_UNSEEN = "No check can show confounding, or censoring that depends on prognosis."
_VISITS = "The results assume that no visit was made or missed because the state had changed. "
_MOST_PLACES = 3


def verdict(findings: Findings) -> Items:
    judged = {name: r for name, r in findings.checks.items() if r.passed is not None}
    failed = [result for result in judged.values() if not result.passed]
    serious = [result for result in failed if result.matters is not False]
    if findings.posterior.is_prior:
        text = "Every estimate here is what the priors imply before fitting. None is a finding."
        texts = [text, *(_consequence(findings, result) for result in failed)]
        return Items(texts, "This is a sample from the prior")
    if any(result.name == "convergence" for result in failed):
        return Items(
            [CHECKS["convergence"].consequence],
            "The fit did not converge: do not use these numbers",
        )
    untested = [*lifetime.untested(findings), *visit_records.uneven_follow_up(findings)]
    if set(findings.checks) <= {"convergence"}:
        text = "The computation converged, but the model may not suit these data."
        return Items([text, *untested], "The model's assumptions were not checked", "caveat")
    small = joined(f"“{check_title(own.name)}”" for own in failed if own.matters is False)
    minor = [f"What {small} found is too small to change the results."] * bool(small)
    if serious:
        title = f"Use with care: {len(serious)} of {counted(len(judged), 'check')} found a problem"
        return Items([*(_consequence(findings, own) for own in serious), *minor, *untested], title)
    unseen = _VISITS * (not findings.spec.likelihood.has_times) + _UNSEEN
    passed = f"{len(judged) - len(failed)} of {counted(len(judged), 'check')} passed"
    texts = [*untested, " ".join([*minor, unseen])]
    if untested:
        return Items(texts, f"{passed}, but some results rest on what they cannot test", "caveat")
    return Items(texts, f"The results can be used: {passed}", "sound")


def notes(findings: Findings, warnings: Sequence[str]) -> Iterator[Block]:
    """The warnings without their Python, and then all that the analyst can act on, folded."""
    parts = [findings.display.plain(text) for text in warnings]
    if caveats := [text for text, _ in parts if text]:
        yield Items(caveats, "Caveats", "caveat")
    failed = (r for r in findings.checks.values() if r.passed is not None and not r.passed)
    advice = [f"{check_title(result.name)}. {result.message}" for result in failed]
    advice += [text for text, (_, cut) in zip(warnings, parts, strict=True) if cut]
    if advice:
        yield Items(advice, f"For the analyst: {counted(len(advice), 'note')}", "folded")


def _consequence(findings: Findings, result: CheckResult) -> str:
    check, table = checks_for(findings.spec).get(result.name), result.table
    if check is None or not check.consequence:
        return f"“{check_title(result.name)}” failed: see Checks."
    level = next((name for name in ("where", "transition") if name in table.index.names), None)
    if level is None or "flagged" not in table:
        return check.consequence
    rows = table[table["flagged"].astype(bool)].reset_index()
    if "quantity" in rows and (rows["quantity"] != "landmark").any():
        rows = rows[rows["quantity"] != "landmark"]  # they follow from the hazards that are named
    places = dict.fromkeys(label_text(findings.data, own.split(", ")[0]) for own in rows[level])
    if "term" in rows:
        pairs = zip(rows["term"], rows[level], strict=True)
        places = dict.fromkeys(f"“{findings.display.term(t)}” on {own}" for t, own in pairs)
    where = findings.display.reworded(listing(places, _MOST_PLACES, quote=False))
    return check.consequence + f" Affected: {where.replace('->', ' → ')}." * bool(where)
