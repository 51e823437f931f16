"""How kernels run: compiled without the GIL and cached on disk, or interpreted while the job is small."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

from tvpdist.linalg._jit import interpreter
from tvpdist.linalg._jit.cache import LINKED, cached, is_cached

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's own annotations describe these as the compiler sees them, not as compiled code calls them.
intrinsic: Any = numba.extending.intrinsic
_njit: Any = numba.njit
_Dispatcher: Any = CPUDispatcher

#: False in a kernel that is being interpreted, which should pass by what only pays when compiled.
COMPILED = True

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}

# A matrix is any view whose rows are contiguous. The names in capitals may be written to.
MATRIX = types.Array(types.float64, 2, "A")
VECTOR = types.Array(types.float64, 1, "C")
INDICES = types.Array(types.int64, 1, "C")
RANGES = types.Array(types.int64, 2, "C")
matrix, vector, indices, ranges = (kind.copy(readonly=True) for kind in (MATRIX, VECTOR, INDICES, RANGES))


def kernel(function: Function) -> Function:
    """Compile `function` when it is first given enough to do."""
    return cast(Function, _dispatcher(function))


def routine(*arguments: Any) -> Callable[[Function], Function]:
    """Compile a function that allocates nothing, and so need not count references to its arrays.

    On small systems that counting would cost more than the arithmetic. Given its argument types, a
    routine is compiled for those alone, however contiguous the views that it is handed.
    """

    def decorate(function: Function) -> Function:
        dispatcher = _dispatcher(function, _nrt=False, no_cfunc_wrapper=True)
        return cast(Function, _by_name(dispatcher, arguments) if arguments else dispatcher)

    return decorate


def inlined(function: Function) -> Function:
    """A small helper that only compiled code calls."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, _njit(**bare, **OPTIONS)(function))


def python_form(of: Any) -> Callable[[Function], Function]:
    """Give interpreted kernels a function to call in place of one that only the compiler can run."""

    def decorate(function: Function) -> Function:
        of.python_form = function
        return function

    return decorate


class _Kernel(_Dispatcher):
    def _compile_for_args(self, *values: Any) -> Any:
        """Numba asks for something to call whenever it has no code for the types of the values."""
        return partial(self.call_uncompiled, None)

    def call_uncompiled(self, link: Callable[[], Any] | None, *values: Any) -> Any:
        """Interpret the call if that is the quicker way; otherwise load the code, or compile it."""
        mode = os.environ.get("TVPDIST_COMPILE")
        if mode == "never":
            return interpreter.interpret(self, values)
        if mode != "always" and not is_cached(self, self.declared or tuple(map(self.typeof_pyval, values))):
            with suppress(interpreter.Declined):
                return self.interpreter.attempt(values)
        if link is None:
            return super()._compile_for_args(*values)(*values)
        link()
        return self(*values)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = _Kernel(function, targetoptions={"nopython": True, **OPTIONS, **options})
    dispatcher.interpreter, dispatcher.declared = interpreter.Interpreter(dispatcher), ()
    return cached(dispatcher)


def _by_name(dispatcher: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Have compiled callers link to one copy of the routine's code.

    Numba would copy a routine into each caller, and optimise it again there.
    """
    name, dispatcher.declared = f"linked:{dispatcher.__module__}.{dispatcher.__name__}:", arguments
    signatures: list[Any] = []

    def link() -> Any:
        with global_compiler_lock:
            if not signatures:
                dispatcher.compile(arguments)
                dispatcher.disable_compile()
                result = dispatcher.overloads[arguments]
                address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
                llvmlite.binding.add_symbol(name, address)
                signatures.append(result.signature.return_type(*arguments))
        return signatures[0]

    @wraps(dispatcher.py_func)
    def call(*values: Any) -> Any:
        return dispatcher(*values) if signatures else dispatcher.call_uncompiled(link, *values)

    def select(template: Any, kinds: Any, keywords: Any) -> Any:
        return template._select([link()], kinds, keywords)

    @lower_builtin(call, *arguments)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, returned = context.call_conv, signature.return_type
        callee = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(returned, arguments), name
        )
        status, value = convention.call_function(builder, callee, returned, arguments, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    infer_global(call, types.Function(type(name, (ConcreteTemplate,), {"key": call, "apply": select})))
    LINKED[name] = link
    vars(call)["py_func"] = dispatcher.py_func
    return call
