"""Sixteen numbers that a kernel treats as one, in the processor's vector registers.

Loops over so few numbers spend most of their time on checks for overlap. Kernels inline this file,
and their cache does not notice a change in it.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@intrinsic
def in_lanes(_context: Any, array: Any) -> Any:
    """A contiguous array whose last axis has `LANES` numbers, seen without that axis."""
    kind = numba.types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        old = context.make_array(array)(context, builder, arguments[0])
        new, outer = context.make_array(kind)(context, builder), range(kind.ndim)
        shape, strides = (
            [builder.extract_value(v, i) for i in outer] for v in (old.shape, old.strides)
        )
        data = builder.bitcast(old.data, _VECTOR.as_pointer())
        populate_array(new, data, shape, strides, 8 * LANES, old.meminfo)
        context.nrt.incref(builder, array, arguments[0])
        return new._getvalue()

    return kind(array), generate


def _define(function: Any, instruction: Any) -> None:
    """A function of two values, of which one may be a single number for all lanes."""
    kinds = (_LANES, _LANES), (_LANES, numba.double), (numba.double, _LANES)
    type_callable(function)(lambda _: lambda x, y: _LANES if (x, y) in kinds else None)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return instruction(builder, *(_spread(builder, value) for value in arguments))

    for pair in kinds:
        lower_builtin(function, *pair)(generate)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def larger(x: Any, y: Any) -> Any:
    return np.where(x > y, x, y)


def unless(x: Any, y: Any) -> Any:
    """x where y is zero, and zero elsewhere."""
    return np.where(y == 0, x, 0.0)


_ZERO = _VECTOR(None)
_define(larger, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
_define(unless, lambda b, x, y: b.select(b.fcmp_ordered("==", y, _ZERO), x, _ZERO))
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(
            _operator, lambda b, x, y, name=_instruction: getattr(b, name)(x, y, flags=["contract"])
        )
