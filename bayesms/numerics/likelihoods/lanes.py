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


@intrinsic
def gathered(_context: Any, table: Any, column: Any, rows: Any, step: Any) -> Any:
    """``table[rows[step], column]``, of contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, places = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
        )
        width, result = builder.extract_value(values.shape, 1), _VECTOR(None)
        start = builder.gep(values.data, [arguments[1]])
        own = builder.gep(places.data, [builder.mul(arguments[3], width.type(LANES))])
        for lane in map(ir.IntType(32), range(LANES)):
            place = builder.mul(builder.load(builder.gep(own, [lane])), width)
            result = builder.insert_element(result, builder.load(builder.gep(start, [place])), lane)
        return result

    return _LANES(table, numba.int64, rows, numba.int64), generate


def _across(instruction: Any) -> Any:
    """A function that combines all lanes into one number."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value, places = arguments[0], ir.VectorType(ir.IntType(32), LANES)
        for half in (8, 4, 2, 1):
            others = places([lane ^ half for lane in range(LANES)])
            value = instruction(builder, value, builder.shuffle_vector(value, value, others))
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(lambda _context, lanes: (numba.double(lanes), generate))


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


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


_ZERO = _VECTOR(None)
highest, summed = _across(_larger), _across(lambda b, x, y: b.fadd(x, y))
_define(larger, _larger)
_define(unless, lambda b, x, y: b.select(b.fcmp_ordered("==", y, _ZERO), x, _ZERO))
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(
            _operator, lambda b, x, y, name=_instruction: getattr(b, name)(x, y, flags=["contract"])
        )
