"""Run tasks on a user's executor, so that neither its workers nor their order change a result."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, Protocol

from bayesms.errors import ArgumentError

_MOST_PENDING = 256  # results wait in the workers' memory until their turn


class Executor(Protocol):
    """Such as a `concurrent.futures` executor or a Dask client."""

    def submit(self, task: Callable[..., Any], /, *args: Any) -> Any: ...


def checked_executor(executor: Any) -> Executor | None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ArgumentError(
            "executor= takes an object with submit, such as a ProcessPoolExecutor or a Dask "
            f"client, not {type(executor).__name__}."
        )
    return executor


def in_order(
    task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]], executor: Executor | None
) -> Iterator[Any]:
    """Yield ``task(*each)``, computed here if there is no executor.

    An error or Ctrl-C cancels what has not begun.
    """
    if executor is None:
        yield from (task(*each) for each in arguments)
        return
    waiting, pending = iter(arguments), deque[Any]()
    try:
        while True:
            for each in islice(waiting, _MOST_PENDING - len(pending)):
                pending.append(executor.submit(task, *each))
            if not pending:
                return
            yield pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            if not future.done():
                future.cancel()
