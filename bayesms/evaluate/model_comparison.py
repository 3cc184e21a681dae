"""Rank models of the same data by how well they predict left-out subjects."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from bayesms.errors import ArgumentError, listing
from bayesms.evaluate.cross_validation import TOTAL, CrossValidation, data_digest, sum_error
from bayesms.inference.posterior import Posterior


@runtime_checkable
class _Fitted(Protocol):
    _posterior: Posterior

    def loo(self) -> CrossValidation: ...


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


def _validated(models: Any) -> dict[str, CrossValidation]:
    given = dict(models) if isinstance(models, Mapping) else {}
    if len(given) < 2 or not all(isinstance(m, _Fitted | CrossValidation) for m in given.values()):
        raise ArgumentError(
            'compare takes two or more fits by name, as in {"plain": fit, "with age": other}, or '
            "their results of loo() or kfold()."
        )
    digests = {
        name: data_digest(model._posterior.spec) if isinstance(model, _Fitted) else model._data
        for name, model in given.items()
    }
    first = next(iter(given))
    if others := [name for name in given if digests[name] != digests[first]]:
        raise ArgumentError(
            f'{listing(others)} and "{first}" are fits of different data, so their densities '
            "cannot be compared. Use the same subjects in the same order, the same transitions, "
            "unit of time and resolution=. Drop missing values once, for all the models."
        )
    methods = {"loo" if isinstance(model, _Fitted) else model.method for model in given.values()}
    if len(methods) > 1:
        raise ArgumentError(
            f"These results mix {listing(sorted(methods))}, which learn from different numbers of "
            "subjects. Validate every model in the same way."
        )
    return {name: m.loo() if isinstance(m, _Fitted) else m for name, m in given.items()}


def _against(result: CrossValidation, best: CrossValidation) -> pd.DataFrame:
    columns = result.table.index
    gaps = result.pointwise[columns] - best.pointwise[columns].to_numpy()
    return result.table.assign(
        difference=gaps.sum(), difference_se=sum_error(gaps), unreliable=result.unreliable
    )
