"""From an analysis file to a folder of results."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from bayesms.analysis.folder import Folder
from bayesms.analysis.results import PROBABILITIES, Results, Tables
from bayesms.data.operations.export import write_table
from bayesms.errors import BayesmsError, StorageError
from bayesms.fit import Fit
from bayesms.numerics.memo import remembering
from bayesms.progress import progress_bar

FIT, FIGURE, REPORT = "fit.nc", f"{PROBABILITIES}.png", "report.html"


def save_fit(fit: Fit, folder: Folder, try_again: Callable[[str], bool]) -> None:
    """Sampling may have taken hours, so a fit that its folder refuses is not given up.

    `try_again` is told the trouble, and may wait for it to be mended.
    """
    while FIT not in folder.written:
        try:
            folder.write(FIT, fit.save)
        except StorageError as error:
            if FIT in folder.written:
                raise
            if spare := _saved_elsewhere(fit):
                raise StorageError(f'{error} The fit is saved as "{spare}" instead.') from error
            if not try_again(str(error)):
                raise StorageError(
                    f"{error} The fit is not saved. seed = {fit.seed} in [fit] gives it again."
                ) from error


def _saved_elsewhere(fit: Fit) -> Path | None:
    with suppress(OSError):
        spare = Path(tempfile.mkdtemp(prefix="bayesms-"))  # private, as the fit holds the data
        with suppress(OSError):
            fit.save(spare / FIT)
            return spare / FIT
        spare.rmdir()
    return None


@remembering()
def write_results(results: Results, folder: Folder) -> list[str]:
    """Make every part that can be made, and return a sentence for each that could not."""
    failures, quiet = list[str](), results.plan.analysis.fit.progress is False
    with progress_bar("", show=False if quiet else None):
        for what, make in _steps(results, folder):
            try:
                with progress_bar(what.partition(' "')[0]):
                    tables = make() or {}
                for name, table in tables.items():
                    folder.write(f"{name}.csv", partial(write_table, table))
            except Exception as error:  # Whatever stops one part, the others are worth having.
                kind = "" if isinstance(error, BayesmsError) else f"{type(error).__name__}: "
                failures.append(f"{what} could not be made. {kind}{error}")
    return failures


def _steps(results: Results, folder: Folder) -> Iterator[tuple[str, Callable[[], Tables | None]]]:
    yield "The main tables", results.main_tables
    for position, request in enumerate(results.plan.requests):
        yield f'The quantity "{request.title}"', partial(results.quantity, position)
    yield "The comparison with classical estimates", results.comparisons
    if results.plan.analysis.output.checks:
        yield "The checks", results.check
    if results.plan.refits:
        yield "The sensitivity analysis", results.sensitivity
    if results.plan.rivals:
        yield "The comparison of models", results.comparison
    if PROBABILITIES in results.tables and len(results.fit.data.states) > 1:
        yield "The figure", partial(folder.write, FIGURE, results.figure)
    if results.plan.analysis.output.report:
        yield "The report", partial(_write_report, results, folder)


def _write_report(results: Results, folder: Folder) -> None:
    """The page and its figures are made elsewhere, so that the folder can account for each."""
    with tempfile.TemporaryDirectory(prefix="bayesms-") as spare:
        results.report(Path(spare, REPORT))
        for file in sorted(Path(spare).iterdir()):
            folder.write(file.name, partial(shutil.copyfile, file))
