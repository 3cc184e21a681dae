"""The tables and keys of an analysis file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import ConfigDict, Field, ValidationInfo, field_validator

from bayesms.analysis.data_section import DataSection, KnownKeys
from bayesms.analysis.lifetime_sections import BackgroundSection, EvidenceSection
from bayesms.analysis.prior_text import read_priors
from bayesms.data import EventHistory
from bayesms.data.mortality.life_table import LifeTable
from bayesms.errors import suggest

Label = bool | int | float | str
Cuts = int | list[float]
Names = str | list[str] | dict[str, Any]
_TERMS = 'a term, a list of terms, or a table such as { age = ["0->2", "1->2"] }'
_CUTS = "a number of pieces, a list of times, or a table of these by transition"


def _key(takes: str, default: Any = None, **limits: Any) -> Any:
    """An optional key. `takes` completes the message "This key takes ..."."""
    return Field(default, description=takes, **limits)


class Section(KnownKeys):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    @classmethod
    def _unknown(cls, key: str, given: Mapping[str, Any]) -> str:
        homes = (
            n for n, table in TABLES.items() if key in table.model_fields and n not in REPEATED
        )
        advice = next((f"It belongs under [{n}]." for n in homes), suggest(key, cls.model_fields))
        if key == "title":
            advice = "The title goes on the first line, above every table."
        return f'There is no key "{key}" here. {advice}'


class ModelSection(Section):
    """The arguments of `Model`."""

    formula: str | dict[str, str] | None = _key('text such as "age + sex", or a table of these')
    cuts: Cuts | dict[str, Cuts] | None = _key(_CUTS)
    baseline: str | dict[str, str] | None = _key('"random_walk", "independent" or a table of these')
    priors: dict[str, Any] | None = _key('a table such as { age = "HazardRatio(0.5, 2)" }')
    resolution: float | str | None = _key('a number, "auto" or "none"')
    rounding: str | None = _key('"up", "down" or "nearest"')
    shared: Names | None = _key(_TERMS)
    pooled: Names | None = _key(_TERMS)
    proportional: dict[str, str] | None = _key('a table such as { "1->2" = "0->2" }')
    random_effects: Names | None = _key("a column, a list of columns, or a table of transitions")
    random_slopes: Names | None = _key('text such as "arm | centre", a list, or a table of these')
    time_varying: Names | None = _key(_TERMS)
    effect_cuts: Cuts | dict[str, Cuts] | None = _key(_CUTS)
    clock: str | dict[str, str] | None = _key('"forward", "reset", "both" or a table of these')
    entry_time: str | list[str] | None = _key("a transition or a list of transitions")
    weights: str | dict[str, str] | None = _key(
        'a covariate, or a table such as { frequency = "n" }'
    )
    strata: str | list[str] | dict[str, str | list[str]] | None = _key(
        'a column, a list of columns, or a table such as { "0->1" = "centre" }'
    )
    missing: str | list[str] | dict[str, int] | None = _key(
        '"impute", a table such as { imputations = 100 }, or a list of files of imputed data'
    )
    background: BackgroundSection | None = _key('a table with the "file" of a life table')
    tail: str | dict[str, str] | None = _key(
        '"constant", "zero", "zero from 5", "random_walk" or a table of these'
    )
    evidence: list[EvidenceSection] | None = _key("tables written [[model.evidence]]")

    @field_validator("background", "tail", mode="before")
    @classmethod
    def _unset(cls, given: Any, info: ValidationInfo) -> Any:
        return (
            {"background": {"transitions": []}, "tail": {}}[str(info.field_name)]
            if given == []
            else given
        )

    misclassification: str | list[str] | dict[str, Any] | None = _key(
        'a list such as ["ill->well"], or a table such as { "ill->well" = "Sensitivity(0.8, 0.9)" }'
    )
    initial: str | dict[str, float] | None = _key("a state, or a table of shares by state")

    @field_validator("priors", "misclassification")
    @classmethod
    def _as_objects(cls, given: Any) -> Any:
        return read_priors(given) if isinstance(given, dict) else given

    @field_validator("resolution")
    @classmethod
    def _known_word(cls, given: float | str) -> float | str:
        if isinstance(given, str) and given.lower() not in ("auto", "none"):
            raise ValueError(
                f'It takes a number, "auto", or "none" for exact times, not "{given}".'
            )
        return given.lower() if isinstance(given, str) else given

    def arguments(self) -> dict[str, Any]:
        given = self.given("title")
        # TOML has no null, so these stand for it. Without any cuts, a hazard is constant.
        unset = [key for key, value in given.items() if value == [] and not key.endswith("cuts")]
        return given | dict.fromkeys(unset + ["resolution"] * (self.resolution == "none"))

    def resolved(self, data: EventHistory, source: Path | LifeTable | None) -> dict[str, Any]:
        """With the life table read from a folder, or for a refit taken from the model."""
        given = self.arguments()
        if (own := self.background) is not None and own.transitions == []:
            given["background"] = None
        elif own is not None:
            table = own.table(source) if isinstance(source, Path) else own.refitted(source)
            given["background"] = own.by_transition(table, data)
        if self.evidence:
            given["evidence"] = [counts.survivors() for counts in self.evidence]
        return given


class SensitivitySection(ModelSection):
    """A refit, in which these arguments replace those of ``[model]``."""

    title: str = Field(description="text that names the refit")


class FitSection(Section):
    """The arguments of `Model.fit`."""

    seed: int | None = _key("a whole number of at least 0", ge=0)
    draws: int | None = _key("a positive whole number", gt=0)
    chains: int | None = _key("a positive whole number", gt=0)
    tune: int | None = _key("a positive whole number", gt=0)
    method: str | None = _key('text such as "nuts"')
    target_accept: float | None = _key("a number between 0 and 1", gt=0, lt=1)
    partitions: str | list[str] | None = _key("a folder of Parquet files, or a list of files")
    progress: bool | None = _key("true or false")


class OutputSection(Section):
    """When the standard results are evaluated, and which of them are made."""

    times: Annotated[list[float], Field(min_length=1)] | None = _key("a list such as [7, 14, 28]")
    start: float | None = _key("one time")
    horizon: float | None = _key("one time")
    prob: float = _key("a number between 0 and 1, such as 0.95", 0.95, gt=0, lt=1)
    checks: bool = _key("true or false", True)
    report: bool = _key("true or false", True)
    figures: Literal["svg", "pdf", "none"] = _key('"svg", "pdf" or "none"', "svg")
    groups: str | None = _key("a covariate, such as the arm of a trial")
    from_state: Label | list[Label] | None = _key("a state or a list of states")
    labels: dict[str, str] | None = _key('a table such as { age = "Age", "sex=1" = "male" }')
    units: dict[str, str] | None = _key('a table such as { age = "years" }')
    per: dict[str, float] | None = _key("a table such as { age = 10 }")

    def layout(self) -> dict[str, Any]:
        """The keywords of `Fit.report` that say how things are shown."""
        keys = {
            key: getattr(self, key) for key in ("groups", "from_state", "labels", "units", "per")
        }
        return keys | {"figures": None if self.figures == "none" else self.figures}


Pair = Annotated[list[Label], Field(min_length=2, max_length=2)]


class QuantitySection(Section):
    """A method of the fit by `name`. Keys that are not listed here are its keywords."""

    model_config = ConfigDict(extra="allow")

    name: str = Field(description='the name of a quantity, such as "time_in_state"')
    title: str | None = _key("text")
    select: dict[str, Label | list[Label]] | None = _key('a table such as { state = "dead" }')
    difference: Pair | None = _key('two levels of "by": the first minus the second')
    ratio: Pair | None = _key('two levels of "by": the first over the second')


class Analysis(Section):
    """A whole analysis file."""

    title: str | None = _key("text")
    data: DataSection = Field(description='a table with "file" or "example"')
    model: ModelSection = _key("a table, written [model]", ModelSection())
    fit: FitSection = _key("a table, written [fit]", FitSection())
    output: OutputSection = _key("a table, written [output]", OutputSection())
    quantities: list[QuantitySection] = _key("tables written [[quantities]]", [])
    sensitivity: list[SensitivitySection] = _key("tables written [[sensitivity]]", [])
    comparison: list[SensitivitySection] = _key("tables written [[comparison]]", [])


_KINDS = {name: key.annotation for name, key in Analysis.model_fields.items() if name != "title"}
TABLES: dict[str, Any] = {name: next(iter(get_args(kind)), kind) for name, kind in _KINDS.items()}
REPEATED = [name for name, kind in _KINDS.items() if get_args(kind)]
