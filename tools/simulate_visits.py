"""Write the package's made-up example of states seen at visits.

Subjects are seen every 1 to 2 years, for up to 10. They fall ill at 0.06 + 0.015 t a year, or 1.8
times that if they smoke. They die at 0.02 a year while well and 0.2 once ill, and deaths are dated.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesms as ms

EXAMPLES = Path(__file__).resolve().parents[1] / "bayesms" / "data" / "examples"

if __name__ == "__main__":
    events = ms.simulate(
        {"well->ill": lambda t: 0.06 + 0.015 * t, "well->dead": 0.02, "ill->dead": 0.2},
        covariates=pd.DataFrame({"smoker": np.tile([0, 1], 200)}),
        hazard_ratios={"well->ill": {"smoker": 1.8}},
        censoring=10,
        seed=1,
    )
    rows = ms.VisitHistory.from_events(events, stats.uniform(1, 1), seed=1).visits
    rows = rows[["id", "time", "state", "smoker"]].round(3)
    rows.to_csv(EXAMPLES / "simulated_visits.csv", index=False)
