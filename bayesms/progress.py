"""One line on standard error that says what is being done, in a terminal, a notebook or a log.

Rich's live displays need ipywidgets in a notebook, and show nothing in a log until they end.
"""

import functools
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PATIENCE = 2.0  # seconds, before work that did not announce itself is shown
_REDRAW, _LOG_INTERVAL = 0.25, 10.0
_BAR = 20


@dataclass(eq=False)
class _Task:
    label: str
    total: float
    done: float = 0.0


class _Line:
    """Shows the outermost task and the innermost, from a thread of its own."""

    def __init__(self, wait: float | None) -> None:
        self.tasks, self._stream = list[_Task](), sys.stderr
        notebook = type(self._stream).__module__.startswith("ipykernel")
        self._redraws = notebook or bool(self._stream and self._stream.isatty())
        self._began, self._ended, self._width = time.monotonic(), threading.Event(), 0
        self._thread = threading.Thread(target=self._keep_up, args=[wait], daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()
        self.clear()

    def clear(self) -> None:
        if self._redraws and self._width:
            self._write(f"\r{' ' * self._width}\r")

    def _keep_up(self, wait: float | None) -> None:
        pause = wait
        while pause == 0 or not self._ended.wait(pause):
            text, pause = self._text(), _REDRAW if self._redraws else _LOG_INTERVAL
            self._write(f"\r{text.ljust(self._width)}" if self._redraws else f"{text}\n")
            self._width = len(text)

    def _text(self) -> str:
        tasks = [*self.tasks]
        labels = [task.label for task in tasks if task.label] or ["Working"]
        words = ": ".join(dict.fromkeys([labels[0], labels[-1]]))
        if counted := next((task for task in tasks if task.total), None):
            share = min(counted.done / counted.total, 1.0)
            words += f" [{('#' * round(share * _BAR)).ljust(_BAR)}] {share:.0%}"
        text = f"{words} ({time.monotonic() - self._began:.0f} s)"
        return text[: shutil.get_terminal_size((100, 24)).columns - 1]

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):  # a closed stream must not stop work
            self._stream.write(text)
            self._stream.flush()


_LINE: ContextVar[_Line | None] = ContextVar("progress", default=None)


@contextmanager
def progress_bar(
    label: str, total: float = 0, show: bool | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done. Work within other work shares its line.

    The line appears if the work is slow, unless `show` says to have it at once, or never.
    Without a label, it only keeps one line open for a series of steps that may each be quick.
    """
    task, outer = _Task(label, total), _LINE.get()
    with ExitStack() as stack:
        line = outer or _Line(PATIENCE if show is None else 0.0 if show else None)
        line.tasks.append(task)
        stack.callback(line.tasks.remove, task)
        if outer is None:
            stack.callback(_LINE.reset, _LINE.set(line))
            stack.enter_context(line)
        yield functools.partial(setattr, task, "done")


def shown_if_slow(
    label: str, show: bool | None = None
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For a public function, which ``progress=False`` silences if it takes that keyword."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def shown(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            with progress_bar(label, show=show if keywords.get("progress", True) else False):
                return function(*arguments, **keywords)

        return shown

    return decorate


def say(message: str) -> None:
    """Tell the user something while they wait. Standard output is left to results."""
    if line := _LINE.get():
        line.clear()
    print(message, file=sys.stderr, flush=True)
