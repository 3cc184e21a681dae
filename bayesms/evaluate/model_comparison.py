"""Rank models of the same data by how well they predict left-out subjects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.messages import sentences
from bayesms.errors import ArgumentError, listing
from bayesms.evaluate.cross_validation import TOTAL, CrossValidation, data_digest, sum_error
from bayesms.progress import shown_if_slow

_SMALL_DIFFERENCE = 4  # in elpd


@shown_if_slow("Comparing")
def compare(models: Mapping[str, Any], *, by_transition: bool = False) -> pd.DataFrame:
    """Compare fits of the same data by cross-validation over subjects, best first.

    Parameters
    ----------
    models
        By name, two or more fits, which are compared by LOO, or results of `Fit.loo` or
        `Fit.kfold`.
    by_transition
        Add rows for each transition, to show where a difference arises.

    Returns
    -------
    pandas.DataFrame
        ``elpd``, ``se`` and ``p`` as in `CrossValidation`; the ``difference`` from the best model
        with its paired ``difference_se``; and the number of subjects whose LOO is ``unreliable``.
        A difference of less than 4, or of less than two of its errors, is no reason to choose.

    Examples
    --------
    >>> ms.compare({"forward": fit, "reset": other_fit})  # doctest: +SKIP
    """
    results = _validated(models)
    order = sorted(results, key=lambda name: -results[name].elpd)
    tables = {name: _against(results[name], results[order[0]]) for name in order}
    table = pd.concat(tables, names=["model"])
    return table if by_transition else table.xs(TOTAL, level="transition")


def comparison_verdict(table: pd.DataFrame) -> str:
    """What a table of `compare` shows, in a sentence or two."""
    table = table.xs(TOTAL, level="transition") if table.index.nlevels > 1 else table
    worse = -table["difference"] > np.maximum(_SMALL_DIFFERENCE, 2 * table["difference_se"])
    close, doubtful = table.index[1:][~worse.iloc[1:]], table.index[table["unreliable"] > 0]
    return sentences(
        f'"{table.index[0]}" predicts best.',
        f"It is clearly better than {listing(table.index[worse])}." * bool(worse.any()),
        f"The data do not tell it from {listing(close)}." * bool(len(close)),
        f"The estimate for {listing(doubtful)} is unreliable, as some subjects have too much "
        "influence." * bool(len(doubtful)),
    )


def _validated(models: Any) -> dict[str, CrossValidation]:
    given = dict(models) if isinstance(models, Mapping) else {}
    fits = {name: model for name, model in given.items() if not isinstance(model, CrossValidation)}
    if len(given) < 2 or not all(hasattr(fit, "_posterior") for fit in fits.values()):
        raise ArgumentError(
            'compare takes two or more fits by name, as in {"plain": fit, "with age": other}, or '
            "their results of loo() or kfold()."
        )
    digests = {
        n: data_digest(m._posterior.spec) if n in fits else m._data for n, m in given.items()
    }
    first = next(iter(given))
    if others := [name for name in given if digests[name] != digests[first]]:
        raise ArgumentError(
            f'{listing(others)} and "{first}" are fits of different data, so their densities '
            "cannot be compared. Use the same subjects in the same order, the same transitions, "
            "unit of time and resolution=. Drop missing values once, for all the models."
        )
    methods = {"loo" if name in fits else model.method for name, model in given.items()}
    if len(methods) > 1:
        raise ArgumentError(
            f"These results mix {listing(sorted(methods))}, which learn from different numbers of "
            "subjects. Validate every model in the same way."
        )
    return given | {name: fit.loo() for name, fit in fits.items()}


def _against(result: CrossValidation, best: CrossValidation) -> pd.DataFrame:
    columns = result.table.index
    gaps = result.pointwise[columns] - best.pointwise[columns].to_numpy()
    return result.table.assign(
        difference=gaps.sum(), difference_se=sum_error(gaps), unreliable=result.unreliable
    )
