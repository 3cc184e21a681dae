"""Run tasks on a user's executor, so that neither its workers nor their order change a result."""

import inspect
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, Protocol

from bayesms.errors import ArgumentError, BayesmsError, warn

_MOST_PENDING = 256  # results wait in the workers' memory until their turn
PATIENCE = 20.0  # seconds, with a cluster that has no worker

_DEAD_WORKER = (
    "A worker of executor= died, most often for lack of memory. Start a new pool or cluster, with "
    "fewer workers or more memory for each. A script must start its processes under "
    '`if __name__ == "__main__":`.'
)
_CLOSED = (
    "executor= is shut down or has lost its scheduler, or its tasks were cancelled. Start a new "
    "pool or client, and use it inside its `with` block."
)
_DASK_CLOSED = ("ClosedClientError", "CommClosedError")


class ExecutorError(BayesmsError, BrokenProcessPool):
    """The executor cannot run tasks."""


class Executor(Protocol):
    """Such as a `concurrent.futures` executor or a Dask client."""

    def submit(self, task: Callable[..., Any], /, *args: Any, **options: Any) -> Any: ...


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
    waiting, pending, client = iter(arguments), deque[Any](), _dask_client(executor)
    # Dask would answer a task that it has seen with the old result or error, though a file changed.
    options = {} if client is None else {"pure": False}
    try:
        while True:
            for each in islice(waiting, _MOST_PENDING - len(pending)):
                with _explained(submitting=True):
                    pending.append(executor.submit(task, *each, **options))
            if not pending:
                return
            with _explained(submitting=False):
                if hasattr(client, "nthreads"):
                    _wait_while_there_are_workers(pending[0], client)
                result = pending[0].result()
            yield result
            pending.popleft()
    finally:
        for future in pending:
            if not future.done():
                future.cancel()


def _dask_client(executor: Executor) -> Any:
    """The executor if it is a Dask client, or the client behind `client.get_executor()`."""
    for candidate in (executor, getattr(executor, "_client", None)):
        with suppress(AttributeError, TypeError, ValueError):
            if "pure" in inspect.signature(candidate.submit).parameters:  # type: ignore[union-attr]
                return candidate
    return None


def _wait_while_there_are_workers(future: Any, client: Any) -> None:
    """Without any, Dask waits for ever and says nothing."""
    last_seen, cluster = time.monotonic(), client.cluster
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=1)
        if future.done() or client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > PATIENCE:
            if getattr(cluster, "plan", None) or getattr(cluster, "_adaptive", None):
                warn("The cluster has no workers yet. Waiting for those that it has asked for.")
                return
            raise ExecutorError(
                f"The cluster has had no workers for {PATIENCE:g} seconds. Start some, with "
                "`dask worker` or cluster.scale(). If they are slow to start, call "
                "client.wait_for_workers(1) first."
            )


@contextmanager
def _explained(submitting: bool) -> Iterator[None]:
    """Word a failure of the executor itself. A task's own error passes as it is."""
    try:
        yield
    except BayesmsError:
        raise
    except Exception as error:
        kind = type(error).__name__  # Dask need not be installed
        if isinstance(error, BrokenExecutor) or kind == "KilledWorker":
            raise ExecutorError(_DEAD_WORKER) from error
        shut_down = submitting and isinstance(error, RuntimeError) and "shutdown" in str(error)
        if shut_down or isinstance(error, CancelledError) or kind in _DASK_CLOSED:
            raise ExecutorError(_CLOSED) from error
        raise
