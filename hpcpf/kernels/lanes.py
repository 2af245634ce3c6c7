"""Vectors of 64 bytes for use inside kernels: eight float64 or sixteen float32.

They serve loops that the compiler does not vectorise by itself, and let one kernel have both
precisions, since a number beside a vector takes the vector's. A processor with narrower registers
takes several instructions for each operation. A set of lanes is an integer with a bit for each.

Loops that need all the processor's registers use vectors of just one *register*: 32 or 64 bytes.
Vectors of uint64 have the operators on bits too.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

from hpcpf.kernels.compiled import inline

#: A vector, in signatures.
Lanes = Any
#: The most lanes that a vector has.
WIDEST = 16
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
#: Numba's cache keeps kernels apart by the same features.
REGISTER_BITS = 512 if "+avx512f" in _FEATURES else 256
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class _Type(types.Type):
    def __init__(self, dtype: Any, bits: int = 512) -> None:
        self.dtype, self.bits, self.count = dtype, bits, bits // dtype.bitwidth
        super().__init__(f"Lanes({dtype}, {bits})")


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _define(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """What an intrinsic returns: its signature, and `emit(context, builder, *arguments)`."""
    return result(*kinds), lambda context, builder, _, values: emit(context, builder, *values)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(order))(order))


def _widen(context: Any, builder: Any, value: Any, kind: Any, wanted: _Type) -> Any:
    """A vector as it is, or a number in every lane."""
    if isinstance(kind, _Type):
        return value
    number = context.cast(builder, value, kind, wanted.dtype)
    vector = builder.insert_element(context.get_value_type(wanted)(None), number, _I32(0))
    return _shuffle(builder, vector, [0] * wanted.count)


def _address(context: Any, builder: Any, array: Any, kind: Any, start: Any, bits: int = 512) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(_Type(kind.dtype, bits))
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


@intrinsic
def width(_: Any, array: Any) -> Any:
    """The number of lanes for this array's precision."""
    return _define(types.int64, (array,), lambda *_: _I64(_Type(array.dtype).count))


@intrinsic
def register_width(_: Any, array: Any) -> Any:
    return _define(types.int64, (array,), lambda *_: _I64(_Type(array.dtype, REGISTER_BITS).count))


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """In this array's precision."""
    kind = _Type(array.dtype)
    return _define(kind, (array,), lambda context, *_: context.get_value_type(kind)(None))


@intrinsic
def zero_register(_: Any, array: Any) -> Any:
    kind = _Type(array.dtype, REGISTER_BITS)
    return _define(kind, (array,), lambda context, *_: context.get_value_type(kind)(None))


@inline
def scratch(array: Any, size: int) -> Any:
    """Zeros in this array's precision, which start a cache line. Numba's own start half of one."""
    room = np.zeros(size + WIDEST, array.dtype)
    first = np.int64(-room.ctypes.data & np.uint64(63)) // array.itemsize
    return room[first : first + size]


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Consecutive values from a flat index on. All must lie within the array."""

    def emit(context: Any, builder: Any, values: Any, index: Any) -> Any:
        return builder.load(_address(context, builder, values, array, index), align=1)

    return _define(_Type(array.dtype), (array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any, count: Any) -> Any:
    """Write the first `count` lanes, or all if there are fewer, from a flat index on."""

    def emit(context: Any, builder: Any, values: Any, index: Any, lanes: Any, length: Any) -> Any:
        address = _address(context, builder, values, array, index, vector.bits)
        with builder.if_else(builder.icmp_signed(">=", length, _I64(vector.count)), True) as cases:
            with cases[0]:
                builder.store(lanes, address, align=1)
            with cases[1], cgutils.for_range(builder, length) as loop:
                first = builder.bitcast(address, lanes.type.element.as_pointer())
                value = builder.extract_element(lanes, loop.index)
                builder.store(value, builder.gep(first, [loop.index]))
        return context.get_dummy_value()

    suits = array.layout == "C" and array.dtype == vector.dtype
    return _define(types.none, (array, types.int64, vector, types.int64), emit) if suits else None


@intrinsic
def load_register(_: Any, array: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, values: Any, index: Any) -> Any:
        return builder.load(
            _address(context, builder, values, array, index, REGISTER_BITS), align=1
        )

    kind = _Type(array.dtype, REGISTER_BITS)
    return _define(kind, (array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def store_register(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, values: Any, index: Any, lanes: Any) -> Any:
        builder.store(
            lanes, _address(context, builder, values, array, index, REGISTER_BITS), align=1
        )
        return context.get_dummy_value()

    suits = array.layout == "C" and vector == _Type(array.dtype, REGISTER_BITS)
    return _define(types.none, (array, types.int64, vector), emit) if suits else None


@intrinsic
def store_rounded(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write a vector of float64 to an array of either precision."""

    def emit(context: Any, builder: Any, values: Any, index: Any, lanes: Any) -> Any:
        bits = vector.count * array.dtype.bitwidth
        address = _address(context, builder, values, array, index, bits)
        builder.store(builder.fptrunc(lanes, address.type.pointee), address, align=1)
        return context.get_dummy_value()

    return _define(types.none, (array, types.int64, vector), emit) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Ask for this flat index's line in the second cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, values: Any, index: Any) -> Any:
        address = _address(context, builder, values, array, index)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, second_cache, data = _I32(0), _I32(2), _I32(1)
        address = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [address, reading, second_cache, data])
        return context.get_dummy_value()

    return _define(types.none, (array, types.int64), emit)


