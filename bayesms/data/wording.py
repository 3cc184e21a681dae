"""Sentences with counts, and the user's own text made safe to quote in them."""

import re
from typing import SupportsInt

_NUMBER_FORMS = re.compile(r"\[([^\[\]|]*)\|([^\[\]|]*)\]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def say(count: SupportsInt, template: str, **values: object) -> str:
    """Fill a template, in which ``{n}`` is the count and ``[is|are]`` agrees with it."""
    agreed = _NUMBER_FORMS.sub(r"\1" if int(count) == 1 else r"\2", template)
    return agreed.format(n=f"{int(count):,}", **values)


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
