"""A numba type for an LLVM vector of floats, which stays in registers.

LLVM does not vectorize a short loop over lanes by itself. Given whole vectors, it lowers them to
whatever the processor has (SSE, AVX2, AVX-512, NEON). Vectors take `+`, `-`, `*` and `/` with each
other and with float32 scalars. Offsets count elements of a contiguous array of any shape.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Width: TypeAlias = tuple[int, ...]

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS_PER_ITEM = 2


def width_of(lanes: int) -> Width:
    """A value whose numba type holds `lanes`, so that each width gets its own machine code."""
    return (0,) * (lanes // _FLOATS_PER_ITEM)


class Vector(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Vector{count}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.count))


def _vector_type(width: Any) -> Vector:
    return Vector(_FLOATS_PER_ITEM * len(width))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def _is_contiguous_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _splat(builder: Any, value: Any, vector: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(vector(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, vector.count)(None))


@intrinsic
def lane_count(_: Any, width: Any) -> Any:
    count = _vector_type(width).count
    return types.int64(width), lambda context, *_: context.get_constant(types.int64, count)


@intrinsic
def zeros(_: Any, width: Any) -> Any:
    vector = _vector_type(width)
    return vector(width), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, args, vector), align=4)

    if not _is_contiguous_float32(array):
        return None
    return _vector_type(width)(array, offset, width), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, args[2].type), align=4)

    return (types.void(array, offset, value), emit) if _is_contiguous_float32(array) else None


@intrinsic
def add_to(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, signature, args, args[2].type)
        total = builder.fadd(builder.load(pointer, align=4), args[2], flags=["contract"])
        builder.store(total, pointer, align=4)

    return (types.void(array, offset, value), emit) if _is_contiguous_float32(array) else None


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset]`, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_data_type(array.dtype)
        return builder.load(_pointer(context, builder, signature, args, element))

    return (array.dtype(array, offset), emit) if array.layout == "C" else None


@intrinsic
def put(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """`array.flat[offset] = value`, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        element = context.cast(builder, args[2], value, array.dtype)
        builder.store(element, _pointer(context, builder, signature, args, element.type))

    return (types.void(array, offset, value), emit) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring `array.flat[offset]` into the cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT(0), _INT(3), _INT(1)])

    return types.void(array, offset), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return types.float32(vector, index), lambda _, builder, __, args: builder.extract_element(*args)


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left < right else otherwise`, lane by lane; any but one may be scalars."""
    operands = left, right, then, otherwise
    vector = next((each for each in operands if isinstance(each, Vector)), None)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        wide = [_splat(builder, arg, context.get_value_type(vector)) for arg in args]
        return builder.select(builder.fcmp_ordered("<", *wide[:2]), *wide[2:])

    return (vector(*operands), emit) if vector and {*operands} <= {vector, types.float32} else None


def _register_arithmetic(instruction: str, *functions: Callable[..., Any]) -> None:
    def result_type(left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right
        matching = isinstance(vector, Vector) and {left, right} <= {vector, types.float32}
        return vector if matching else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        left, right = (_splat(builder, arg, vector) for arg in args)
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for function in functions:
        type_callable(function)(lambda _: result_type)
        for operands in (Vector, Vector), (Vector, types.Float), (types.Float, Vector):
            lower_builtin(function, *operands)(emit)


_register_arithmetic("fadd", operator.add, operator.iadd)
_register_arithmetic("fsub", operator.sub, operator.isub)
_register_arithmetic("fmul", operator.mul, operator.imul)
_register_arithmetic("fdiv", operator.truediv)


@intrinsic
def barrier(_: Any) -> Any:
    """No instruction, but LLVM will not unroll a loop that holds one, nor move loads across it.

    Unrolling a loop of a dozen turns adds a second mispredicted exit and spills the vectors.
    """

    def emit(_: Any, builder: Any, *__: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))

    return types.void(), emit