def _transposition(from_reversed: bool, to_reversed: bool) -> Any:
    """A square of registers, `step` apart in `source`, to rows `stride` apart in `target`.

    On either side the registers may lie in bit-reversed order.
    """

    @intrinsic
    def move(_: Any, source: Any, start: Any, step: Any, target: Any, at: Any, stride: Any) -> Any:
        count, index = _Type(source.dtype, REGISTER_BITS).count, types.int64
        reversal = [int(f"{k:0{count.bit_length() - 1}b}"[::-1], 2) for k in range(count)]

        def emit(context: Any, builder: Any, *values: Any) -> Any:
            def address(kind: Any, k: int, array: Any, first: Any, apart: Any) -> Any:
                offset = builder.add(first, builder.mul(apart, _I64(k)))
                return _address(context, builder, array, kind, offset, REGISTER_BITS)

            places = reversal if from_reversed else range(count)
            rows = [builder.load(address(source, k, *values[:3]), align=1) for k in places]
            _transpose_rows(builder, rows)
            for k, row in zip(reversal if to_reversed else range(count), rows, strict=True):
                builder.store(row, address(target, k, *values[3:]), align=1)
            return context.get_dummy_value()

        if source.layout != "C" or target.layout != "C" or source.dtype != target.dtype:
            return None
        return _define(types.none, (source, index, index, target, index, index), emit)

    return move


def _transpose_rows(builder: Any, rows: list[Any]) -> None:
    count = len(rows)
    for size in (1, 2, 4, 8)[: count.bit_length() - 1]:  # swap the blocks off the diagonal
        low = [k - size + count if k & size else k for k in range(count)]
        masks = [ir.VectorType(_I32, count)([k + shift for k in low]) for shift in (0, size)]
        for k in (k for k in range(count) if not k & size):
            pair = rows[k], rows[k + size]
            rows[k], rows[k + size] = (builder.shuffle_vector(*pair, mask) for mask in masks)


transpose = _transposition(False, False)
transpose_from_reversed = _transposition(True, False)
transpose_to_reversed = _transposition(False, True)


@intrinsic
def deinterleave(_: Any, first: Any, second: Any) -> Any:
    """The even lanes of two vectors, and their odd ones."""
    result, count = types.UniTuple(first, 2), first.count

    def emit(context: Any, builder: Any, a: Any, b: Any) -> Any:
        masks = [ir.VectorType(_I32, count)(list(range(k, 2 * count, 2))) for k in (0, 1)]
        return context.make_tuple(builder, result, [builder.shuffle_vector(a, b, m) for m in masks])

    return _define(result, (first, second), emit)


@intrinsic
def counting(_: Any) -> Any:
    """A register of uint64 with 0, 1, 2 and so on."""
    kind = _Type(types.uint64, REGISTER_BITS)
    return _define(kind, (), lambda *_: ir.VectorType(_I64, kind.count)(list(range(kind.count))))


@intrinsic
def reinterpret(_: Any, vector: Any) -> Any:
    """The bits of float64 as uint64, or the reverse."""
    kind = _Type(types.uint64 if vector.dtype == types.float64 else types.float64, vector.bits)
    return _define(
        kind, (vector,), lambda context, b, v: b.bitcast(v, context.get_value_type(kind))
    )


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return _define(vector.dtype, (vector, types.int64), lambda _, b, v, i: b.extract_element(v, i))


def _elementwise(name: str) -> Any:
    """One of LLVM's functions."""

    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, lanes: Any) -> Any:
            full = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}"
            kind = ir.FunctionType(lanes.type, [lanes.type])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [lanes])

        return _define(vector, (vector,), emit)

    return apply


