"""Arguments of `Model` to suggest, in a form that can be pasted, and only if it takes them."""

import json
from collections.abc import Mapping

from bayesms.errors import ModelError
from bayesms.hazards.build import specify
from bayesms.hazards.specification import Specification


def can_follow(spec: Specification, changes: Mapping[str, object]) -> bool:
    try:
        specify(spec.data, {**spec.options, **changes})
    except ModelError:
        return False
    return True


def as_typed(changes: Mapping[str, object]) -> str:
    return " with ".join(f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in changes.items())
