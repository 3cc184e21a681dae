"""The ``[data]`` table of an analysis file."""

import datetime
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, field_validator, model_validator

from bayesms.data import EventHistory, VisitHistory, datasets
from bayesms.data.reading.layout_keywords import Label, Options, SameTime, VisitOptions
from bayesms.errors import ArgumentError, suggest

_DATED = ("stays", "subjects", "transitions", "wide", "mstate", "counting", "events", "endpoints")
LAYOUTS = {
    **{layout: getattr(EventHistory, f"from_{layout}") for layout in _DATED},
    "visits": VisitHistory.from_visits,
    "intervals": VisitHistory.from_intervals,
}
_STEPS = ("join", "merge", "horizon", "subset", "drop_missing")


class KnownKeys(BaseModel):
    """A table whose keys, where given, are passed on. The defaults stay with the API."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config["extra"] == "forbid":
            for key in (key for key in given if key not in cls.model_fields):
                raise ValueError(cls._unknown(key, given))
        return given

    @classmethod
    def _unknown(cls, key: str, given: Mapping[str, Any]) -> str:
        return f'There is no key "{key}". {suggest(key, cls.model_fields)}'

    def given(self, *but: str) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None and key not in but}


class _FileSection(KnownKeys):
    """The keys that any table in a file may need."""

    id: str | None = None
    covariates: list[str] | None = None
    date_format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    missing_values: list[Label] | None = None
    sheet: str | None = None
    recode: dict[str, dict[str, Label | datetime.date]] | None = None
    as_is: list[str] | None = None


class JoinSection(_FileSection):
    """A table of covariates in a `file`, with the keywords of `EventHistory.join`."""

    file: Path
    time: str | None = None


class DataSection(_FileSection):
    """Where the data are and how to read them.

    Either `example` names a data set that comes with the package, or `file` names a table and
    `layout` its constructor, whose keywords are the other keys. Then `join`, `merge`,
    `horizon`, `subset` and `drop_missing` are applied, in that order.
    """

    file: Path | None = None
    example: str | None = None
    layout: str = "stays"

    from_state: str | None = None
    to_state: str | None = None
    state: str | None = None
    entry: str | None = None
    exit: str | None = None
    time: str | dict[str, str | list[str]] | None = None
    status: str | dict[str, str | tuple[str, Label | list[Label]]] | None = None
    censored: Label | list[Label] | None = None
    initial: Label | None = None
    closing: float | str | datetime.date | datetime.datetime | None = None
    exact: bool | None = None
    endpoint: str | None = None
    endpoints: list[Label] | dict[str, Label] | None = None
    combined: dict[str, list[Label]] | None = None
    composite: Label | list[Label] | None = None
    dated: Label | list[Label] | None = None
    uncertain: dict[str, list[Label]] | None = None
    verified: str | None = None
    observation: str | None = None
    last_well: str | None = None
    first_ill: str | None = None
    ill: str | None = None
    dead: str | None = None

    states: list[Label] | dict[str, str] | None = None
    transitions: list[str | tuple[Label, Label]] | None = None
    unit: str | None = None
    origin: str | datetime.date | datetime.datetime | None = None
    same_time: SameTime | None = None
    began: str | None = None
    recruitment: str | None = None
    recurrent: bool | None = None

    join: list[JoinSection] = []
    merge: dict[str, list[Label] | Label] | None = None
    horizon: float | None = None
    subset: dict[str, Any] | None = None
    drop_missing: bool | list[str] = False

    @classmethod
    def _unknown(cls, key: str, given: Mapping[str, Any]) -> str:
        layout = given.get("layout")
        keywords = layout_keywords(layout if layout in list(LAYOUTS) else "stays")
        keys = ["file", "example", "layout", *keywords, *_STEPS, *Options.__annotations__]
        return f'There is no key "{key}". {suggest(key, keys)}'

    @field_validator("layout")
    @classmethod
    def _known_layout(cls, layout: str) -> str:
        if layout not in LAYOUTS:
            raise ValueError(f'There is no layout "{layout}". {suggest(layout, LAYOUTS)}')
        return layout

    @field_validator("join", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [given] if isinstance(given, Mapping) else given

    @model_validator(mode="after")
    def _keys_fit_the_source(self) -> Self:
        if (self.file is None) == (self.example is None):
            raise ValueError('Give either "file", or "example" for a data set of the package.')
        if self.example is None:
            self._check_layout_keys()
            return self
        datasets.path(self.example)
        if unused := [*self._keywords(), *(["layout"] if self.layout != "stays" else [])]:
            raise ValueError(f'"{unused[0]}" is for a file; an example is read in a fixed way.')
        return self

    def _check_layout_keys(self) -> None:
        own = layout_keywords(self.layout)
        shared = Options if self.layout in _DATED else VisitOptions
        if self.merge is not None and self.layout not in _DATED:
            raise ValueError(
                'Visits cannot "merge" states. Give several codes one name in "states", as in '
                'states = { 1 = "well", 2 = "ill", 3 = "ill" }.'
            )
        for key in self._keywords():
            if key not in own and key not in shared.__annotations__:
                raise ValueError(
                    f'The layout "{self.layout}" has no key "{key}". {suggest(key, own)}'
                )
        if self.layout == "wide" and not isinstance(self.time, dict):
            raise ValueError(
                'The layout "wide" needs a column for each state, as in '
                'time = { ill = "illness_day", dead = "last_day" }.'
            )
        for key, layouts in (("time", ["wide"]), ("status", ["wide", "counting"])):
            if isinstance(getattr(self, key), dict) and self.layout not in layouts:
                raise ValueError(f'In the layout "{self.layout}", "{key}" names one column.')

    def _keywords(self) -> dict[str, Any]:
        return self.given("file", "example", "layout", *_STEPS)

    def load_like(self, folder: Path, file: str) -> Any:
        """Another file of the same layout, such as an imputed data set."""
        if self.file is None:
            raise ArgumentError(
                'Imputed files are read as [data] reads its "file", so it needs one.'
            )
        return self.model_copy(update={"file": Path(file)}).load(folder)

    def load(self, folder: Path) -> Any:
        """Read the history, of either kind. Relative paths start from the analysis's `folder`."""
        if self.file is None:
            history = datasets.load(str(self.example))
        else:
            history = LAYOUTS[self.layout](_beside(folder, self.file), **self._keywords())
        for table in self.join:
            history = history.join(_beside(folder, table.file), **table.given("file"))
        if self.merge is not None:
            history = history.merge_states(self.merge)
        if self.horizon is not None:
            history = history.censor_at(self.horizon)
        if self.subset is not None:
            history = history.subset(self.subset)
        if self.drop_missing:
            history = history.drop_missing(None if self.drop_missing is True else self.drop_missing)
        return history


def layout_keywords(layout: str) -> dict[str, Any]:
    """The keywords that are a layout's own, with their defaults."""
    parameters = inspect.signature(LAYOUTS[layout]).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def _beside(folder: Path, file: Path) -> Path:
    return file if file.parts[:1] == ("~",) else Path(folder) / file
