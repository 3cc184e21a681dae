"""Turn the JSON of a saved fit into that of the next format."""

from collections.abc import Callable
from typing import Any

import numpy as np

Content = dict[str, Any]


def _from_format_1(content: Content) -> Content:
    record = content["specification"]
    for hazard in record["hazards"]:
        addends: list[Content] = [{"form": "entry_time"}] * hazard["entry_time"]
        if hazard["reference"] is not None:
            addends.append({"form": "baseline_ratio", "reference": hazard["reference"]})
        for column, levels in hazard["groups"].items():
            addends.append({"form": "random_intercept", "column": column, "levels": levels})
        hazard["addends"] = addends
    for walk in (block for block in record["variables"] if block["form"] == "walk"):
        # Its steps followed from the weights and two constants.
        weights = np.array(walk["weights"])
        so_far = (np.cumsum(weights) - weights / 2) / weights.sum()
        growth = np.diff(np.log(so_far))
        walk["step_variance"] = 14 * np.diff(so_far) + walk.get("early_variance", 0) * growth
        walk["trends"] = [walk["trend_sd"] * growth] if walk.get("trend_sd") else []
    record["rounding"] = None
    return content | {"checksums": {}}


# Each turns the content of one format into that of the next, beginning with format 1.
MIGRATIONS: tuple[Callable[[Content], Content], ...] = (_from_format_1,)
FORMAT_VERSION = len(MIGRATIONS) + 1
