"""Everything about an analysis that can be known, and refused, before sampling."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesms.analysis.quantity_requests import Request
from bayesms.analysis.read_analysis import place, read_analysis, within
from bayesms.analysis.schema import Analysis
from bayesms.errors import ArgumentError, held_warnings, warn
from bayesms.evaluate.cross_validation import data_digest
from bayesms.evaluate.model_variants import varied
from bayesms.evaluate.sensitivity_analysis import AS_FITTED
from bayesms.fit import Fit
from bayesms.inference.sampling import check_counts, check_proper
from bayesms.model import Model
from bayesms.predict.engines.projection import check_size
from bayesms.report.display import Display
from bayesms.report.document import checked_layout
from bayesms.report.timeline import Timeline

_REHEARSAL_DRAWS = 2
_NARROW = 0.01
_REFITTED = ("sensitivity", "comparison")


@dataclass(frozen=True)
class Plan:
    """An analysis whose every question has been answered once, from stand-in draws."""

    text: str
    analysis: Analysis
    model: Model
    timeline: Timeline
    requests: tuple[Request, ...]
    refits: dict[str, Model]
    rivals: dict[str, Model]  # to compare with
    display: Display

    @classmethod
    def from_text(cls, text: str, folder: Path) -> "Plan":
        """Read the data too. Relative paths start from `folder`."""
        analysis = read_analysis(text)
        with within("[data]"):
            data = analysis.data.load(folder)
        with within("[model]"):
            arguments = analysis.model.resolved(data, folder)
            if isinstance(files := arguments.get("missing"), list):
                arguments["missing"] = [analysis.data.load_like(folder, file) for file in files]
            model = Model(data, **arguments)
            check_proper(model._spec)
        settings = (inspect.unwrap(Model.fit).__kwdefaults__ or {}) | analysis.fit.given()
        with within("[fit]"):
            check_counts(model._spec, **{key: settings[key] for key in ("draws", "chains", "tune")})
        return cls._of(text, analysis, model, settings["chains"] * settings["draws"])

    @classmethod
    def from_fit(cls, fit: Fit) -> "Plan | None":
        """The analysis that made a fit, if one did. Its data file is not needed."""
        text = fit._posterior.run.analysis
        if not isinstance(text, str):
            return None
        model = Model._from_specification(fit._posterior.spec)
        return cls._of(text, read_analysis(text), model, math.prod(fit._posterior.shape))

    @classmethod
    def _of(cls, text: str, analysis: Analysis, model: Model, draws: int) -> "Plan":
        output, requests = analysis.output, []
        with within("[output]"):
            timeline = Timeline.of(model._spec, output.times, output.start, output.horizon)
            display = checked_layout(model._spec, output.layout())[0]
            if not model._spec.likelihood.changing_columns:
                check_size(draws, len(model.data.states) ** 2, len(timeline.times))
        for position, section in enumerate(analysis.quantities):
            with within(place("quantities", position)):
                requests.append(Request(section, output, timeline))
        titles = [request.title for request in requests]
        for number, request in enumerate(requests, 1):  # results are kept by title
            request.title += f" ({number})" * (titles.count(request.title) > 1)
        _rehearse(model, requests, draws)
        refits, rivals = (_refits(analysis, table, model, requests) for table in _REFITTED)
        return cls(text, analysis, model, timeline, tuple(requests), refits, rivals, display)

    def sample(self, folder: Path, executor: Any = None) -> Fit:
        """The fit, which keeps the file's text."""
        settings = self.analysis.fit.given()
        if (files := settings.get("partitions")) is not None:
            beside = [folder / Path(name).expanduser() for name in np.atleast_1d(files)]
            settings["partitions"] = beside if isinstance(files, list) else beside[0]
            settings["executor"] = executor
        with within("[fit]", ArgumentError):
            fitted = self.model.fit(**settings)._posterior
        return Fit(replace(fitted, run=replace(fitted.run, analysis=self.text)))


def _refits(
    analysis: Analysis, table: str, model: Model, requests: Sequence[Request]
) -> dict[str, Model]:
    refits: dict[str, Model] = {}
    for position, section in enumerate(getattr(analysis, table)):
        with within(place(table, position)):
            if analysis.fit.partitions is not None:
                raise ArgumentError("A refit cannot read partitions. Run it as its own analysis.")
            if section.title in (*refits, AS_FITTED):
                raise ArgumentError(f'The title "{section.title}" is taken. Choose another.')
            mortality = model._spec.model.mortality
            changes = section.resolved(model.data, mortality.table if mortality else None)
            if not changes:
                raise ArgumentError(
                    "The refit changes nothing. Give a key of [model], as cuts = 5."
                )
            spec, caveats = varied(model._spec, changes)
            refit = Model._from_specification(spec)
            for caveat in (caveat for caveat in caveats if caveat not in model.notes):
                warn(f'In the refit "{section.title}": {caveat}')
            check_proper(refit._spec)
            if table == "sensitivity":
                _rehearse(refit, requests, _REHEARSAL_DRAWS)
            else:
                _require_comparable(model, refit)
            refits[section.title] = refit
    return refits


def _require_comparable(model: Model, rival: Model) -> None:
    for own in (model, rival):
        own._spec.likelihood.require("LOO")
    if data_digest(model._spec) != data_digest(rival._spec):
        raise ArgumentError(
            "This model reads the times in another way, so its density cannot be compared. Keep "
            "resolution and rounding as in [model], or make it a [[sensitivity]]."
        )


def _rehearse(model: Model, requests: Sequence[Request], draws: int) -> None:
    if not requests:
        return
    # A wide prior has draws too wild to simulate from, and a flat one has none.
    spec = model._spec.with_blocks(block.narrowed(_NARROW) for block in model._spec.model.blocks)
    stand_in = Model._from_specification(spec).sample_prior(seed=0, draws=_REHEARSAL_DRAWS)
    for position, request in enumerate(requests):
        with within(place("quantities", position)), held_warnings():  # the real draws warn too
            result = request.answer(stand_in)[request.title]
            kept = min(request.keywords.get("draws", draws), draws)
            check_size(kept, result.size // (result.sizes["chain"] * result.sizes["draw"]))
