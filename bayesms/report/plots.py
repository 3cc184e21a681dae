"""Figures for a paper. Each function takes and returns matplotlib axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from bayesms import classical
from bayesms.predict.quantities import Quantities

__all__ = ["against_aalen_johansen"]


def against_aalen_johansen(
    fit: Quantities, times: Any = None, start: float | None = None, *, prob: float = 0.95
) -> np.ndarray:
    """P(start, t) with its band, over the Aalen-Johansen estimate and the numbers at risk."""
    data = fit._posterior.spec.data
    start = data.start if start is None else start
    times = np.linspace(start, data.end, 60) if times is None else np.sort(np.atleast_1d(times))
    limits = [(1 - prob) / 2, 0.5, (1 + prob) / 2]
    band = fit.transition_probabilities(times, start).quantile(limits, ("chain", "draw"))
    steps = classical.aalen_johansen(data, times, start)
    sources = [state for state in data.states if state not in data.absorbing]
    shape = len(sources), len(data.states)
    size = 3.2 * shape[1], 2.8 * shape[0]
    _, axes = plt.subplots(*shape, figsize=size, squeeze=False, layout="constrained")
    for (row, column), ax in np.ndenumerate(axes):
        pair = {"from_state": sources[row], "to_state": data.states[column]}
        lower, median, upper = band.sel(pair)
        ax.fill_between(times, lower, upper, alpha=0.3)
        ax.plot(times, median)
        ax.step(times, steps["estimate"].sel(pair), where="post", color="black")
        ax.set_title(" → ".join(pair.values()), parse_math=False)
    return axes.ravel()
