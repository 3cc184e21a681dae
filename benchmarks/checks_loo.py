"""LOO against exact refits, and its choice among sets of covariates.

python benchmarks/checks_loo.py
"""

import warnings

import checks_studies as studies
import pandas as pd

import bayesms as ms
from bayesms import priors

FRAILTY = {
    "random_effects": {"id": [["0->1", "1->2"]]},
    "priors": {"group_sd": priors.HalfNormal(0.7)},
}
FORMULAS = {"true": "x + z", "too few": "x", "too many": "x + z + skewed + rare + level"}


def against_refits(case):
    data = studies.study(studies.ILLNESS_DEATH, 30, 1)
    model = ms.Model(data, "x", **[{}, FRAILTY][case])
    fit = model.fit(seed=1, draws=1000, chains=1, progress=False)
    loo, exact = fit.loo(), fit.kfold(data.n_subjects, progress=False)
    gaps = loo.pointwise["total"] - exact.pointwise["total"]
    return {
        "model": ["plain", "effect by subject"][case],
        "loo": loo.elpd,
        "exact": exact.elpd,
        "se": loo.se,
        "p": loo.table.loc["total", "p"],
        "largest gap": gaps.abs().max(),
    }


def choice(seed):
    data = studies.one_transition(seed)[0]
    fits = {name: studies.quick_fit(data, formula, seed) for name, formula in FORMULAS.items()}
    return ms.compare(fits).index[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.ConvergenceWarning)  # the chains are short on purpose
    print(pd.DataFrame(studies.resumable("loo refits", 2, against_refits)).round(2).to_string())
    print(pd.Series(studies.resumable("loo choice", 10, choice)).value_counts().to_string())
