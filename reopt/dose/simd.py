"""Vector (SIMD) instructions for the dose kernels, which numba would not find by itself.

The pencil beam's three terms are read together, one in each of four lanes. Eight lanes hold two neighbouring
nodes of a plane. An index counts single numbers in a contiguous array, and is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import extending, float32, types, uint16
from numba.extending import models, register_model

from reopt.dose.raytrace import NODE_BITS

LANES = 4

_VECTOR, _PAIR = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.FloatType(), 2 * LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSED = ("contract",)
intrinsic: Any = extending.intrinsic


class _Floats(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"float32x{count}")


_FOUR, _EIGHT = _Floats(4), _Floats(8)
register_model(_Floats)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.FloatType(), kind.count))
)


def _order(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _order(order))


def _filled(builder: Any, number: Any, count: int) -> Any:
    return _shuffled(builder, builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0)), [0] * count)


def _sum(builder: Any, vector: Any) -> Any:
    while half := vector.type.count // 2:
        vector = builder.fadd(*(_shuffled(builder, vector, list(range(k, k + half))) for k in (0, half)))
    return builder.extract_element(vector, ir.IntType(32)(0))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int = LANES) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, ir.VectorType(first.type.pointee, count).as_pointer())


def _is_table(kind: Any) -> bool:
    return bool(kind.dtype == float32 and kind.layout == "C")


def _load(vector: _Floats, array: Any) -> Any:
    """From single precision, or from 16-bit integers."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        found = builder.load(_address(context, builder, array, values[0], values[1], vector.count), align=2)
        return builder.uitofp(found, context.get_value_type(vector)) if array.dtype == uint16 else found

    fits = array.layout == "C" and array.dtype in (float32, uint16)
    return (vector(array, types.intp), emit) if fits else None


@intrinsic
def load4(_: Any, array: Any, index: Any) -> Any:
    return _load(_FOUR, array)


@intrinsic
def load8(_: Any, array: Any, index: Any) -> Any:
    return _load(_EIGHT, array)


@intrinsic
def store8(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], 8), align=4)

    return (types.void(array, types.intp, _EIGHT), emit) if _is_table(array) else None


@intrinsic
def filled(_: Any, number: Any) -> Any:
    return _EIGHT(float32), lambda _, builder, __, values: _filled(builder, values[0], 8)


@intrinsic
def last_lanes(_: Any, vector: Any) -> Any:
    """Each node's fourth lane, in all of its lanes."""
    return _EIGHT(_EIGHT), lambda _, builder, __, values: _shuffled(builder, values[0], [3] * 4 + [7] * 4)


@intrinsic
def times(_: Any, first: Any, second: Any) -> Any:
    return first(first, first), lambda _, builder, __, values: builder.fmul(*values, flags=_FUSED)


@intrinsic
def plus(_: Any, first: Any, second: Any) -> Any:
    return first(first, first), lambda _, builder, __, values: builder.fadd(*values, flags=_FUSED)


@intrinsic
def minus(_: Any, first: Any, second: Any) -> Any:
    return first(first, first), lambda _, builder, __, values: builder.fsub(*values, flags=_FUSED)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return float32(vector), lambda _, builder, __, values: _sum(builder, values[0])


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
    near = _address(context, builder, kinds[3], planes, builder.mul(builder.sub(node, first), index(LANES)))
    rows = (builder.bitcast(each, _PAIR.as_pointer()) for each in (near, builder.gep(near, [width])))
    # One conversion for all four is much quicker than three of single numbers.
    whole = builder.zext(builder.load(builder.bitcast(start, shorts.as_pointer()), align=2), _INTEGERS)
    kept = builder.and_(whole, _INTEGERS([(1 << NODE_BITS) - 1] * 2 + [0, 0xFFFF]))
    numbers = builder.fmul(builder.sitofp(kept, _VECTOR), _VECTOR([0.5**NODE_BITS] * 2 + [0.0, 1.0]))
    weights = builder.load(
        _address(context, builder, kinds[2], depth_weights, builder.mul(depth, index(LANES))), align=4
    )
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
        total = builder.fmul(weights, _filled(builder, values[6], LANES), flags=_FUSED)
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
