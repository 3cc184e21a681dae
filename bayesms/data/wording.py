"""Sentences with counts, and the user's own text made safe to quote in them."""

import re
import string
from typing import Any, SupportsInt

from bayesms.errors import listing

_NUMBER_FORMS = re.compile(r"\[([^\[\]|]*)\|([^\[\]|]*)\]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class _Wording(string.Formatter):
    def format_field(self, value: Any, form: str) -> str:
        forms: dict[str, Any] = {"q": quoted, "list": listing, "time": number}
        return forms[form](value) if form in forms else format(value, form)


def say(count: SupportsInt, template: str, /, **values: object) -> str:
    """Fill a template, in which ``{n}`` is the count and ``[is|are]`` agrees with it.

    ``{name:q}`` is `quoted`, ``{names:list}`` a `listing` and ``{exit:time}`` a `number`.
    """
    agreed = _NUMBER_FORMS.sub(r"\1" if int(count) == 1 else r"\2", template)
    return _Wording().format(agreed, n=f"{int(count):,}", **values)


def if_any(count: SupportsInt, template: str, /, **values: object) -> list[str]:
    """The sentence of `say`, or none if the count is 0."""
    return [say(count, template, **values)] if int(count) else []


def visible(text: object) -> str:
    """Text with its control characters spelt out, so that a terminal does not obey them."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(text))


def quoted(value: object) -> str:
    """A cell or a name in quotes, cut short if it is long."""
    text = visible(value)
    return f'"{text[:57]}..."' if len(text) > 60 else f'"{text}"'


def number(value: float) -> str:
    """A time, with enough digits to tell it from its neighbours."""
    return f"{value:.12g}"
