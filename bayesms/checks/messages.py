"""The parts of a check's message: its findings, whether they matter, and advice to paste."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.specify.build import specify_again
from bayesms.specify.specification import Specification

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


def sentences(*parts: str) -> str:
    return " ".join(part for part in parts if part)


def first_few(findings: Iterable[str], most: int = 3) -> str:
    """The first findings, and how many more the table has."""
    found = list(findings)
    more = f"The table has {len(found) - most:,} more." if len(found) > most else ""
    return sentences(*found[:most], more)


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def can_follow(spec: Specification, changes: Mapping[str, object]) -> bool:
    try:
        specify_again(spec, spec.options.changed(changes))
    except ModelError:
        return False
    return True


def as_typed(changes: Mapping[str, object]) -> str:
    return " with ".join(f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in changes.items())
