"""Write estimates with the digits that their Monte Carlo error supports, alike in a table."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from bayesms.report.estimates import PARTS

_ERROR_IN_UNITS = 2  # of the last digit, at most
_SKEWED = 3  # limits with a larger ratio than this are rounded separately
_FINEST_PERCENT = -2
_RATIO_DIGIT = -2  # as journals print them
MISSING = "\N{EN DASH}"
Scale = Literal["plain", "percent", "ratio"]
Numbers = xr.Dataset | Mapping[str, Any]


def cell(ours: Numbers, scale: Scale = "plain", digit: int | None = None) -> str:
    """``1.25 (0.98 to 1.61)``, from one cell of `band` with its errors."""
    return beside(ours, ours, scale, digit)


def beside(
    ours: Numbers, theirs: Numbers | None, scale: Scale = "plain", digit: int | None = None
) -> str:
    """A classical estimate, with as many digits as the Bayesian one beside it.

    `digit` is the table's. An entry goes beyond it only to keep its interval open.
    """
    if theirs is None:
        return MISSING
    values, digits = [float(theirs[part]) for part in PARTS], _supported(ours, scale)
    if digit is not None:
        digits = [digit if scale == "percent" else min(digit, _opening(ours))] * 3
    if scale == "ratio":
        digits = ratio_digits(values, digits)
    return interval_text(values, digits, percent=scale == "percent")


def common_digit(cells: Sequence[Numbers], scale: Scale) -> int | None:
    """One rounding for a table: that which the Monte Carlo error of its typical entry supports."""
    uncertain = [own for own in cells if _opening(own) < math.inf]
    if not uncertain:
        return None
    digit = statistics.median_high(_supported(own, scale)[0] for own in uncertain)
    if scale == "ratio":
        return _RATIO_DIGIT
    digit = max(min(digit, *map(_opening, uncertain)), digit - 1)
    return 0 if digit == 1 else digit  # 100 for 105 looks no less exact


def column(
    ours: xr.Dataset, places: Sequence[Mapping[str, int]], scale: Scale, theirs: Any = None
) -> list[list[str]]:
    """For each position in `ours` its text, and any of `theirs`, with one rounding for all."""
    cells = _at(ours, places)
    digit, rows = common_digit(cells, scale), [cells]
    rows += [] if theirs is None else [_at(theirs[list(PARTS)], places)]
    return [[beside(own[0], each, scale, digit) for each in own] for own in zip(*rows, strict=True)]


def _at(numbers: xr.Dataset, places: Sequence[Mapping[str, int]]) -> list[dict[str, float]]:
    arrays = {str(name): (own.dims, own.to_numpy()) for name, own in numbers.items()}
    return [
        {name: own[tuple(at[str(d)] for d in dims)] for name, (dims, own) in arrays.items()}
        for at in places
    ]


def _supported(ours: Numbers, scale: Scale) -> list[int]:
    own = [float(ours[part]) for part in PARTS]
    digits = last_digits(own, [float(ours[f"{part}_error"]) for part in PARTS])
    if scale == "percent":  # the same digits for all, and none below a hundredth of the interval
        width = own[2] - own[1]
        digits = [max(*digits, math.ceil(math.log10(width / 100)) if width > 0 else -12)] * 3
    return digits


def _opening(ours: Numbers) -> Any:
    """The coarsest digit that keeps an interval open, which is infinite for a certain value."""
    estimate, lower, upper = (float(ours[part]) for part in PARTS)
    width = upper - lower
    return _significant(width / 2, 1) if 1e-9 * abs(estimate) < width < math.inf else math.inf


def last_digits(values: Sequence[float], errors: Sequence[float]) -> list[int]:
    """The power of ten of the last digit of an estimate, and of its lower and upper limit."""
    width = values[2] - values[1]
    if not 1e-9 * abs(values[0]) < width < math.inf:
        return [_significant(value, 3) for value in values]
    # Without an estimate of the error, assume that of a short run.
    errors = [error if math.isfinite(error) else width / 20 for error in errors]
    if not 0 < _SKEWED * values[1] < values[2]:
        errors = [max(errors)] * 3
    errors = [max(errors[:2]), errors[1], max(errors)]
    # However poor the sampling, rounding must not close the interval.
    coarsest = _significant(width / 2, 1)
    return [
        min(math.ceil(math.log10(max(error / _ERROR_IN_UNITS, 1e-300))), coarsest)
        for error in errors
    ]


def interval_text(values: Sequence[float], digits: Sequence[int], percent: bool = False) -> str:
    """``1.25 (0.98 to 1.61)``, from an estimate and its limits."""
    if math.isnan(values[0]):
        return MISSING
    estimate, lower, upper = (
        _percent(value, digit) if percent else number_text(value, digit)
        for value, digit in zip(values, digits, strict=True)
    )
    estimate += "%" * percent
    if math.isnan(values[1] + values[2]) or math.isclose(values[1], values[2]):
        return estimate
    return f"{estimate} ({lower} to {upper})"


def ratio_digits(values: Sequence[float], digits: Sequence[int]) -> list[int]:
    """The digits for a ratio, which is never written as zero."""
    return [min(d, _significant(value, 1)) for value, d in zip(values, digits, strict=True)]


def number_text(value: float, digit: int | None = None) -> str:
    """A number rounded at a power of ten, by default to three significant digits."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "\N{MINUS SIGN}" * (value < 0) + "\N{INFINITY}"
    digit = max(_significant(value, 3) if digit is None else digit, _significant(value, 7))
    rounded = round(value, -digit) + 0.0
    if rounded and not 1e-5 <= abs(rounded) < 1e7:
        text = f"{rounded:.{min(max(_significant(rounded, 1) - digit, 0), 6)}e}"
    else:
        text = f"{rounded:,.{min(max(-digit, 0), 11)}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def level(prob: float) -> str:
    return f"{100 * prob:.4g}%"


def _percent(value: float, digit: int) -> str:
    """Only certainty is written as 0 or 100."""
    digit = min(max(digit + 2, _FINEST_PERCENT), 0)
    if value == 0 or abs(value - 1) < 1e-13:
        return f"{100 * value:.0f}"
    unit = 10.0**digit
    if 0 < 100 * value <= unit / 2:
        return f"<{number_text(unit, digit)}"
    if 0 < 100 * (1 - value) <= unit / 2:
        return f">{number_text(100 - unit, digit)}"
    return number_text(100 * value, digit)


def _significant(value: float, count: int) -> int:
    """The power of ten of the last of `count` significant digits."""
    if value == 0 or not math.isfinite(value):
        return -count + 1
    return math.floor(math.log10(abs(value))) - count + 1
