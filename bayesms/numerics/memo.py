"""Compute once what several parts of a report need. Nothing is kept once the report is made."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from bayesms.errors import held_warnings, warn

Result = TypeVar("Result")
_KNOWN: ContextVar[dict[Hashable, Any] | None] = ContextVar("memo", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    known = _KNOWN.get()
    token = _KNOWN.set({} if known is None else known)
    try:
        yield
    finally:
        _KNOWN.reset(token)


def remembered(key: Hashable | None, compute: Callable[[], Result]) -> Result:
    """The result, which must not be changed, with its warnings each time. None is no key."""
    if key is None or (known := _KNOWN.get()) is None:
        return compute()
    if key not in known:
        with held_warnings() as held:
            known[key] = compute(), held
    for message in known[key][1]:
        warn(message)
    return cast(Result, known[key][0])
