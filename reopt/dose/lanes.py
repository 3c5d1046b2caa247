"""Four single-precision numbers in one register, for use inside kernels.

The pencil beam's terms are read together, one in each lane. numba would read them one by one, which is
several times slower. An index counts groups of four in a contiguous array, and is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import extending, float32, types
from numba.extending import models, register_model

from reopt.dose.raytrace import NODE_BITS

LANES = 4

_VECTOR, _PAIR = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.FloatType(), 2 * LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSED = ("contract",)
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _order(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _order(order))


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


def _cell(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any, Any, Any, Any]:
    """A voxel's two rows of two nodes, how far on it lies along u and v, and its terms' weights."""
    factors, row, depth_weights, planes, width, first = values[:6]
    index, shorts = ir.IntType(64), ir.VectorType(ir.IntType(16), LANES)
    start = builder.gep(
        context.make_array(kinds[0])(context, builder, factors).data, [builder.mul(row, index(LANES))]
    )
    u, v, depth = (builder.zext(builder.load(builder.gep(start, [index(k)])), index) for k in range(3))
    node = builder.add(
        builder.mul(builder.lshr(v, index(NODE_BITS)), width), builder.lshr(u, index(NODE_BITS))
    )
    near = _address(context, builder, kinds[3], planes, builder.sub(node, first))
    rows = (builder.bitcast(each, _PAIR.as_pointer()) for each in (near, builder.gep(near, [width])))
    # One conversion for all four is much quicker than three of single numbers.
    whole = builder.zext(builder.load(builder.bitcast(start, shorts.as_pointer()), align=2), _INTEGERS)
    kept = builder.and_(whole, _INTEGERS([(1 << NODE_BITS) - 1] * 2 + [0, 0xFFFF]))
    numbers = builder.fmul(builder.sitofp(kept, _VECTOR), _VECTOR([0.5**NODE_BITS] * 2 + [0.0, 1.0]))
    weights = builder.load(_address(context, builder, kinds[2], depth_weights, depth), align=4)
    weights = builder.fmul(weights, _shuffled(builder, numbers, [3] * LANES))
    return (
        *rows,
        _shuffled(builder, numbers, [0] * LANES),
        _shuffled(builder, numbers, [1] * 2 * LANES),
        weights,
    )


def _mixed(builder: Any, start: Any, end: Any, share: Any) -> Any:
    return builder.fadd(start, builder.fmul(builder.fsub(end, start), share, flags=_FUSED), flags=_FUSED)


@intrinsic
def read_planes(
    _: Any, factors: Any, row: Any, depth_weights: Any, planes: Any, width: Any, first: Any
) -> Any:
    """One voxel's dose: bilinear in planes that are `width` nodes wide and begin at the node `first`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        near, far, a, b, weights = _cell(context, builder, signature.args, values)
        pair = _mixed(builder, builder.load(near, align=4), builder.load(far, align=4), b)
        left, right = (_shuffled(builder, pair, list(range(k, k + LANES))) for k in (0, LANES))
        return _sum(builder, builder.fmul(_mixed(builder, left, right, a), weights))

    tables = _is_table(planes) and _is_table(depth_weights) and factors.layout == "C"
    return (
        (float32(factors, types.intp, depth_weights, planes, types.intp, types.intp), emit)
        if tables
        else None
    )


@intrinsic
def add_to_planes(
    _: Any, factors: Any, row: Any, depth_weights: Any, planes: Any, width: Any, first: Any, amount: Any
) -> Any:
    """The transpose of `read_planes`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        near, far, a, b, weights = _cell(context, builder, signature.args, values)
        total = _times(builder, weights, values[6])
        right = builder.fmul(total, a)
        pair = builder.shuffle_vector(builder.fsub(total, right), right, _order(list(range(2 * LANES))))
        further = builder.fmul(pair, b)
        for place, part in (near, builder.fsub(pair, further)), (far, further):
            builder.store(builder.fadd(builder.load(place, align=4), part), place, align=4)

    tables = _is_table(planes) and _is_table(depth_weights) and factors.layout == "C"
    return (
        (types.void(factors, types.intp, depth_weights, planes, types.intp, types.intp, float32), emit)
        if tables
        else None
    )


def _sum(builder: Any, vector: Any) -> Any:
    for order in [2, 3, 0, 1], [1, 0, 3, 2]:
        vector = builder.fadd(vector, _shuffled(builder, vector, order))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def dot(_: Any, first: Any, second: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _sum(builder, builder.fmul(*values))

    return float32(_LANES, _LANES), emit
