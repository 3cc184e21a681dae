"""Compile kernels once, and run them on all cores."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
from numba.core import event

Item = TypeVar("Item")
Result = TypeVar("Result")

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_VECTORISE = {"reassoc", "contract", "arcp"}


class _Announcer(event.Listener):
    """Explains the wait when a file's kernels are not in the cache."""

    def __init__(self) -> None:
        self._announced: set[str] = set()

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(f"{__package__}.") and module not in self._announced:
            self._announced.add(module)
            message = "Compiling %s. This is needed once per installation."
            logging.getLogger("bayesms").warning(message, module)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Apply a Numba decorator with the disk cache, or without it if no folder is writable."""
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return decorator(error_model="numpy", **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function of arrays on first use. It releases the interpreter lock.

    Numba's cache watches only the function's own file, so a kernel calls kernels of that file.
    """
    return cached(numba.njit, function, nogil=True)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, but sums may be reordered."""
    return cached(numba.njit, function, nogil=True, fastmath=_VECTORISE)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_all_cores(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield ``task(item)`` in order, computed in threads. Ctrl-C cancels what has not begun."""
    pool = ThreadPoolExecutor(available_cores())
    try:
        yield from pool.map(task, items)
    finally:
        pool.shutdown(cancel_futures=True)
