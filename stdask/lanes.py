"""`Lanes`: a short vector of numbers that a compiled loop holds in the processor's registers.

Numba vectorises simple loops by itself, but cannot keep several vectors of sums in registers. With
lanes a loop says so. They have +, − and ×, also with a number, and a `len`. LLVM turns them into
whatever instructions the processor has. They exist only in compiled code, and check no bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

from stdask.arrays import Array, Shape

Lanes = Any
"""The annotation of lanes in compiled code."""

_CACHE_LINE = 64
_FEATURES = vars(config)["CPU_FEATURES"] or codegen.get_host_cpu_features()
HAS_AVX512 = "+avx512f" in _FEATURES
"""Whether there are 32 registers of 64 bytes. Otherwise the loops count on 16 of 32 bytes."""
_REGISTER_BYTES = 64 if HAS_AVX512 else 32
# An operation is given its arguments' types. It returns its signature, and what writes its code.
_operation: Callable[[Callable[..., Any]], Any] = intrinsic(prefer_literal=True)


class LanesType(types.Type):
    """Numba's type of `count` floating-point numbers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Lanes are one of LLVM's vectors."""

    def __init__(self, manager: Any, lanes: LanesType) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.count))


def aligned_zeros(shape: Shape, dtype: np.dtype) -> Array:
    """An array that starts at a cache line. Lanes that straddle two lines load at half speed."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


@_operation
def zero_lanes(_: Any, array: Any, count: Any) -> Any:
    """A constant `count` of zeros, in the array's precision."""
    return LanesType(array.dtype, count.literal_value)(array, count), _zeros


@_operation
def zero_registers(_: Any, array: Any, count: Any) -> Any:
    """The zeros that fill a constant `count` of registers, in the array's precision."""
    per_register = 8 * _REGISTER_BYTES // array.dtype.bitwidth
    return LanesType(array.dtype, count.literal_value * per_register)(array, count), _zeros


@_operation
def load(_: Any, like: Any, array: Any, index: Any) -> Any:
    """The numbers that lie in memory from `array[index]` on, as many as `like` has."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=1)

    return (like(like, array, index), code) if like.dtype == array.dtype else None


@_operation
def store(_: Any, lanes: Any, array: Any, index: Any) -> Any:
    """Write the lanes to memory, from `array[index]` on."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[0], _address(context, builder, signature, values), align=1)

    return (types.void(lanes, array, index), code) if lanes.dtype == array.dtype else None


@_operation
def load_rows(_: Any, like: Any, table: Any, numbers: Any, start: Any) -> Any:
    """The four columns of a table, with a lane for each row in `numbers`, from `start` on."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries = context.make_array(table)(context, builder, values[1]).data
        first = builder.bitcast(entries, ir.VectorType(values[0].type.element, 4).as_pointer())
        listed = builder.gep(
            context.make_array(numbers)(context, builder, values[2]).data, [values[3]]
        )
        rows = []
        for lane in range(like.count):
            number = builder.load(builder.gep(listed, [cgutils.int32_t(lane)]))
            rows.append(builder.load(builder.gep(first, [number]), align=1))
        while len(rows) > 1:
            both = [*range(2 * rows[0].type.count)]
            rows = [_picked(builder, both, *rows[at : at + 2]) for at in range(0, len(rows), 2)]
        columns = [_picked(builder, [*range(at, 4 * like.count, 4)], *rows) for at in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    signature = types.UniTuple(like, 4)(like, table, numbers, types.intp)
    return (signature, code) if like.dtype == table.dtype else None


@_operation
def converted(_: Any, like: Any, lanes: Any) -> Any:
    """The lanes in the precision of `like`."""

    def code(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        is_wider = like.dtype.bitwidth > lanes.dtype.bitwidth
        return (builder.fpext if is_wider else builder.fptrunc)(values[1], values[0].type)

    return like(like, lanes), code


@_operation
def where_less(_: Any, first: Any, second: Any, lanes: Any) -> Any:
    """`lanes` where first < second, and else zero."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, chosen = _as_lanes(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", left, right), chosen, chosen.type(None))

    return lanes(first, second, lanes), code


@_operation
def lane_sum(_: Any, lanes: Any) -> Any:
    """The sum of all lanes."""
    return lanes.dtype(lanes), _folding(lambda builder, a, b: builder.fadd(a, b))


@_operation
def lane_min(_: Any, lanes: Any) -> Any:
    """The least of all lanes."""

    def lesser(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), a, b)

    return lanes.dtype(lanes), _folding(lesser)


@_operation
def lowest_bit(_: Any, mask: Any) -> Any:
    """The place of the lowest bit that is set in an integer other than zero."""

    def code(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return mask(mask), code


@overload(len, strict=False)
def _length(lanes: Any) -> Any:
    if not isinstance(lanes, LanesType):
        return None
    count = lanes.count
    return lambda lanes: count


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    """Let these operators be one of LLVM's instructions. It may fuse a product with a sum."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _as_lanes(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    @_operation
    def apply(_: Any, first: Any, second: Any) -> Any:
        return (first if isinstance(first, LanesType) else second)(first, second), code

    def if_lanes(first: Any, second: Any) -> Any:
        has_lanes = isinstance(first, LanesType) or isinstance(second, LanesType)
        return (lambda first, second: apply(first, second)) if has_lanes else None

    for function in operators:
        overload(function, strict=False)(if_lanes)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")


def _zeros(context: Any, _builder: Any, signature: Any, _values: Any) -> Any:
    return context.get_value_type(signature.return_type)(None)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """A pointer to lanes, from the arguments (lanes, array, index)."""
    (_, array, index), (lanes, data, place) = signature.args, values
    if array.ndim == 1:
        pairs = [(place, index)]
    else:
        pairs = list(zip(cgutils.unpack_tuple(builder, place), index, strict=True))
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    assert len(indices) == array.ndim
    data = context.make_array(array)(context, builder, data)
    pointer = cgutils.get_item_pointer(context, builder, array, data, indices)
    return builder.bitcast(pointer, lanes.type.as_pointer())


def _as_lanes(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as lanes of the result's type. A number is copied into every lane."""
    lanes, results = signature.return_type, []
    for value, kind in zip(values, signature.args, strict=True):
        if kind != lanes:
            number = context.cast(builder, value, kind, lanes.dtype)
            empty = context.get_value_type(lanes)(None)
            first = builder.insert_element(empty, number, cgutils.int32_t(0))
            value = _picked(builder, [0] * lanes.count, first)
        results.append(value)
    return results


def _folding(join: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """The code that joins the halves of some lanes until one number is left."""

    def code(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        [lanes] = values
        while half := lanes.type.count // 2:
            halves = (_picked(builder, [*range(at, at + half)], lanes) for at in (0, half))
            lanes = join(builder, *halves)
        return builder.extract_element(lanes, cgutils.int32_t(0))

    return code


def _picked(builder: Any, places: list[int], *lanes: Any) -> Any:
    """The numbers at these places in one vector, or in two that are joined."""
    mask = ir.VectorType(cgutils.int32_t, len(places))(places)
    return builder.shuffle_vector(lanes[0], lanes[-1], mask)
