"""``bayesms report``: the report of a saved fit."""

from pathlib import Path
from typing import Annotated

import typer

from bayesms.cli.cluster import Scheduler, connected
from bayesms.cli.terminal import show, wrapped
from bayesms.errors import ArgumentError, StorageError


def report(
    fit: Annotated[Path, typer.Argument(help="A saved fit (.nc).")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="By default report.html, beside the fit."
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace that file if it exists.")
    ] = False,
    scheduler: Scheduler = None,
) -> None:
    """Write the report of a saved fit, with all that its analysis file asked for."""
    from bayesms.analysis.folder import note_rewritten
    from bayesms.analysis.plan import Plan
    from bayesms.analysis.results import Results
    from bayesms.fit import load

    loaded, target = load(fit), output or fit.with_name("report.html")
    _check_target(target, overwrite)
    if (plan := Plan.from_fit(loaded)) is None:
        loaded.report(target)
    else:
        with connected(scheduler) as executor:
            results = Results(plan, loaded, executor)
            for position in range(len(plan.requests)):
                results.quantity(position)
            if plan.analysis.output.checks:
                results.check()
            if plan.refits:
                results.main_tables()
                results.sensitivity()
            results.report(target)
    note_rewritten(target)
    show(wrapped(loaded.data.coding))
    show(f'Wrote "{target}".')


def _check_target(target: Path, overwrite: bool) -> None:
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise ArgumentError(f'A report is a file that ends in .html, but --output is "{target}".')
    if not target.parent.is_dir():
        raise StorageError(f'There is no folder "{target.parent}". Make it, or change --output.')
    if target.exists() and not overwrite:
        raise StorageError(
            f'"{target}" exists already. Choose another name with --output, or pass --overwrite.'
        )
