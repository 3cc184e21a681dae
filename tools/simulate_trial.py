"""Write the package's two made-up examples: a life table, and a trial whose subjects follow it.

The rate of the table at age a is 0.0004 + 0.00002 exp(0.098 a), and 1.4 times that for men.
In the trial, subjects progress at 0.25 a year, or 0.6 times that if treated. They die at the
table's rate plus 0.01 a year while stable, and plus 0.3 once they have progressed.
"""

from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).resolve().parents[1] / "bayesms" / "data" / "examples"
SUBJECTS, YEARS = 800, 5


def population_rate(age, sex):
    return (0.0004 + 0.00002 * np.exp(0.098 * age)) * np.where(sex == "M", 1.4, 1.0)


def life_table():
    table = pd.DataFrame([(s, age) for s in "FM" for age in range(111)], columns=["sex", "age"])
    return table.assign(rate=population_rate(table["age"], table["sex"]))


def trial(rng):
    who = pd.DataFrame({"id": np.arange(1, SUBJECTS + 1)})
    who["arm"] = np.tile(["control", "treated"], SUBJECTS // 2)
    who["age"] = rng.normal(65, 8, SUBJECTS).clip(40, 88).astype(int)
    who["sex"] = rng.choice(["F", "M"], SUBJECTS)
    death = np.full(SUBJECTS, np.inf)
    for year in reversed(range(YEARS)):
        wait = rng.exponential(1 / population_rate(who["age"] + year, who["sex"]))
        death = np.where(wait < 1, year + wait, death)
    progression = rng.exponential(1 / np.where(who["arm"] == "treated", 0.15, 0.25))
    early, late = rng.exponential(1 / 0.01, SUBJECTS), rng.exponential(1 / 0.3, SUBJECTS)
    death = np.minimum(death, np.where(early < progression, early, progression + late))
    end = np.minimum(death, YEARS)
    progressed = progression < end
    last = who.assign(to=np.where(death < YEARS, "dead", "cens"), exit=end)
    last["from"], last["entry"] = (
        np.where(progressed, "progressed", "stable"),
        progressed * progression,
    )
    first = last.assign(to="progressed", entry=0.0, exit=progression, **{"from": "stable"})
    stays = pd.concat([first[progressed], last]).sort_values(["id", "entry"])
    return stays[["id", "from", "to", "entry", "exit", "arm", "age", "sex"]]


if __name__ == "__main__":
    life_table().to_csv(EXAMPLES / "made_up_life_table.csv", index=False, float_format="%.6g")
    trial(np.random.default_rng(1)).round(6).to_csv(EXAMPLES / "simulated_trial.csv", index=False)
