"""The calls that made a history, so that other files of the same study can be read alike."""

import functools
import inspect
from collections.abc import Callable, KeysView, Mapping, ValuesView
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from bayesms.progress import shown_if_slow

Arguments = ParamSpec("Arguments")
History = TypeVar("History")


@dataclass(frozen=True)
class Step:
    """A call of a constructor or method of `EventHistory`, and the graph that it left."""

    method: str
    arguments: Mapping[str, Any]  # as given, without the table
    states: tuple[str, ...]
    transitions: tuple[str, ...]


def steps_of(history: object) -> tuple[Step, ...]:
    """A simulated or saved history has none."""
    return getattr(history, "_steps", ())


def recorded(method: Callable[Arguments, History]) -> Callable[Arguments, History]:
    """Have the history that `method` returns remember the call, and the calls before it."""
    names = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def recording(*positional: Arguments.args, **keywords: Arguments.kwargs) -> History:
        result: Any = method(*positional, **keywords)
        given = dict(zip(names, positional[1:], strict=False)) | keywords
        given.pop("table", None)
        step = Step(method.__name__, _copied(given), result.states, result.transitions)
        result._steps = (*steps_of(positional[0]), step)
        return result

    return shown_if_slow("Preparing the data")(recording)


def _copied(value: Any) -> Any:
    """The caller may change a dict or list later, and a view of one cannot go to a worker."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list | set | KeysView | ValuesView):
        return list(value)
    return value
