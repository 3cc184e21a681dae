"""The tables of an analysis file for a life table and for outside evidence."""

from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayesms.analysis.data_section import KnownKeys
from bayesms.analysis.prior_text import read_priors
from bayesms.data import EventHistory, datasets
from bayesms.data.argument_checks import as_list
from bayesms.data.formulas.design import known_transition
from bayesms.data.mortality.life_table import LifeTable
from bayesms.errors import ArgumentError
from bayesms.process.background import Background
from bayesms.process.evidence import Survivors

Label = bool | int | float | str
_OF_THE_MODEL = ("transitions", "alone", "ratio")


class BackgroundSection(KnownKeys):
    """A `LifeTable` in a `file`, and the transitions that have it as their `Background`."""

    file: str | dict[str, str] | None = None
    example: str | None = None
    age: str | float | None = None
    year: str | float | None = None
    by: dict[str, str] | None = None
    columns: dict[str, str] | None = None
    per: float | str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    missing_values: list[Label] | None = None
    sheet: str | None = None
    transitions: str | list[str] | None = None
    alone: str | list[str] | None = None
    ratio: float | str | dict[str, float | str] | None = None

    def table(self, folder: Path) -> LifeTable:
        if (self.file is None) == (self.example is None):
            raise ArgumentError(
                '"background" needs either the "file" of a life table or "example".'
            )
        file = datasets.path(self.example) if self.example else self.file
        source: Any = file if isinstance(file, dict) else {None: file or ""}
        source = {level: folder / Path(name).expanduser() for level, name in source.items()}
        keywords: dict[str, Any] = self.given("file", "example", "by", *_OF_THE_MODEL) | (
            self.by or {}
        )
        for name in (name for name in self.by or () if name in type(self).model_fields):
            raise ArgumentError(f'"{name}" is a key of "background", so it cannot be in "by".')
        return LifeTable(source.get(None, source), **keywords)

    def refitted(self, table: LifeTable | None) -> LifeTable:
        """A saved fit has only its own table, and must be able to repeat its refits."""
        if table is None or self.given(*_OF_THE_MODEL):
            raise ArgumentError(
                'A refit has the life table of [model], and may change only "transitions", '
                '"alone" and "ratio". Run another table as its own analysis.'
            )
        return table

    def by_transition(self, table: LifeTable, data: EventHistory) -> dict[str, Background]:
        def named(labels: Any, key: str) -> list[str]:
            return [
                label if label == "*" else known_transition(label, data.transitions, f'"{key}"')
                for label in ([] if labels is None else as_list(labels))
            ]

        ratios = self.ratio if isinstance(self.ratio, dict) else {"*": self.ratio}
        ratios = dict(zip(named(list(ratios), "ratio"), ratios.values(), strict=True))
        alone, chosen = named(self.alone, "alone"), named(self.transitions or "*", "transitions")
        result: dict[str, Background] = {}
        for name in dict.fromkeys([*chosen, *alone, *(key for key in ratios if key != "*")]):
            ratio = ratios.get(name, ratios.get("*"))
            ratio = read_priors({"ratio": ratio})["ratio"] if isinstance(ratio, str) else ratio
            excess = name not in alone and "*" not in alone
            result[name] = Background(table, 1.0 if ratio is None else ratio, excess)
        return result


class EvidenceSection(KnownKeys):
    """The arguments of `Survivors`."""

    alive: int
    of: int
    between: list[float]
    covariates: dict[str, Label] | list[dict[str, Label]] | None = None
    initial: str | int | None = None

    def survivors(self) -> Survivors:
        whom = (
            pd.DataFrame(self.covariates) if isinstance(self.covariates, list) else self.covariates
        )
        return Survivors(**self.given("covariates"), covariates=whom)
