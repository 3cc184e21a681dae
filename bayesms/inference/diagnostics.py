"""Whether the draws can be trusted: R-hat, effective sample sizes and divergences."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayesms.errors import counted
from bayesms.inference.posterior import Posterior

HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400
_FEWEST_DRAWS = 8
_TABLES: WeakKeyDictionary[Posterior, pd.DataFrame] = WeakKeyDictionary()


def parameter_table(posterior: Posterior) -> pd.DataFrame:
    """R-hat and the bulk and tail ESS of every parameter. A single chain is split in two."""
    if posterior not in _TABLES:
        _TABLES[posterior] = _parameter_table(posterior)
    return _TABLES[posterior].copy()


def _parameter_table(posterior: Posterior) -> pd.DataFrame:
    from arviz_stats.base import array_stats  # slow to import, and not needed to predict

    names, columns = [], []
    for name, variable in posterior.dataset.data_vars.items():
        labels = variable[variable.dims[2]].to_numpy() if variable.ndim > 2 else [""]
        names += [(name, label) for label in labels]
        columns.append(variable.to_numpy().reshape(*posterior.shape, -1))
    values = np.moveaxis(np.concatenate(columns, axis=-1), -1, 0)
    index = pd.MultiIndex.from_tuples(names, names=["variable", "element"])
    table = pd.DataFrame(np.nan, index, ["r_hat", "ess_bulk", "ess_tail"])
    chains, draws = posterior.shape
    if draws >= _FEWEST_DRAWS:
        halves = values if chains > 1 else values[..., : draws // 2 * 2].reshape(len(values), 2, -1)
        with np.errstate(all="ignore"):
            table["r_hat"] = array_stats.rhat(halves)
            table["ess_bulk"] = array_stats.ess(values, method="bulk")
            table["ess_tail"] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    return table


def sampling_problems(posterior: Posterior) -> list[str]:
    """A sentence for each problem, with what to try. None means that sampling went well."""
    table = parameter_table(posterior)
    if table.isna().any(axis=None):
        return ["There are too few distinct draws to judge convergence. Raise draws=."]
    problems = []
    statistics = posterior.idata.get("sample_stats", {})
    divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
    if divergences:
        problems.append(
            f"The sampler had {counted(divergences, 'divergence')}, so the draws may be biased. "
            "Try target_accept=0.999, or tighter priors, fewer terms or fewer pieces for "
            "transitions with few events."
        )
    if table["r_hat"].max() > HIGHEST_R_HAT:
        problems.append(
            f"The chains disagree: R-hat is {table['r_hat'].max():.3f} for "
            f"{table['r_hat'].idxmax()[0]}, above {HIGHEST_R_HAT}. Raise draws= and tune=."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if ess.min() < LOWEST_ESS:
        problems.append(
            f"The effective sample size is {ess.min():.0f} for {ess.idxmin()[0]}, below "
            f"{LOWEST_ESS}, so intervals are imprecise. Raise draws=."
        )
    return problems


def verdict(posterior: Posterior) -> str:
    problems, table = sampling_problems(posterior), parameter_table(posterior)
    if problems:
        return "Not converged. " + " ".join(problems)
    return (
        f"Converged: no divergences, R-hat at most {table['r_hat'].max():.3f}, "
        f"bulk ESS at least {table['ess_bulk'].min():,.0f}."
    )
