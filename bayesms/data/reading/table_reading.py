"""One table on its way to becoming a history: what every layout needs while it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from bayesms.data.files import Request, Source, open_table
from bayesms.data.files.cells import spread
from bayesms.data.files.table import matching, name_key
from bayesms.data.graph import all_numbers
from bayesms.data.reading.draft import Draft
from bayesms.data.reading.event_cells import EventCells
from bayesms.data.reading.ids import read_ids
from bayesms.data.reading.layout_keywords import FileOptions, Options, check_options
from bayesms.data.reading.problems import Findings
from bayesms.data.reading.recoding import DAY_ZERO, day_numbers_to_dates, recode
from bayesms.data.reading.state_names import StateNames, written
from bayesms.data.times.clock import Clock
from bayesms.data.vocabulary import sounds_like_event
from bayesms.data.wording import quoted
from bayesms.errors import DataError
from bayesms.numerics.arrays import Floats, Ints

Columns = Mapping[str, str | None]


class _ByKeyword(dict[str, Any]):
    """Explains the lack of a column that a layout cannot do without."""

    def __missing__(self, keyword: str) -> NoReturn:
        raise DataError(f"This layout needs a column for {keyword}=. Name one, or change layout.")


@dataclass(frozen=True)
class Status:
    """A column that says whether the event of a `state` happened, with the codes that it has.

    If the coding was assumed, `keyword` is the one with which the user can state it.
    """

    column: str
    yes: list[str]
    no: list[str]
    keyword: str | None
    state: str = ""

    def written(self, happened: bool) -> str:
        return written(self.column, self.yes if happened else self.no)


class Reading:
    """The table, its subjects, states and clock, and what has been found so far.

    `times`, `states` and `others` map keywords to the columns that they name, or to None.
    With `id` None, the subjects are those of a column "id", or of a named index, or else the rows.
    """

    def __init__(
        self,
        source: Source,
        options: Options,
        *,
        id: str | None,
        times: Columns,
        states: Columns,
        others: Columns | None = None,
        censored: Any = (),
    ) -> None:
        check_options(options, Options.__annotations__)
        self.options = options
        source, own_index = _with_index_as_columns(source, id, options)
        id = id if own_index is None else own_index
        extras = {"began": options.get("began"), "recruitment": options.get("recruitment")}
        named = {"id": id, **times, **states, **(others or {}), **extras}
        given = {keyword: name for keyword, name in named.items() if name is not None}
        request = Request(
            columns=list(given.values()),
            ids=["id" if id is None else id],
            states=[name for name in states.values() if name is not None],
            options=cast(FileOptions, options),
            with_status=[
                n for k, n in given.items() if k[:5] == "time[" and f"status{k[4:]}" in given
            ],
        )
        self.table = open_table(source, request)
        self.index = (source if isinstance(source, pd.DataFrame) else self.table.frame).index
        self.table.require([(keyword.split("[")[0], name) for keyword, name in given.items()])
        self.columns = _ByKeyword({k: str(self.table.find(name)) for k, name in given.items()})
        self._refuse_shared_columns(["id", *states], times)
        self.time_keywords = [*times, *extras]
        self.table.require([("as_is", name) for name in options.get("as_is") or ()])
        self.trusted = {self.table.find(name) for name in options.get("as_is") or ()}
        self._replace_cells(request)
        self.findings = self._find_subjects(request, in_order=own_index is not None)
        self.subject, self.numbered = self.findings.subject, "id" not in self.columns
        self.same_time = options.get("same_time") or "refuse"
        self.clock = Clock(self.findings, self.options)
        self.names = StateNames(self.findings, options, censored)
        self.times: dict[str, Floats] = {}
        # What a layout leaves for the rules of `suspicions`. `stated` holds keywords.
        self.statuses: list[Status] = []
        self.cells: EventCells | None = None
        self.unmatched = (np.empty(0), np.empty(0))  # in a join: the table's ids, the history's
        self.stated = {keyword for keyword, value in options.items() if value is not None}
        self.stated |= {"censored"} if self.names.censoring_given else set()

    @property
    def may_recur_at_once(self) -> bool:
        """Whether a repeated row may be a second event of its day, and no duplicate."""
        return self.names.recurrent and self.same_time != "refuse"

    def adopt(self, keyword: str) -> bool:
        """Whether the keyword has a column, given to it or else of its own name."""
        found = self.table.find(keyword)
        if keyword not in self.columns and found not in (None, *self.columns.values()):
            self.columns[keyword] = str(found)
        return keyword in self.columns

    def read_times(self, keywords: Sequence[str], optional: Sequence[str] = ()) -> None:
        """Fill `times` for those of the keywords that have a column."""
        required = {k: self.columns[k] for k in keywords if k in self.columns}
        spare = (*optional, "began", "recruitment")
        columns = required | {k: self.columns[k] for k in spare if k in self.columns}
        others = set(columns.values()) - set(required.values())
        signed = {columns.get("began", "")} & others
        values = self.clock.read(list(columns.values()), optional=others, signed=signed)
        self.times = _ByKeyword({keyword: values[column] for keyword, column in columns.items()})

    def read_states(self, keyword: str, may_censor: bool) -> Ints:
        """The state numbers in a keyword's column."""
        return self.names.read(self.columns[keyword], may_censor)

    def per_subject(self, keyword: str, needed: bool = True) -> Floats:
        """The one time that each subject has in a keyword's column."""
        return self.clock.per_subject(self.columns[keyword], self.times[keyword], needed)

    def entries(self) -> Floats:
        """By row, when the subject came under observation: by "entry", or else at time 0."""
        if "entry" in self.times:
            return spread(self.per_subject("entry"), self.subject)
        if self.clock.from_first_date:
            raise DataError(
                'origin="first" needs the date on which follow-up began. Name its column with '
                "entry=, or as the origin=."
            )
        if self.clock.origins is not None:
            self.findings.notes.append(
                "With no entry= column, every subject is taken as at risk from the origin."
            )
        return np.zeros(len(self.subject))

    def first_states(self, initial: object, reached: Ints) -> Ints:
        """By row, the state in which the subject begins. `reached` holds the events' states."""
        if "from_state" in self.columns:
            if initial is not None:
                raise DataError("Give either initial= or from_state=, not both.")
            return self.read_states("from_state", may_censor=False)
        if initial is None:
            state = self._usual_first_state(set(np.unique(reached).tolist()))
        else:
            state = self.names.number(initial, "initial", may_lack_code=True)
        return np.full(len(self.subject), state)

    def one_row_each(self, remedy: str = "Remove duplicates, or choose another layout.") -> None:
        """Refuse a subject who has several rows."""
        sizes = np.bincount(self.subject + 1)
        rows = np.flatnonzero((sizes[self.subject + 1] > 1) & (self.subject >= 0))
        what = "{n} rows share their id with another, but there must be one row per subject"
        self.findings.refuse(rows, what, remedy, aside=True)

    def readable_rows(self) -> Ints:
        """The rows of the subjects whose cells could all be read."""
        rows = np.flatnonzero(self.findings.readable)
        if not len(rows):
            self.findings.stop_if_any()
        return rows

    def draft(self, source: Ints, target: Ints, entry: Floats, exit: Floats) -> Draft:
        """One stay for each readable row."""
        draft = Draft(np.arange(len(self.subject)), self.subject, source, target, entry, exit)
        return draft[self.readable_rows()] if self.findings.problems else draft

    def covariate_columns(self) -> dict[str, str]:
        """The table's column for each covariate."""
        wanted = self.options.get("covariates")
        if wanted is None:
            used = {*self.columns.values(), self.clock.origin_column}
            return {name: name for name in self.table.frame if name not in used}
        self.table.require([("covariates", name) for name in wanted])
        return {str(name): str(self.table.find(name)) for name in wanted}

    def _usual_first_state(self, reached: set[int]) -> int:
        names = self.names
        if names.edges is not None:
            roots = {a for a, _ in names.edges} - {b for a, b in names.edges if a != b}
            if len(roots) != 1:
                raise DataError(
                    "The transitions do not show where subjects begin. Name that state with "
                    "initial=, or a column of states with from_state=."
                )
            return roots.pop()
        if "0" in names.renamed:
            state = names.number("0", "states")
            if state not in reached or "0" in names.censored:
                return state
            # With censored=1, the 0s are events. They are a return only in a row per interval.
            if "exit" in self.columns and not sounds_like_event(names.names[state]):
                raise DataError("Name the state in which subjects begin with initial=.")
            unreached = [
                names.renamed[code] for code in sorted(names.censored & set(names.renamed))
            ]
            return names.add(next(iter(unreached), "start"))
        if names.declared and names.names and not names.renamed and 0 not in reached:
            return 0
        name = "0" if all_numbers(names.names) and "0" not in names.names else "start"
        if name in names.names and names.names.index(name) in reached:
            raise DataError("Name the state in which subjects begin with initial=.")
        return names.add(name)

    def _refuse_shared_columns(self, keywords: Sequence[str], times: Columns) -> None:
        for keyword in set(keywords) & set(self.columns):
            for other in (*keywords, *times):
                if other != keyword and self.columns.get(other) == self.columns[keyword]:
                    first, second = sorted(name.split("[")[0] for name in (keyword, other))
                    raise DataError(
                        f"The column {quoted(self.columns[keyword])} is given for both {first}= "
                        f"and {second}=. Each needs a column of its own."
                    )

    def _replace_cells(self, request: Request) -> None:
        table, options = self.table, self.options
        recode(table, options.get("recode") or {}, request.verbatim(list(table.frame)))
        self.as_written = table.frame.copy(deep=False)  # before day numbers become dates
        if (program := (options.get("date_format") or "").lower()) in DAY_ZERO:
            if "entry" in self.time_keywords:
                self.adopt("entry")
            named = [self.columns.get(keyword) for keyword in self.time_keywords]
            origin = table.find(options["origin"]) if options.get("origin") else None
            day_numbers_to_dates(table, filter(None, [*named, origin]), program)
            self.options = {**options, "date_format": None}

    def _find_subjects(self, request: Request, in_order: bool) -> Findings:
        if not self.adopt("id"):
            rows = np.arange(len(self.table.frame))
            return Findings(self.table, rows, rows + 1)
        column = self.columns["id"]
        subject, ids = read_ids(self.table, column, request.missing_values)
        if in_order and len(ids) == len(subject):
            # As with row numbers, so that an array with a value per row still fits the subjects.
            subject, ids = np.arange(len(ids)), ids[subject]
        findings = Findings(self.table, subject, ids)
        findings.refuse_cells(
            column,
            findings.subject < 0,
            "{n} row[|s] [has|have] no id in {column}",
            "Fill in the id or remove the row. If this is an id, narrow missing_values=.",
        )
        return findings


def _with_index_as_columns(
    source: Source, id: str | None, options: Options
) -> tuple[Source, str | None]:
    """A DataFrame with the named levels of its index as columns, and the level that is the id."""
    if not isinstance(source, pd.DataFrame):
        return source, None
    index, columns = source.index, [str(name) for name in source.columns]
    levels = [n for n in index.names if isinstance(n, str) and not matching(n, columns)]
    own = [name for name in levels if name_key(name) == "id"]
    if index.nlevels == 1 and index.is_unique and not index.hasnans and index.dtype.kind in "iufO":
        own = levels
    is_id = id in (None, "id") and bool(own) and not matching("id", columns)
    asked = [*(options.get("covariates") or ()), *(options.get("recode") or ()), *own[:is_id]]
    asked += [*(options.get("as_is") or ()), options.get("origin")]
    wanted = [name for name in levels if any(matching(other, [name]) for other in asked)]
    if wanted:
        source = source.assign(**{name: index.get_level_values(name) for name in wanted})
    named = is_id and (id is None or name_key(own[0]) != "id")
    return source, own[0] if named else None
