"""The errors and warnings of the package, and the helpers that word them."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE_FOLDER = str(Path(__file__).parent)
_HELD: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class BayesmsError(Exception):
    """Base of every error that bayesms raises on purpose."""


class DataError(BayesmsError, ValueError):
    """A file or table cannot be read as an event history."""


class ModelError(BayesmsError, ValueError):
    """A formula, cut, prior or other part of a model does not fit the data."""


class ArgumentError(BayesmsError, ValueError):
    """A question put to a fit or an estimator cannot be answered as asked."""


class SamplingError(BayesmsError, RuntimeError):
    """The sampler could not run."""


class StorageError(BayesmsError, OSError):
    """A result cannot be written, or a saved fit cannot be read."""


class BayesmsWarning(UserWarning):
    """Base of every warning of bayesms: the result is returned, but needs a caveat."""


class ConvergenceWarning(BayesmsWarning):
    """The sampler or an optimiser may not have found the answer."""


class ExtrapolationWarning(BayesmsWarning):
    """A result reaches beyond what the data cover."""


def warn(message: str, category: type[BayesmsWarning] = BayesmsWarning) -> None:
    """Issue a warning that points at the caller's own line, however deep it arises."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect what this thread would `warn` of. `warnings.catch_warnings` is unsafe in threads."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def listing(items: Iterable[object], most: int = 8, quote: bool = True) -> str:
    """Join the first few items for a message: ``"a", "b" and 3 more``."""
    texts = [f'"{item}"' if quote else str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """``1 stay``, ``1,200 stays``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def suggest(given: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest valid choice, and lists them."""
    names = [str(choice) for choice in choices]
    if not names:
        return "There are none to choose from."
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(given).lower(), by_lower_case, n=1)
    guess = f'Did you mean "{by_lower_case[nearest[0]]}"? ' if nearest else ""
    return f"{guess}The choices are {listing(names, most=20)}."
