"""Find a value among the levels of a factor, however it was typed."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from bayesms.data.files.table import cell_text as level_label
from bayesms.errors import ModelError, listing, suggest
from bayesms.numerics.arrays import Ints

_TRUTHS = {"true": 1, "false": 0}


def find_levels(values: Sequence[object], levels: Sequence[object]) -> Ints:
    """The position of each value among the levels, or -1.

    A value that is not written as a level is still found if just one level means the same: 1 for
    "01" or True, a date for its text. Two texts may differ only in spacing and Unicode form, as
    the codes "1.1" and "1.10" are not the same.
    """
    exact = {level_label(level): position for position, level in enumerate(levels)}
    found = np.array([exact.get(level_label(value), -1) for value in values], dtype=np.int64)
    if (found >= 0).all():
        return found
    texts, meanings = (np.array([*map(f, levels)], dtype=object) for f in (_tidy, _meaning))
    typed = np.array([not isinstance(level, str) for level in levels], dtype=bool)
    for k in np.flatnonzero(found < 0).tolist():
        same = (meanings == _meaning(values[k])) & (typed | (not isinstance(values[k], str)))
        (matches,) = np.nonzero(same | (texts == _tidy(values[k])))
        found[k] = matches[0] if len(matches) == 1 else -1
    return found


def level_codes(name: str, values: pd.Series, levels: Sequence[object]) -> Ints:
    """The position of each value among the levels. A value that is not among them is refused."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    seen = distinct.tolist()
    found = find_levels(seen, levels)
    if unseen := [value for value, position in zip(seen, found, strict=True) if position < 0]:
        raise ModelError(
            f'"{name}" has the level {listing(unseen)}, which the fitted data did not have, so '
            f"nothing is known of its effect. {suggest(unseen[0], levels)}"
        )
    return found[codes]


def _tidy(value: object) -> str:
    """Composed letters of ordinary width, without outer spaces; "(50.0, 70]" as "(50,70]"."""
    text = unicodedata.normalize("NFKC", level_label(value)).strip()
    is_band = re.fullmatch(r"[\[(][^,]+,[^,]+[\])]", text)
    return re.sub(r"(?<=\d)(?:\.0+)?\s*(,|[\])]$)\s*", r"\1", text) if is_band else text


def _meaning(value: object) -> object:
    """The number or date that a value stands for, and else its text."""
    text = _tidy(value)
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    try:
        if isinstance(value, date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", text):
            return pd.Timestamp(text)
        if re.fullmatch(r"[-+]?\d+", text):
            return int(text)
        number = float(text)
    except ValueError:
        return text
    if abs(number) < 1e38 and float(single := np.float32(number)) == number:
        number = float(str(single))
    # Twelve digits forgive a rounding error.
    return float(f"{number:.12g}")
