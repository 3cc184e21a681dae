"""The tables and keys of an analysis file."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from bayesms.analysis.data_section import DataSection
from bayesms.analysis.prior_text import read_priors
from bayesms.errors import suggest

Label = bool | int | float | str
Cuts = int | list[float]
Names = str | list[str] | dict[str, Any]
_TERMS = 'a term, a list of terms, or a table such as { age = ["0->2", "1->2"] }'
_CUTS = "a number of pieces, a list of times, or a table of these by transition"


def _key(takes: str, **limits: Any) -> Any:
    """An optional key. `takes` completes the message "This key takes ..."."""
    return Field(default=None, description=takes, **limits)


class Section(BaseModel):
    """A table whose keys, where given, are passed on. The defaults stay with the API."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config["extra"] == "forbid":
            for key in (key for key in given if key not in cls.model_fields):
                raise ValueError(f'There is no key "{key}" here. {_advice(key, cls)}')
        return given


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
    time_varying: Names | None = _key(_TERMS)
    effect_cuts: Cuts | dict[str, Cuts] | None = _key(_CUTS)
    clock: str | dict[str, str] | None = _key('"forward", "reset", "both" or a table of these')
    entry_time: str | list[str] | None = _key("a transition or a list of transitions")

    @field_validator("priors")
    @classmethod
    def _as_objects(cls, given: dict[str, Any]) -> dict[str, Any]:
        return read_priors(given)

    @field_validator("resolution")
    @classmethod
    def _known_word(cls, given: float | str) -> float | str:
        if isinstance(given, str) and given.lower() not in ("auto", "none"):
            raise ValueError(
                f'It takes a number, "auto", or "none" for exact times, not "{given}".'
            )
        return given.lower() if isinstance(given, str) else given

    def arguments(self) -> dict[str, Any]:
        given = {key: value for key, value in self.given().items() if key != "title"}
        # TOML has no null, so these stand for it. Without any cuts, a hazard is constant.
        unset = [key for key, value in given.items() if value == [] and not key.endswith("cuts")]
        return given | dict.fromkeys(unset + ["resolution"] * (self.resolution == "none"))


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
    prob: float = Field(
        default=0.95, description="a number between 0 and 1, such as 0.95", gt=0, lt=1
    )
    checks: bool = Field(default=True, description="true or false")
    report: bool = Field(default=True, description="true or false")


Pair = Annotated[list[Label], Field(min_length=2, max_length=2)]


class QuantitySection(Section):
    """A method of the fit by `name`. Keys that are not listed here are its keywords."""

    model_config = ConfigDict(extra="allow")

    name: str = Field(description='the name of a quantity, such as "time_in_state"')
    title: str | None = _key("text")
    select: dict[str, Label | list[Label]] | None = _key('a table such as { state = "dead" }')
    difference: Pair | None = _key('two levels of "by": the first minus the second')
    ratio: Pair | None = _key('two levels of "by": the first over the second')

    @model_validator(mode="after")
    def _one_contrast(self) -> "QuantitySection":
        if self.difference is not None and self.ratio is not None:
            raise ValueError('Give "difference" or "ratio". For both, ask for the quantity twice.')
        return self


class Analysis(Section):
    """A whole analysis file."""

    title: str | None = _key("text")
    data: DataSection = Field(description='a table with "file" or "example"')
    model: ModelSection = Field(default=ModelSection(), description="a table, written [model]")
    fit: FitSection = Field(default=FitSection(), description="a table, written [fit]")
    output: OutputSection = Field(default=OutputSection(), description="a table, written [output]")
    quantities: list[QuantitySection] = Field(
        default=[], description="tables written [[quantities]]"
    )
    sensitivity: list[SensitivitySection] = Field(
        default=[], description="tables written [[sensitivity]]"
    )


TABLES: dict[str, type[BaseModel]] = {
    "data": DataSection,
    "model": ModelSection,
    "fit": FitSection,
    "output": OutputSection,
    "quantities": QuantitySection,
    "sensitivity": SensitivitySection,
}
REPEATED = ("quantities", "sensitivity")


def _advice(key: str, section: type[BaseModel]) -> str:
    if key == "title":
        return "The title goes on the first line, above every table."
    for name, table in TABLES.items():
        if key in table.model_fields and name not in REPEATED:
            return f"It belongs under [{name}]."
    return suggest(key, section.model_fields)
