"""Compute once what several parts of a report need. Nothing is kept once the report is made."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from bayesms.errors import held_warnings, warn

Result = TypeVar("Result")


@dataclass
class _Entry:
    """Whoever asks while another thread computes it waits for the lock."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    found: tuple[Any, list[str]] | None = None


_KNOWN: ContextVar[dict[Hashable, _Entry] | None] = ContextVar("memo", default=None)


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
    entry = known.setdefault(key, _Entry())
    with entry.lock:
        if entry.found is None:
            with held_warnings() as held:
                entry.found = compute(), held
    for message in entry.found[1]:
        warn(message)
    return cast(Result, entry.found[0])


@contextmanager
def ahead(tasks: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Run the tasks in another thread meanwhile, for the sake of what they leave `remembered`.

    Their warnings and errors reach whoever asks for the same later, and nobody else.
    """
    known, ended = _KNOWN.get(), threading.Event()

    def work() -> None:
        _KNOWN.set(known)
        for task in (task for task in tasks if not ended.is_set()):
            with suppress(Exception), held_warnings():
                task()

    if tasks:
        threading.Thread(target=work, daemon=True).start()  # so that Ctrl-C need not wait
    try:
        yield
    finally:
        ended.set()
