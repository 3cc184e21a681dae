"""``bayesms run`` and ``bayesms demo``: an analysis file in, a folder of results out."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayesms.cli.cluster import Scheduler, connected
from bayesms.cli.terminal import CHECK_FAILED, FAILED, show, show_warning, starting, wrapped
from bayesms.errors import ArgumentError, held_warnings, listing, suggest

if TYPE_CHECKING:
    from bayesms.analysis.folder import Folder
    from bayesms.analysis.plan import Plan
    from bayesms.analysis.results import Results

WORKED = Path(__file__).with_name("worked")
DEMOS = sorted(file.stem for file in WORKED.glob("*.toml"))
SUMMARY = "summary.txt"

Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="FOLDER", help="Where results go. By default NAME-results, here."
    ),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results. Your own files are kept.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 3 if a check fails.")]


def run(
    analysis: Annotated[Path, typer.Argument(help="An analysis file, NAME.toml.")],
    output: Output = None,
    overwrite: Overwrite = False,
    strict: Strict = False,
    scheduler: Scheduler = None,
) -> None:
    """Fit an analysis file's model, and write tables, a figure and a report."""
    with starting():
        from bayesms.analysis.read_analysis import read_analysis, read_text

        # The quick refusals come before the slow imports.
        text = read_text(analysis)
        if not read_analysis(text).output.checks and strict:
            raise ArgumentError("--strict needs the checks. Remove checks = false from [output].")
        from bayesms.analysis.folder import Folder
        from bayesms.analysis.outputs import REPORT
        from bayesms.analysis.plan import Plan

    folder = Folder(output or Path(f"{analysis.stem}-results"), overwrite)
    warnings: list[str] = []
    try:
        with folder.claimed(), held_warnings() as warnings:
            plan = Plan.from_text(text, analysis.parent)
            with connected(scheduler) as executor:
                results, failures = _produce(plan, analysis.parent, folder, executor, warnings)
    except KeyboardInterrupt:
        if folder.written:
            show(f'The fit and the other finished files are in "{folder.path}".', err=True)
        raise
    finally:  # those that no summary has shown
        for warning in dict.fromkeys(warnings):
            show_warning(warning)
    report = f' Begin with "{folder.path / REPORT}".' if REPORT in folder.written else ""
    show(f'\nThe fit and its results are in "{folder.path}".{report}')
    for failure in failures:
        show(wrapped(f"Error: {failure}"), err=True)
    if failures:
        raise typer.Exit(FAILED)
    if strict and (failed := [name for name, r in results.checks.items() if r.passed is False]):
        show(f"Error: these checks failed: {listing(failed, quote=False)}.", err=True)
        raise typer.Exit(CHECK_FAILED)


def demo(
    name: Annotated[
        str | None, typer.Argument(help=f"{', '.join(DEMOS)}. By default ventilation.")
    ] = None,
    output: Output = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a worked analysis, of data that come with the package."""
    if name not in (None, *DEMOS):
        raise ArgumentError(f'There is no worked analysis "{name}". {suggest(name, DEMOS)}')
    folder = output or Path(f"{name or 'demo'}-results")
    run(WORKED / f"{name or 'ventilation'}.toml", folder, overwrite)


def _produce(
    plan: "Plan", source: Path, folder: "Folder", executor: Any, warnings: list[str]
) -> tuple["Results", list[str]]:
    import matplotlib

    from bayesms.analysis.outputs import save_fit, write_results
    from bayesms.analysis.results import Results
    from bayesms.cli.run_summary import summary

    matplotlib.use("agg")  # a command never opens a window
    results = Results(plan, plan.sample(source, executor), executor)
    save_fit(results.fit, folder, _try_again)
    if plan.analysis.fit.progress is not False:
        show("The fit is saved. Working out the results.", err=True)
    failures = write_results(results, folder)
    text = summary(results, warnings)
    warnings.clear()
    show(f"\n{text}")
    whole = "\n\n".join([text, *(wrapped(f"Error: {failure}") for failure in failures)])
    folder.write(SUMMARY, lambda path: path.write_text(f"{whole}\n", encoding="utf-8"))
    return results, failures


def _try_again(trouble: str) -> bool:
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return False
    show(wrapped(trouble), err=True)
    return typer.confirm("The fit is still in memory. Try to save it again?", True, err=True)
