"""Eight single-precision numbers in one register, for use inside kernels.

They are two neighbouring nodes of a plane, each with its four lanes. An index counts single numbers in a
contiguous array, and is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import float32, types, uint16
from numba.extending import models, register_model

from reopt.dose.lanes import intrinsic

_VECTOR = ir.VectorType(ir.FloatType(), 8)
_FUSED = ("contract",)


class _Octet(types.Type):
    pass


_OCTET = _Octet("octet")
register_model(_Octet)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, ir.VectorType(first.type.pointee, 8).as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))


@intrinsic
def read(_: Any, array: Any, index: Any) -> Any:
    """From single precision, or from 16-bit integers."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        found = builder.load(_address(context, builder, array, *values), align=2)
        return builder.uitofp(found, _VECTOR) if array.dtype == uint16 else found

    fits = array.layout == "C" and array.dtype in (float32, uint16)
    return (_OCTET(array, types.intp), emit) if fits else None


@intrinsic
def write(_: Any, array: Any, index: Any, octet: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    fits = array.layout == "C" and array.dtype == float32
    return (types.void(array, types.intp, _OCTET), emit) if fits else None


@intrinsic
def filled(_: Any, number: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _shuffled(
            builder, builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0)), [0] * 8
        )

    return _OCTET(float32), emit


@intrinsic
def last_lanes(_: Any, octet: Any) -> Any:
    """Each node's fourth lane, in all of its lanes."""
    return _OCTET(_OCTET), lambda _, builder, __, values: _shuffled(builder, values[0], [3] * 4 + [7] * 4)


@intrinsic
def times(_: Any, first: Any, second: Any) -> Any:
    return _OCTET(_OCTET, _OCTET), lambda _, builder, __, values: builder.fmul(*values, flags=_FUSED)


@intrinsic
def plus(_: Any, first: Any, second: Any) -> Any:
    return _OCTET(_OCTET, _OCTET), lambda _, builder, __, values: builder.fadd(*values, flags=_FUSED)


@intrinsic
def minus(_: Any, first: Any, second: Any) -> Any:
    return _OCTET(_OCTET, _OCTET), lambda _, builder, __, values: builder.fsub(*values, flags=_FUSED)


@intrinsic
def total(_: Any, octet: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        vector = values[0]
        for half in 4, 2, 1:
            low, high = (_shuffled(builder, vector, list(range(k, k + half))) for k in (0, half))
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return float32(_OCTET), emit
