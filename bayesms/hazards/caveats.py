"""What a model does to the data, and which of its parts the data cannot inform."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesms.data.design import check_identifiable, level_label
from bayesms.errors import ModelError, listing
from bayesms.hazards.observed import Observed, Rows
from bayesms.hazards.structure import Hazard


def resolution_note(resolution: float | None, unit: str | None) -> list[str]:
    if resolution is None:
        return []
    step = f"{resolution:.6g}" + (f" ({unit})" if unit else "")
    return [
        f"Times are recorded in steps of {step}, so each transition is placed within the step "
        "that ends at its recorded time. resolution=None takes the times as exact."
    ]


def unsupported_parts(
    hazards: Sequence[Hazard], rows: Sequence[Rows], observed: Observed
) -> list[str]:
    """A sentence for each transition, term or level that rests on its prior."""
    return [
        sentence
        for hazard, own in zip(hazards, rows, strict=True)
        for sentence in _caveats(hazard, own, observed)
    ]


def _caveats(hazard: Hazard, rows: Rows, observed: Observed) -> Iterator[str]:
    if len(rows.stay) == 0:
        yield f"Nobody is at risk of {hazard.name}, so its hazard rests on the prior alone."
        return
    if not rows.event.any():
        yield (
            f"{hazard.name} has no events. The data only bound its hazard from above; its size "
            "and its hazard ratios rest on the prior alone."
        )
        return
    terms = hazard.design.terms
    try:
        check_identifiable(rows.matrix[:, : len(terms)], terms, hazard.name)
    except ModelError as problem:
        yield f"{problem} As it stands, that effect rests on the prior alone."
    for name in hazard.design.variables:
        values = observed.frame[name].iloc[rows.stay]
        present = values.unique()
        if name in hazard.design.levels or len(present) == 2:
            without = np.asarray(present)[~np.isin(present, values[rows.event].unique())]
            if len(without):
                yield (
                    f"{hazard.name} has no events where {name} is "
                    f"{listing(map(level_label, without))}, so the size of that hazard ratio "
                    "rests on its prior. Merge levels, or state a prior that you can defend."
                )
