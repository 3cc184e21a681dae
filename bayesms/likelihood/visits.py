"""States seen at visits, perhaps with error, among dated moves and stretches under watch."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesms.data import VisitHistory
from bayesms.data.visits.recording_errors import RecordingErrors
from bayesms.likelihood.interval_likelihood import IntervalLikelihood
from bayesms.likelihood.observed import Observed
from bayesms.likelihood.rounding import Recording
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.likelihoods.panel import Panel, PanelLikelihood
from bayesms.process.hazard_model import HazardModel
from bayesms.process.records import from_record

_NEEDS_TIMES = "needs the times of the transitions, which visits do not show."


@dataclass(frozen=True, eq=False)
class Visits(IntervalLikelihood):
    """Its `observed` stays are rough: they serve cuts, priors and averages, and no estimate."""

    form = "visits"
    has_times = False
    refusals = dict.fromkeys(
        ["validate()", "Calibration", "partitions=", "posterior_predictive"],
        _NEEDS_TIMES,
    )

    errors: RecordingErrors

    @classmethod
    def of(cls, *_: Any) -> None:
        """`specify.visits` makes it: the data ask for it, and not the options."""

    @property
    def visits(self) -> VisitHistory:
        assert isinstance(self.data, VisitHistory)
        return self.data

    @cached_property
    def observed(self) -> Observed:
        return Observed.of(self.visits.as_events(), self.columns, self.recording)

    @cached_property
    def changing_columns(self) -> tuple[str, ...]:
        frame, same = self.visits.frame, np.diff(self.panel.subject) == 0
        return tuple(c for c in self.columns if np.diff(pd.factorize(frame[c])[0])[same].any())

    @cached_property
    def panel(self) -> Panel:
        return self.errors.panel(self.visits)

    def covariates(self, state: int) -> tuple[Ints, pd.DataFrame]:
        inside = np.flatnonzero(self.panel.possible[:, state])
        return inside, self.visits.frame[list(dict.fromkeys(["id", *self.columns]))].iloc[inside]

    def predicted(self) -> list[np.ndarray]:
        own = self.visits.intervals
        return [own.subject, own.source, own.target, own.entry, own.exit, own.kind]

    def with_rows_at(
        self, model: HazardModel, rows: Ints, times: Floats
    ) -> tuple[PanelLikelihood, Ints]:
        """The same with an interval that begins at a time within each of these, and its number."""
        panel, origin = self.panel.split(rows, times)
        rates = [rate._replace(row=rate.row[origin]) for rate in self.log_rates(model)]
        function = PanelLikelihood(panel, rates, model.first_slot[-1])
        return function, np.searchsorted(origin, rows, side="right") - 1

    def to_record(self) -> dict[str, Any]:
        return super().to_record() | {"recording_errors": asdict(self.errors)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], data: Any, model: HazardModel) -> Self:
        errors = from_record(RecordingErrors, record["recording_errors"])
        return cls(data, model.columns, Recording(), errors)
