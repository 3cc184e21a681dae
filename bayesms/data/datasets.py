"""The example data sets that come with the package.

Four are from the R package etm 1.1.1, under the MIT licence, copyright (c) 2016 Arthur Allignol.

``"sir.cont"``
    Ventilation of 747 patients in intensive care (SIR 3; Beyersmann et al. 2006).
``"abortion"``
    Outcomes of 1,186 pregnancies, with delayed entry; ``group`` is 1 after exposure to coumarin
    derivatives (Meister and Schaefer 2008).
``"fourD"``
    Competing risks of 636 patients in the placebo arm of the 4D study (Wanner et al. 2005).
``"los.data"``
    Hospital stays of 756 patients, with an intermediate event (for the method, Schulgen and
    Schumacher 1996).

Three more are made up, by the scripts in ``tools/``, and describe nobody.

``"simulated_trial"``
    Progression and death of 800 patients in two arms, over 5 years.
``"simulated_visits"``
    Illness found at visits, and dated deaths, of 400 subjects over 10 years: a `VisitHistory`.
``"made_up_life_table"``
    The rates of the trial's population by age and sex. `path` gives it, for `LifeTable`.
"""

from pathlib import Path
from typing import Any, Literal, overload

from bayesms.data.history import EventHistory
from bayesms.data.visits.visit_history import VisitHistory
from bayesms.errors import DataError, suggest

__all__ = ["load", "path"]

_RECIPES: dict[str, dict[str, Any]] = {
    "sir.cont": {
        "layout": "transitions",
        "states": {0: "not ventilated", 1: "ventilated", 2: "end of stay"},
        "unit": "days",
    },
    "abortion": {
        "layout": "subjects",
        "time": "exit",
        "status": "cause",
        "initial": "pregnant",
        "states": {1: "induced abortion", 2: "live birth", 3: "spontaneous abortion"},
        "unit": "weeks",
    },
    "fourD": {
        "layout": "subjects",
        "initial": "event-free",
        "states": {1: "cardiovascular event", 2: "other death"},
        "unit": "years",
    },
    "los.data": {
        "layout": "wide",
        "id": "adm.id",
        "time": {"0->1": "j.01", "0->2": "j.02", "0->3": "j.03", "1->2": "j.12", "1->3": "j.13"},
        "exit": "cens",
        "states": {0: "admitted", 1: "complication", 2: "discharge", 3: "death"},
        "unit": "days",
    },
    "simulated_trial": {"layout": "stays", "unit": "years"},
    "simulated_visits": {
        "layout": "visits",
        "transitions": ["well->ill", "well->dead", "ill->dead"],
        "dated": ["dead"],
        "uncertain": {"alive": ["well", "ill"]},
        "unit": "years",
    },
    "made_up_life_table": {},
}


def path(name: str) -> Path:
    """The CSV file of an example."""
    if name not in _RECIPES:
        raise DataError(f'There is no example data set "{name}". {suggest(name, _RECIPES)}')
    return Path(__file__).parent / "examples" / f"{name}.csv"


@overload
def load(name: Literal["simulated_visits"]) -> VisitHistory: ...  # type: ignore[overload-overlap]
@overload
def load(name: str) -> EventHistory: ...
def load(name: str) -> Any:
    """The history of an example, with named states."""
    file, keywords = path(name), dict(_RECIPES[name])
    if not keywords:
        raise DataError(f'"{name}" is no study. Give datasets.path("{name}") to LifeTable.')
    layout = keywords.pop("layout")
    kind = VisitHistory if layout == "visits" else EventHistory
    return getattr(kind, f"from_{layout}")(file, **keywords)
