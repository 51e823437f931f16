"""Running a kernel's own source in Python, which for a small job is quicker than compiling it.

The source sees the Python forms of the kernels that it calls, a `math` that returns NaN and infinity as
compiled code does, and a `range` that watches the clock. A kernel that runs out of time, or does something
that only compiled code can, has its arguments put back, so that it can be compiled and called again.
"""

import ctypes
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types

#: The processor time that a process spends on interpreting one kernel, and all, before it compiles them.
SECONDS, SECONDS_IN_ALL = 5.0, 10.0
#: Arguments of more bytes than this belong to a job that is worth compiling for.
_MOST_BYTES = 4_000_000
_LOOPS_PER_LOOK = 256

_SAME_IN_NUMPY = ("sqrt", "log", "log1p", "log2", "log10", "exp", "expm1", "hypot")
_MATH = SimpleNamespace(**vars(math) | {name: getattr(np, name) for name in _SAME_IN_NUMPY})


class Declined(Exception):
    """The call is left to compiled code. Its arguments are as they were."""


class _Clock(threading.local):
    deadline, loops = math.inf, 0


_clock = _Clock()
_forms: dict[Any, Callable[..., Any]] = {}
_translating = threading.RLock()


class Interpreter:
    """Interprets one kernel until its time is used up."""

    spent_in_all = 0.0

    def __init__(self, kernel: Any) -> None:
        self.kernel, self.left = kernel, SECONDS

    def attempt(self, arguments: tuple[Any, ...]) -> Any:
        arrays = [array for array in _arrays(arguments) if array.flags.writeable]
        left = min(self.left, SECONDS_IN_ALL - Interpreter.spent_in_all)
        if left <= 0 or sum(array.nbytes for array in arrays) > _MOST_BYTES:
            raise Declined
        started = time.thread_time()
        before = [array.copy() for array in arrays]
        try:
            return interpret(self.kernel, arguments, started + left)
        except Exception as failure:
            for array, copy in zip(arrays, before, strict=True):
                array[...] = copy
            self.left = 0.0
            raise Declined from failure
        finally:
            spent = time.thread_time() - started
            self.left -= spent
            Interpreter.spent_in_all += spent


def interpret(kernel: Any, arguments: tuple[Any, ...], deadline: float = math.inf) -> Any:
    _clock.deadline = deadline
    with _translating:
        function = _in_python(kernel)
    with np.errstate(all="ignore"):
        return _mapped(_for_caller, function(*_mapped(_for_kernel, arguments)))


def _range(*bounds: Any) -> range:
    _clock.loops += 1
    if not _clock.loops % _LOOPS_PER_LOOK and time.thread_time() > _clock.deadline:
        raise TimeoutError
    return range(*bounds)


def _in_python(value: Any) -> Any:
    """What a global name of a kernel stands for when it is interpreted."""
    if value is math:
        return _MATH
    if isinstance(value, types.ExternalFunction):
        return _external(value)
    source = getattr(value, "python_form", None) or getattr(value, "py_func", None)
    if not isinstance(source, FunctionType):
        return value
    if source not in _forms:
        names: dict[str, Any] = {"__builtins__": __builtins__, "range": _range}
        form = FunctionType(source.__code__, names, None, source.__defaults__, source.__closure__)
        _forms[source], known = form, source.__globals__
        names |= {name: _in_python(known[name]) for name in _names(source.__code__) if name in known}
        names["COMPILED"] = False
    return _forms[source]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@cache
def _external(function: Any) -> Any:
    """A Fortran subroutine, all of whose arguments are addresses."""
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(function.sig.args))
    return prototype(llvmlite.binding.address_of_symbol(function.symbol))


def _arrays(values: Sequence[Any]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, tuple):
            yield from _arrays(value)
        elif isinstance(value, np.ndarray):
            yield value


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    if not isinstance(value, tuple):
        return function(value)
    return getattr(value, "_make", tuple)(_mapped(function, item) for item in value)


def _for_kernel(value: Any) -> Any:
    """Numbers that can be divided by zero, and records whose fields are attributes."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view((np.record, value.dtype))
    return np.float64(value) if isinstance(value, float) else value


def _for_caller(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
