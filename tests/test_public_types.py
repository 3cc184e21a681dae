"""The parameters of the two objects that users hold say what they take."""

import inspect
from types import UnionType
from typing import Any, Union, Unpack, get_args, get_origin

import bayesms as ms


def is_any(annotation):
    if get_origin(annotation) in (Union, UnionType):
        return any(map(is_any, get_args(annotation)))
    return annotation is Any or annotation is inspect.Parameter.empty


def untyped(cls):
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            _, *parameters = inspect.signature(method).parameters.values()
            for parameter in parameters:
                own = {parameter.name: parameter.annotation}
                if get_origin(parameter.annotation) is Unpack:
                    own = get_args(parameter.annotation)[0].__annotations__
                yield from (f"{name}({key})" for key, hint in own.items() if is_any(hint))


def test_any_is_found_in_a_union_and_so_is_a_missing_annotation():
    class Loose:
        def ask(self, a: Any, b: Any | None, c, d: int): ...

    assert [*untyped(Loose)] == ["ask(a)", "ask(b)", "ask(c)"]


def test_at_most_three_parameters_take_anything():
    found = [*untyped(ms.Model), *untyped(ms.Fit)]
    assert len(found) <= 3, found
