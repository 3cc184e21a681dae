"""The layout with one row for each visit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesms.data import graph
from bayesms.data.reading.draft import time_order
from bayesms.data.reading.layout_keywords import as_list
from bayesms.data.reading.state_names import label
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import is_first
from bayesms.data.visits.visit_assembly import Visits
from bayesms.data.visits.visit_intervals import DATED, KINDS, SEEN
from bayesms.data.vocabulary import sounds_like_death
from bayesms.data.wording import quoted
from bayesms.errors import DataError, listing
from bayesms.numerics.arrays import Ints

_UNSTATED = 0
# The cells that each keyword's column may have, and how to say so.
_CELLS = {
    "observation": (
        {"": _UNSTATED, **KINDS, **{str(kind): kind for kind in KINDS.values()}},
        'Write "visit", "watched" or "dated", or 1, 2 and 3 as in R\'s msm.',
    ),
    "verified": (
        dict.fromkeys(("1", "true", "yes", "y"), 1)
        | dict.fromkeys(("0", "false", "no", "n", ""), 0),
        "Write 1 where the state is known to be true, and 0 elsewhere.",
    ),
}


def read_visits(reading: Reading, dated: object, uncertain: object) -> Visits:
    names = reading.names
    if names.edges is None:
        reading.findings.problems.append(
            "Visits do not show which moves are direct, as several may lie between two of them. "
            'Declare those, as in transitions=["well->ill", "well->dead", "ill->dead"].'
        )
    exact = [names.number(state, "dated") for state in as_list([] if dated is None else dated)]
    sets = _declare_sets(reading, uncertain)
    reading.read_times(["time"])
    code, time = reading.read_states("state", may_censor=False), reading.times["time"]
    stated, verified = (_read_marks(reading, keyword) for keyword in ("observation", "verified"))
    rows = reading.readable_rows()
    rows = rows[time_order(reading.subject[rows], time[rows])]
    code, stated = code[rows], stated[rows]
    entered = is_first(reading.subject[rows]) | (code != np.roll(code, 1))
    kind = np.where(
        stated == _UNSTATED, np.where(entered & np.isin(code, exact), DATED, SEEN), stated
    )
    if dated is None and "observation" not in reading.columns:
        _doubt_undated_deaths(reading, code, len(names.names) - len(sets))
    return Visits(rows, time[rows], code, kind, verified[rows] > 0, exact, sets)


def _declare_sets(reading: Reading, uncertain: object) -> dict[str, list[int]]:
    names, given = reading.names, {} if uncertain is None else uncertain
    if not isinstance(given, Mapping):
        raise DataError('uncertain= gives the states of each code, as in {"99": ["1", "2"]}.')
    sets = {
        label(code): [names.number(state, "uncertain") for state in as_list(states)]
        for code, states in given.items()
    }
    for code, states in sets.items():
        if code in (*names.names, *names.renamed) or not states:
            raise DataError(
                f"{quoted(code)} in uncertain= must stand for some of the states, and be none "
                "itself. List them, and leave the code out of states= and transitions=."
            )
    names.declare_sets(sets)
    return sets if names.closed else {}  # Until then, states may yet be found after the codes.


def _read_marks(reading: Reading, keyword: str) -> Ints:
    if keyword not in reading.columns:
        return np.zeros(len(reading.subject), dtype=np.int64)
    column, (meanings, remedy) = reading.columns[keyword], _CELLS[keyword]
    cells, found = pd.factorize(reading.table.frame[column])
    labels = reading.table.value_labels.get(column, {})
    # Labels that say what is meant hold whatever their codes are.
    spellings = [(label(labels.get(cell, cell)), label(cell)) for cell in [*found, None]]
    marks = np.array([meanings.get(a.lower(), meanings.get(b.lower(), -1)) for a, b in spellings])
    what = "{n} cell[|s] of {column} [has|have] no meaning for " + f"{keyword}="
    reading.findings.refuse_cells(column, marks[cells] < 0, what, remedy)
    return marks[cells]


def _doubt_undated_deaths(reading: Reading, code: Ints, n_states: int) -> None:
    """A date of death that is taken for a visit puts every death too early."""
    final = np.flatnonzero(graph.absorbing(reading.names.edges or (), n_states))
    seen = [reading.names.names[state] for state in np.intersect1d(final, code)]
    if deaths := [name for name in seen if sounds_like_death(name) or graph.all_numbers([name])]:
        reading.findings.doubt(
            f"No state is dated, so {listing(deaths)} counts as found at a visit, some time after "
            f"it was entered. If its rows have the date of the event, as for a death, pass "
            f"dated=[{listing(deaths)}]. If not, pass dated=[]."
        )
