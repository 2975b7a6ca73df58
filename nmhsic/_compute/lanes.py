"""SIMD vectors of eight float64 values, for loops that the compiler does not vectorise itself.

Each of the eight is called a lane. LLVM maps them to whatever registers the processor has. The
functions here are Numba intrinsics: each returns a signature, and a function that emits the
instructions. Nothing here checks bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    """This is Numba's type for one vector."""

    def __init__(self) -> None:
        super().__init__("nmhsic.lanes")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    """Emit a pointer to the vector that starts at a flat position of an array."""
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [position])
    element = context.get_data_type(kind.dtype)
    return builder.bitcast(first, ir.VectorType(element, LANES).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    """Emit a vector of the lanes ``picks``, which count through ``first`` and then ``second``."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), picks))


def _load(typing: Any, array: Any, position: Any) -> Any:
    """Load a vector from a flat position of a contiguous array of floats or of small counts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_pointer(context, builder, array, *arguments), align=2)
        if isinstance(array.dtype, types.Integer):
            return builder.uitofp(values, _VECTOR)
        return values if array.dtype == types.float64 else builder.fpext(values, _VECTOR)

    return (_lanes(array, types.intp), emit) if array.layout == "C" else None


def _store(typing: Any, array: Any, position: Any, values: Any) -> Any:
    """Store a vector at a flat position of a contiguous array of float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=8)

    fits = array.layout == "C" and array.dtype == types.float64
    return (types.void(array, types.intp, _lanes), emit) if fits else None


def _repeat(typing: Any, value: Any) -> Any:
    """Return a vector with this value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], _INDEX(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _lanes(types.float64), emit


def _transposed(typing: Any, rows: Any) -> Any:
    """Transpose a tuple of eight vectors, by interleaving its two halves three times."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, half = [builder.extract_value(arguments[0], i) for i in range(LANES)], LANES // 2
        picks = [i + side for i in range(LANES) for side in (0, LANES)]
        for _ in range(3):
            vectors = [
                _shuffle(builder, vectors[i], vectors[i + half], some)
                for i in range(half)
                for some in (picks[:LANES], picks[LANES:])
            ]
        return context.make_tuple(builder, rows, vectors)

    return rows(rows), emit


def _sum_lanes(typing: Any, values: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[0]
        for step in (4, 2, 1):
            turned = _shuffle(builder, total, total, [i ^ step for i in range(LANES)])
            total = builder.fadd(total, turned)
        return builder.extract_element(total, _INDEX(0))

    return types.float64(_lanes), emit


def _count_less(typing: Any, left: Any, right: Any) -> Any:
    """Return the number of lanes in which the left value is below the right one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.ctpop(builder.zext(bits, context.get_value_type(types.intp)))

    return types.intp(_lanes, _lanes), emit


def _define(operation: Any, instruction: str) -> None:
    """Make a Python operator work on two vectors, lane by lane, through an LLVM instruction."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _lanes(_lanes, _lanes), emit

    @overload(operation, strict=False)
    def for_lanes(left: Any, right: Any) -> Any:
        if left == right == _lanes:
            return lambda left, right: apply(left, right)  # type: ignore[call-arg]
        return None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
repeat: Any = intrinsic(_repeat)
sum_lanes: Any = intrinsic(_sum_lanes)
count_less: Any = intrinsic(_count_less)
transposed: Any = intrinsic(_transposed)
