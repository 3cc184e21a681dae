"""``bayesms report``: the report of a saved fit."""

from glob import escape
from pathlib import Path
from typing import Annotated

import typer

from bayesms.cli.cluster import Scheduler, connected
from bayesms.cli.terminal import OverwriteFile, check_output, show, starting, wrapped
from bayesms.errors import ArgumentError


def report(
    fit: Annotated[Path, typer.Argument(help="A saved fit (.nc).")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="By default report.html, beside the fit."
        ),
    ] = None,
    overwrite: OverwriteFile = False,
    scheduler: Scheduler = None,
) -> None:
    """Write the report of a saved fit, with all that its analysis file asked for."""
    with starting():
        from bayesms.analysis.folder import note_rewritten
        from bayesms.analysis.plan import Plan
        from bayesms.analysis.results import Results
        from bayesms.fit import load
        from bayesms.report.page import linked_figures

    loaded, target = load(fit), output or fit.with_name("report.html")
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise ArgumentError(f'A report is a file that ends in .html, but --output is "{target}".')
    check_output(target, overwrite)
    if (plan := Plan.from_fit(loaded)) is None:
        loaded.report(target)
    else:
        for figure in target.parent.glob(f"{escape(target.stem)}-*.{plan.analysis.output.figures}"):
            check_output(figure, overwrite)
        with connected(scheduler) as executor:
            results = Results(plan, loaded, executor)
            for position in range(len(plan.requests)):
                results.quantity(position)
            if plan.analysis.output.checks:
                results.check()
            if plan.refits:
                results.main_tables()
                results.sensitivity()
            if plan.rivals:
                results.comparison()
            results.report(target)
    for name in (target.name, *linked_figures(target)):
        note_rewritten(target.with_name(name))
    show(wrapped(loaded.data.coding))
    show(f'Wrote "{target}".')