floor, sqrt = _elementwise("floor"), _elementwise("sqrt")


def polynomial(double: int, single: int) -> Any:
    """Horner's rule with so many terms in each precision. Each is a register, from `first` on."""

    @intrinsic
    def evaluate(_: Any, terms: Any, first: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, array: Any, row: Any, at: Any) -> Any:
            start = builder.mul(row, _I64(x.count))
            top, total = _address(context, builder, array, terms, start, x.bits), None
            for k in range(double if x.dtype == types.float64 else single):
                term = builder.load(builder.gep(top, [_I64(k)]), align=1)
                product = total and builder.fmul(total, at, flags=("contract",))
                total = builder.fadd(product, term, flags=("contract",)) if total else term
            return total

        return _define(x, (terms, types.int64, x), emit)

    return evaluate


@intrinsic
def larger(_: Any, vector: Any, other: Any) -> Any:
    """In each lane, and `other` beside NaN. That may be a number."""

    def emit(context: Any, builder: Any, a: Any, b: Any) -> Any:
        b = _widen(context, builder, b, other, vector)
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _define(vector, (vector, other), emit)


@intrinsic
def reverse(_: Any, vector: Any) -> Any:
    order = list(reversed(range(vector.count)))
    return _define(vector, (vector,), lambda _, builder, v: _shuffle(builder, v, order))


@intrinsic
def raised(_: Any, vector: Any) -> Any:
    """Each lane moved one up, and the last to the first."""
    order = [vector.count - 1, *range(vector.count - 1)]
    return _define(vector, (vector,), lambda _, builder, v: _shuffle(builder, v, order))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, by halves."""

    def emit(context: Any, builder: Any, lanes: Any) -> Any:
        while (half := lanes.type.count // 2) >= 1:
            low, high = (_shuffle(builder, lanes, list(range(k, k + half))) for k in (0, half))
            lanes = builder.fadd(low, high)
        return builder.extract_element(lanes, _I32(0))

    return _define(vector.dtype, (vector,), emit)


@intrinsic
def swap_pairs(_: Any, vector: Any) -> Any:
    """Exchange lanes 0 and 1, 2 and 3, and so on: real and imaginary parts."""
    order = [k ^ 1 for k in range(vector.count)]
    return _define(vector, (vector,), lambda _, builder, v: _shuffle(builder, v, order))


@intrinsic
def below(_: Any, vector: Any, limit: Any) -> Any:
    """The set of lanes that are less than `limit`."""

    def emit(context: Any, builder: Any, lanes: Any, value: Any) -> Any:
        flags = builder.fcmp_ordered("<", lanes, _widen(context, builder, value, limit, vector))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.count)), _I64)

    return _define(types.int64, (vector, limit), emit)


@intrinsic
def choose(_: Any, chosen: Any, first: Any, second: Any) -> Any:
    """`first` in the set of lanes `chosen`, and `second` in the others. One may be a number."""
    kind = first if isinstance(first, _Type) else second

    def emit(context: Any, builder: Any, bits: Any, a: Any, b: Any) -> Any:
        flags = builder.trunc(bits, ir.IntType(kind.count))
        return builder.select(
            builder.bitcast(flags, ir.VectorType(ir.IntType(1), kind.count)),
            _widen(context, builder, a, first, kind),
            _widen(context, builder, b, second, kind),
        )

    return _define(kind, (types.int64, first, second), emit)


def _add_operator(symbol: Callable[..., Any], of_floats: str, of_integers: str) -> None:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        kind = first if isinstance(first, _Type) else second

        def emit(context: Any, builder: Any, a: Any, b: Any) -> Any:
            a, b = (
                _widen(context, builder, a, first, kind),
                _widen(context, builder, b, second, kind),
            )
            if isinstance(kind.dtype, types.Integer):
                return getattr(builder, of_integers)(a, b)
            return getattr(builder, of_floats)(a, b, flags=("contract",))

        return _define(kind, (first, second), emit)

    @overload(symbol, jit_options={"forceinline": True})
    def offer(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
        return (lambda a, b: apply(a, b)) if _Type in (type(a), type(b)) else None


_add_operator(operator.add, "fadd", "add")
_add_operator(operator.sub, "fsub", "sub")
_add_operator(operator.mul, "fmul", "mul")
_add_operator(operator.truediv, "fdiv", "")
_add_operator(operator.and_, "", "and_")
_add_operator(operator.or_, "", "or_")
_add_operator(operator.xor, "", "xor")
_add_operator(operator.lshift, "", "shl")
_add_operator(operator.rshift, "", "lshr")
