"""When a finding is large enough to matter, and its numbers in words."""

from typing import Any

import numpy as np

SMALL_PROBABILITY = 0.01
SMALL_LOG_RATIO = 0.02  # per standard deviation or level of a term


def ratio(logs: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(logs)


def apart(*values: float) -> list[str]:
    """The values with two decimals, or with as many as it takes to tell the first two apart."""
    if not np.isfinite(values).all() or np.max(np.abs(values)) >= 1000:
        return [f"{value:.3g}" for value in values]
    decimals = next((d for d in range(2, 8) if abs(values[0] - values[1]) >= 2 * 10.0**-d), 3)
    return [f"{value:.{decimals}f}" for value in values]


def small_probability(probability: Any) -> Any:
    """Two percentage points, or a tenth of the risk of a rare outcome."""
    return np.minimum(2 * SMALL_PROBABILITY, np.minimum(probability, 1 - probability) / 10)


def is_large(move: Any, sd: Any, small: Any) -> Any:
    """The one rule: a move matters if it exceeds both the posterior's sd and a practical limit."""
    return np.abs(move) > np.maximum(sd, small)


def consequence(matters: bool) -> str:
    return "That matters for the results." if matters else "That is too small to matter."
