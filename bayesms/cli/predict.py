"""``bayesms predict``: predictions for new subjects from a saved fit, without PyMC."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayesms.cli.terminal import OverwriteFile, check_output, show, starting, wrapped
from bayesms.errors import ArgumentError, counted, suggest

if TYPE_CHECKING:
    import pandas as pd

    from bayesms.inference.posterior import Posterior

_QUANTITIES = (
    "transition_probabilities",
    "first_passage_probabilities",
    "time_in_state",
    "expected_transitions",
)
_VALUES_PER_BLOCK = 10_000_000
_IfUnclear = Annotated[str | None, typer.Option(help="If the file does not show it.")]


def predict(
    fit: Annotated[Path, typer.Argument(help="A saved fit (.nc).")],
    subjects: Annotated[Path, typer.Argument(help="A table with a row of covariates per subject.")],
    times: Annotated[
        str | None,
        typer.Option(
            help="Times on the study's clock, such as 7,14,28. By default the quartiles of the "
            "study's times of transition."
        ),
    ] = None,
    start: Annotated[
        float | None, typer.Option(help="When the state is known. By default the earliest entry.")
    ] = None,
    from_state: Annotated[
        str | None, typer.Option(help="The state at the start. By default each that can be left.")
    ] = None,
    spent: Annotated[float, typer.Option(help="The time already spent in that state.")] = 0.0,
    quantity: Annotated[str, typer.Option(help=f"{', '.join(_QUANTITIES)}.")] = _QUANTITIES[0],
    prob: Annotated[float, typer.Option(help="The probability of the intervals.")] = 0.95,
    draws: Annotated[int | None, typer.Option(help="Use only about so many draws.")] = None,
    id: Annotated[
        str | None, typer.Option(help='The column of ids. By default "id", or the row\'s number.')
    ] = None,
    new_groups: Annotated[
        bool, typer.Option("--new-groups", help="Accept centres that the study did not have.")
    ] = False,
    encoding: _IfUnclear = None,
    separator: _IfUnclear = None,
    decimal: _IfUnclear = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV file to write.")] = Path(
        "predictions.csv"
    ),
    overwrite: OverwriteFile = False,
) -> None:
    """Write predictions with intervals for new subjects, from a saved fit."""
    with starting():
        from bayesms.checks.statistics.follow_up import typical_times
        from bayesms.data.operations.export import write_table
        from bayesms.inference import storage
        from bayesms.predict.new_subjects import read_subjects

    if quantity not in _QUANTITIES:
        raise ArgumentError(f'--quantity cannot be "{quantity}". {suggest(quantity, _QUANTITIES)}')
    check_output(output, overwrite, fit, subjects)
    posterior = storage.load(fit)
    options: Any = {"encoding": encoding, "separator": separator, "decimal": decimal}
    table, notes = read_subjects(
        posterior.spec, subjects, id, new_groups, options | {"sheet": sheet}
    )
    asked = {"start": start, "spent": spent, "draws": draws}
    stays = posterior.spec.data.arrays
    if times is None and not (stays.exit[stays.target >= 0] > (start or 0.0)).any():
        raise ArgumentError("The study has no transitions after the start. Give --times.")
    at = [*typical_times(posterior.spec, start or 0.0)] if times is None else _parsed_times(times)
    result = _predictions(posterior, table, quantity, at, from_state, prob, asked)
    write_table(result, output)
    show(wrapped(f"The fitted data: {posterior.spec.data.coding}"))
    for note in [*notes, *_caveats(posterior, result.attrs)]:
        show(wrapped(f"Note: {note}"))
    show(
        f"Wrote {output}: {quantity.replace('_', ' ')} of {counted(len(table), 'subject')} from "
        f"time {result.attrs['start']:g} to {', '.join(f'{time:g}' for time in at)}, with "
        f"{100 * prob:g}% intervals."
    )


def _parsed_times(text: str) -> list[float]:
    try:
        times = [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        times = []
    if not times or not all(map(math.isfinite, times)):
        raise ArgumentError(f'--times takes numbers with commas between, as in 7,14, not "{text}".')
    return times


def _predictions(
    posterior: "Posterior",
    table: "pd.DataFrame",
    quantity: str,
    times: list[float],
    from_state: str | None,
    prob: float,
    asked: dict[str, Any],
) -> "pd.DataFrame":
    """Summarise a block of subjects at a time, so that memory does not limit their number."""
    import pandas as pd

    from bayesms.fit import Fit
    from bayesms.predict.keywords import state_number
    from bayesms.predict.posterior_summary import summarize
    from bayesms.progress import progress_bar

    data, method = posterior.spec.data, getattr(Fit(posterior), quantity)
    sources = [state for state in data.states if state not in data.absorbing]
    if from_state is not None:
        sources = [data.states[state_number(data.states, from_state, "--from-state")]]
    cells = len(data.states) * max(len(data.states), len(data.transitions)) * len(times)
    size, parts = max(_VALUES_PER_BLOCK // (cells * math.prod(posterior.shape)), 1), []
    with progress_bar("Predicting", len(table)) as report:
        for first in range(0, len(table), size):
            result = method(times, covariates=table.iloc[first : first + size], **asked)
            parts.append(summarize(result.sel(from_state=sources), prob))
            report(first + size)
    whole = pd.concat(parts).rename_axis(index={"profile": table.index.name})
    whole.attrs = max((part.attrs for part in parts), key=lambda a: a.get("simulation_error", 0))
    return whole


def _caveats(posterior: "Posterior", attributes: dict[Any, Any]) -> list[str]:
    from bayesms.inference.diagnostics import sampling_problems

    if posterior.is_prior:
        return ["This file holds draws from the prior, so these are prior predictions."]
    caveats = list(sampling_problems(posterior))
    if error := attributes.get("simulation_error"):
        caveats.append(
            f"The computation is approximate, with an error of up to {error:.2g} in one draw."
        )
    return caveats
