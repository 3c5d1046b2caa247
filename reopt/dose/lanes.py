"""Four single-precision numbers in one register, for use inside kernels.

The pencil beam's terms are read together, one in each lane. numba would read them one by one, which is
several times slower. An index counts groups of four in a contiguous array, and is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import extending, float32, types
from numba.extending import models, register_model

LANES = 4

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _times(builder: Any, vector: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.fmul(vector, _shuffled(builder, first, [0] * LANES), flags=_FUSED)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _is_table(kind: Any) -> bool:
    return bool(kind.dtype == float32 and kind.layout == "C")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return (_LANES(array, types.intp), emit) if _is_table(array) else None


@intrinsic
def add_to(_: Any, array: Any, index: Any, lanes: Any, factor: Any) -> Any:
    """array[index] += factor lanes."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> None:
        place = _address(context, builder, array, *values[:2])
        total = builder.fadd(builder.load(place, align=4), _times(builder, *values[2:]), flags=_FUSED)
        builder.store(total, place, align=4)

    return (types.void(array, types.intp, _LANES, float32), emit) if _is_table(array) else None


@intrinsic
def mix(_: Any, start: Any, end: Any, share: Any) -> Any:
    """start + share (end - start)."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        step = _times(builder, builder.fsub(values[1], values[0]), values[2])
        return builder.fadd(values[0], step, flags=_FUSED)

    return _LANES(_LANES, _LANES, float32), emit


@intrinsic
def dot(_: Any, first: Any, second: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        sums = builder.fmul(*values)
        for order in [2, 3, 0, 1], [1, 0, 3, 2]:
            sums = builder.fadd(sums, _shuffled(builder, sums, order))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return float32(_LANES, _LANES), emit
