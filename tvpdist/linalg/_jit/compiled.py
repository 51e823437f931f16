"""How kernels are compiled: cached on disk, without the GIL, and with a word to the user the first time."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import lower_builtin

from tvpdist.linalg._jit.cache import cached

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's own annotations describe these as the compiler sees them, not as compiled code calls them.
intrinsic: Any = numba.extending.intrinsic
_njit: Any = numba.njit

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}

# A matrix is any view whose rows are contiguous. The names in capitals may be written to.
MATRIX = types.Array(types.float64, 2, "A")
VECTOR = types.Array(types.float64, 1, "C")
INDICES = types.Array(types.int64, 1, "C")
RANGES = types.Array(types.int64, 2, "C")
matrix, vector, indices, ranges = (kind.copy(readonly=True) for kind in (MATRIX, VECTOR, INDICES, RANGES))


def kernel(function: Function) -> Function:
    """Compile `function` when it is first called."""
    return cached(_njit(**OPTIONS)(function))


def routine(*arguments: Any) -> Callable[[Function], Function]:
    """Compile a function that allocates nothing, and so need not count references to its arrays.

    On small systems that counting would cost more than the arithmetic. Given its argument types, a
    routine is compiled for those alone, however contiguous the views that it is handed.
    """

    def decorate(function: Function) -> Function:
        compiled = cached(_njit(_nrt=False, no_cfunc_wrapper=True, **OPTIONS)(function))
        return cast(Function, _by_name(compiled, arguments) if arguments else compiled)

    return decorate


def inlined(function: Function) -> Function:
    """A small helper that only compiled code calls."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, _njit(**bare, **OPTIONS)(function))


def _by_name(dispatcher: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile now, and have compiled callers link to the result.

    Numba would copy a routine into each caller, and optimise it again there.
    """
    dispatcher.compile(arguments)
    dispatcher.disable_compile()
    result, name = dispatcher.overloads[arguments], f"{dispatcher.__module__}.{dispatcher.__name__}"
    llvmlite.binding.add_symbol(name, result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
    returned = result.signature.return_type

    @wraps(dispatcher.py_func)
    def call(*values: Any) -> Any:
        return dispatcher(*values)

    infer_global(call, types.Function(make_concrete_template(name, call, [returned(*arguments)])))

    @lower_builtin(call, *arguments)
    def link(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        callee = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(returned, arguments), name
        )
        status, value = convention.call_function(builder, callee, returned, arguments, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return call
