"""Vectors of WIDTH numbers, with which a kernel computes as it would with one number.

A kernel that is written for one small problem then solves WIDTH of them at once, one in each lane.
Vectors have + - * /, and their comparisons give masks, which have & | ~. A number stands for a vector that
has it in every lane. In an interpreted kernel, vectors and masks are NumPy arrays.

The functions here also take plain numbers. So a kernel that reaches its arrays through `entries` serves
both for many small problems in lanes, and for one large problem by itself.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.cache import LANES
from tvpdist.linalg._jit.compiled import inlined, intrinsic, python_form

#: Four registers, so that one's division runs while another's is waited for, and loops cost little.
WIDTH = 4 * LANES

#: For annotations: a vector, a mask, and a vector or matrix whose entries are vectors.
Vector: TypeAlias = Any
Mask: TypeAlias = Any
Vectors: TypeAlias = Any

_NUMBER, _INDEX = ir.DoubleType(), ir.IntType(64)
_NUMBERS, _FLAGS = ir.VectorType(_NUMBER, WIDTH), ir.VectorType(ir.IntType(1), WIDTH)


class _VectorType(types.Type):
    pass


class _MaskType(types.Type):
    pass


class _VectorsType(types.Type):
    pass


_VECTOR, _MASK, _VECTORS = _VectorType("vector"), _MaskType("mask"), _VectorsType("vectors")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _NUMBERS))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))
register_model(_VectorsType)(
    lambda manager, kind: models.StructModel(
        manager, kind, [("data", types.CPointer(types.float64)), ("columns", types.intp)]
    )
)


def _declare(operation: Any, signature: Any, lower: Callable[..., Any]) -> None:
    """Give an operator a meaning for exactly these types of operands."""

    def match(_: Any, kinds: Any, keywords: Any) -> Any:
        return signature if tuple(map(types.unliteral, kinds)) == signature.args else None

    infer_global(operation)(type("Vectors", (AbstractTemplate,), {"generic": match}))
    lower_builtin(operation, *signature.args)(lambda context, builder, _, values: lower(builder, *values))


def _spread(builder: Any, value: Any) -> Any:
    if value.type != _NUMBER:
        return value
    first = builder.insert_element(_NUMBERS(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _call(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, fastmath=flags)


def _declare_binary(operation: Any, result: Any, instruction: Callable[[Any, Any, Any], Any]) -> None:
    def lower(builder: Any, left: Any, right: Any) -> Any:
        return instruction(builder, _spread(builder, left), _spread(builder, right))

    for operands in ((_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)):
        _declare(operation, result(*operands), lower)


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    """A product and a sum may be fused. Nothing is reordered."""
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _comparison(relation: str) -> Callable[[Any, Any, Any], Any]:
    """False where an operand is NaN."""
    return lambda builder, left, right: builder.fcmp_ordered(relation, left, right)


_declare_binary(operator.add, _VECTOR, _arithmetic("fadd"))
_declare_binary(operator.sub, _VECTOR, _arithmetic("fsub"))
_declare_binary(operator.mul, _VECTOR, _arithmetic("fmul"))
_declare_binary(operator.truediv, _VECTOR, _arithmetic("fdiv"))
_declare_binary(operator.eq, _MASK, _comparison("=="))
_declare_binary(operator.lt, _MASK, _comparison("<"))
_declare_binary(operator.gt, _MASK, _comparison(">"))
_declare(operator.and_, _MASK(_MASK, _MASK), lambda builder, left, right: builder.and_(left, right))
_declare(operator.or_, _MASK(_MASK, _MASK), lambda builder, left, right: builder.or_(left, right))
_declare(operator.invert, _MASK(_MASK), lambda builder, mask: builder.xor(mask, _FLAGS([1] * WIDTH)))


def _address(builder: Any, array: Any, index: Any) -> Any:
    if index.type != _INDEX:
        row_start = builder.mul(builder.extract_value(index, 0), builder.extract_value(array, 1))
        index = builder.add(row_start, builder.extract_value(index, 1))
    return builder.gep(builder.bitcast(builder.extract_value(array, 0), _NUMBERS.as_pointer()), [index])


def _load(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_address(builder, array, index), align=8)


def _store(builder: Any, array: Any, index: Any, value: Any) -> None:
    builder.store(_spread(builder, value), _address(builder, array, index), align=8)


for _index in (types.intp, types.UniTuple(types.intp, 2)):
    _declare(operator.getitem, _VECTOR(_VECTORS, _index), _load)
    _declare(operator.setitem, types.none(_VECTORS, _index, _VECTOR), _store)
    _declare(operator.setitem, types.none(_VECTORS, _index, types.float64), _store)


def _view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    source = context.make_array(signature.args[0])(context, builder, values[0])
    view = cgutils.create_struct_proxy(_VECTORS)(context, builder)
    view.data = source.data
    view.columns = builder.extract_value(source.shape, 1)
    return view._getvalue()


@intrinsic
def vectors(_: Any, array: Any) -> Any:
    """A contiguous array (n, WIDTH) or (n, m, WIDTH), read and written a vector at a time, with no checks."""
    return (_VECTORS(array), _view) if array.layout == "C" else None


@intrinsic
def entries(_: Any, array: Any, like: Any) -> Any:
    """`vectors(array)` if `like` is a vector, and the array itself if it is a number."""

    def itself(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return impl_ret_borrowed(context, builder, array, values[0])

    if like != _VECTOR:
        return array(array, like), itself
    return (_VECTORS(array, like), _view) if array.layout == "C" else None


class _Copying:
    """A vector that was read keeps its value when its place is overwritten."""

    def __init__(self, array: Floats) -> None:
        self.array = array

    def __getitem__(self, index: Any) -> Floats:
        return np.array(self.array[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[index] = value


@python_form(vectors)
def _vectors(array: Floats) -> _Copying:
    return _Copying(array)


@python_form(entries)
def _entries(array: Floats, like: Vector) -> Vectors:
    return _Copying(array) if isinstance(like, np.ndarray) else array


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """The vector that has this number in every lane."""
    return _VECTOR(types.float64), lambda context, builder, _, values: _spread(builder, values[0])


@python_form(filled)
def _filled(number: float) -> Vector:
    return np.full(WIDTH, number)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = [_spread(builder, value) for value in values[1:]] if mask == _MASK else values[1:]
        return builder.select(values[0], *choices)

    return (_VECTOR if mask == _MASK else types.float64)(mask, yes, no), generate


@python_form(where)
def _where(mask: Mask, yes: Vector, no: Vector) -> Vector:
    if isinstance(mask, np.ndarray):
        return np.where(mask, yes, no)
    return np.float64(yes if mask else no)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if mask != _MASK:
            return values[0]
        return _call(builder, f"llvm.vector.reduce.or.v{WIDTH}i1", ir.IntType(1), values[0])

    return types.boolean(mask), generate


@python_form(any_lane)
def _any_lane(mask: Mask) -> bool:
    return bool(mask.any() if isinstance(mask, np.ndarray) else mask)


def _elementwise(name: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        suffix = "f64" if values[0].type == _NUMBER else f"v{WIDTH}f64"
        return _call(builder, f"llvm.{name}.{suffix}", values[0].type, values[0])

    return generate


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return vector(vector), _elementwise("sqrt")


@python_form(sqrt)
def _sqrt(vector: Vector) -> Vector:
    return np.sqrt(vector)


@intrinsic
def exp2(_: Any, vector: Any) -> Any:
    return vector(vector), _elementwise("exp2")


@python_form(exp2)
def _exp2(vector: Vector) -> Vector:
    return np.exp2(vector)


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    return vector(vector), _elementwise("fabs")


@python_form(magnitude)
def _magnitude(vector: Vector) -> Vector:
    return abs(vector)


@inlined
def larger(a: Vector, b: Vector) -> Vector:
    return where(a > b, a, b)


@inlined
def smaller(a: Vector, b: Vector) -> Vector:
    return where(a < b, a, b)


def _reduction(name: str, neutral: float) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = f"llvm.vector.reduce.{name}.v{WIDTH}f64"
        return _call(builder, function, _NUMBER, _NUMBER(neutral), values[0], flags=("reassoc",))

    return generate


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    return types.float64(vector), _reduction("fadd", -0.0)


@python_form(lane_sum)
def _lane_sum(vector: Vector) -> float:
    return vector.sum()


@intrinsic
def lane_product(_: Any, vector: Any) -> Any:
    return types.float64(vector), _reduction("fmul", 1.0)


@python_form(lane_product)
def _lane_product(vector: Vector) -> float:
    return vector.prod()


@intrinsic
def prefetch(_: Any, values: Any, index: Any) -> Any:
    """Ask for the cache line of values[index], without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        to_read, keep, of_data = (ir.IntType(32)(option) for option in (0, 3, 1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, keep, of_data)
        return context.get_dummy_value()

    return types.none(values, types.intp), generate


@python_form(prefetch)
def _prefetch(values: Floats, index: int) -> None:
    pass


def empty_vectors(*shape: int) -> Floats:
    """An array (*shape, WIDTH) that begins on a cache line."""
    size = math.prod(shape) * WIDTH
    memory = np.empty(size + 8)
    skipped = -memory.ctypes.data % 64 // 8
    return memory[skipped : skipped + size].reshape(*shape, WIDTH)


def zero_vectors(*shape: int) -> Floats:
    zeros = empty_vectors(*shape)
    zeros.fill(0.0)
    return zeros
