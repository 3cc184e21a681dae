"""The example data sets that come with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesms.data.history import EventHistory

__all__ = ["load", "path"]


def path(name: str) -> Path:
    """The CSV file of an example data set."""
    return Path(__file__).parent / "examples" / f"{name}.csv"


def load(name: str) -> EventHistory:
    """An example data set as an event history."""
    raw = pd.read_csv(path(name))
    if name == "sir.cont":
        states, unit = ["not ventilated", "ventilated", "end of stay"], "days"
        raw = raw.assign(entry=raw.groupby("id")["time"].shift(fill_value=0), exit=raw.pop("time"))
    elif name == "abortion":
        states = ["pregnant", "induced abortion", "live birth", "spontaneous abortion"]
        unit, raw = "weeks", raw.rename(columns={"cause": "to"}).assign(**{"from": 0})
    elif name == "fourD":
        states, unit = ["event-free", "cardiovascular event", "other death"], "years"
        to = raw.pop("status").astype(str).replace("0", "cens")
        raw = raw.assign(**{"from": 0}, to=to, entry=0, exit=raw.pop("time"))
    else:
        states, unit = ["admitted", "complication", "discharge", "death"], "days"
        parts = [
            pd.DataFrame({"id": raw["adm.id"], "from": c[2], "to": c[3], "exit": raw[c]}).assign(
                entry=raw["j.01"] if c[2] == "1" else 0
            )
            for c in raw.columns[1:6]
        ]
        raw = pd.concat(parts).loc[lambda table: np.isfinite(table["exit"])]
    names = {str(k): state for k, state in enumerate(states)}
    raw = raw.assign(**{c: raw[c].astype(str).replace(names) for c in ("from", "to")})
    return EventHistory.from_stays(raw, states=states, unit=unit)
