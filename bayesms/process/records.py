"""Frozen parts of a model as JSON types, for a saved fit."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from bayesms.numerics.arrays import Floats, Ints

Part = TypeVar("Part")


def to_record(part: Any) -> dict[str, Any]:
    """The fields of a dataclass, and its `form` if it is one of several."""
    record = {item.name: getattr(part, item.name) for item in fields(part)}
    arrays = {name: v.tolist() for name, v in record.items() if isinstance(v, np.ndarray)}
    return record | arrays | ({"form": part.form} if hasattr(part, "form") else {})


def from_record(kind: type[Part], record: Mapping[str, Any]) -> Part:
    """A field that the record lacks takes its default."""
    values = {}
    for item in (item for item in fields(kind) if item.name in record):  # type: ignore[arg-type]
        value = record[item.name]
        if item.type in (Floats, Ints):
            value = np.array(value, dtype=float if item.type == Floats else np.int64)
        values[item.name] = tuple(value) if isinstance(value, list) else value
    return kind(**values)
