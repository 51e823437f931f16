"""What Numba cannot say: views that own no memory, and a call of BLAS through its pointer."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import VECTOR, intrinsic, python_form

# Cached code cannot hold an address, but it can hold a name.
llvmlite.binding.add_symbol("tvpdist_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
dgemm: Any = types.ExternalFunction("tvpdist_dgemm", types.void(*[types.voidptr] * 13))


@intrinsic
def on_stack(_: Any, value: Any) -> Any:
    """The address of a copy of `value`: Fortran takes every argument by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), generate


@python_form(on_stack)
def _address(value: Any) -> Any:
    return np.array(value).ctypes  # which keeps the copy alive


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A contiguous array over memory that it does not own."""
    view, eight = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
    strides = [eight] if len(shape) == 1 else [builder.mul(shape[1], eight), eight]
    context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=eight, meminfo=None)
    return view._getvalue()


@intrinsic
def _row(_: Any, a: Any, index: Any, start: Any, stop: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, (_, index, start, stop) = context.make_array(a)(context, builder, arguments[0]), arguments
        skipped = builder.mul(index, builder.extract_value(whole.strides, 0))
        data = builder.gep(builder.bitcast(whole.data, cgutils.voidptr_t), [skipped])
        data = builder.gep(builder.bitcast(data, whole.data.type), [start])
        return _view(context, builder, VECTOR, data, [builder.sub(stop, start)])

    return VECTOR(a, types.intp, types.intp, types.intp), generate


@intrinsic
def _carve(_: Any, scratch: Any, offset: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(context.make_array(scratch)(context, builder, arguments[0]).data, [arguments[1]])
        return _view(context, builder, signature.return_type, data, list(arguments[2:]))

    return types.Array(types.float64, 2, "C")(scratch, types.intp, types.intp, types.intp), generate


@python_form(_row)
def _sliced(a: Floats, index: int, start: int, stop: int) -> Floats:
    return a[index, start:stop]


@python_form(_carve)
def _reshaped(scratch: Floats, offset: int, rows: int, columns: int) -> Floats:
    return scratch[offset : offset + rows * columns].reshape(rows, columns)


#: row(a, i, start, stop) is a[i, start:stop], known to the compiler as contiguous.
row: Callable[[Floats, Any, Any, Any], Floats] = _row
#: carve(scratch, offset, rows, columns) is a matrix laid over a stretch of scratch memory.
carve: Callable[[Floats, Any, Any, Any], Floats] = _carve
