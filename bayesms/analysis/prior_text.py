"""Priors as an analysis file writes them: ``"HazardRatio(0.5, 2, per=10)"``."""

import ast
import dataclasses
from collections.abc import Mapping
from typing import Any

from bayesms import priors
from bayesms.errors import ModelError, listing, suggest

_LONGEST = 200


def read_priors(given: Mapping[str, Any]) -> dict[str, Any]:
    """The same nested table, with each text replaced by its prior."""
    return {
        key: read_priors(value) if isinstance(value, Mapping) else _prior(key, value)
        for key, value in given.items()
    }


def _prior(key: str, text: Any) -> Any:
    name, arguments, keywords = _call(key, text)
    if name not in priors.__all__:
        raise ModelError(f'There is no prior "{name}". {suggest(name, priors.__all__)}')
    kind = getattr(priors, name)
    try:
        return kind(*arguments, **keywords)
    except TypeError:
        names = listing((field.name for field in dataclasses.fields(kind)), quote=False)
        raise ModelError(
            f'The prior for "{key}" is {text}, but {name} takes {names or "no arguments"}.'
        ) from None


def _call(key: str, text: Any) -> tuple[str, list[Any], dict[str, Any]]:
    """A name and its literal arguments. The text is parsed and never run."""
    try:
        call = ast.parse(text.strip(), mode="eval").body if len(text) <= _LONGEST else None
        if isinstance(call, ast.Call):
            return (
                ast.unparse(call.func).removeprefix("priors."),
                [ast.literal_eval(argument) for argument in call.args],
                {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords},
            )
    except (SyntaxError, ValueError, TypeError, AttributeError):
        pass
    raise ModelError(
        f'The prior for "{key}" is {text!r}. Write a prior as text, with plain numbers, as in '
        """age = "HazardRatio(0.5, 2, per=10)" or age = "Normal(0, 1, per='sd')"."""
    )
