"""How kernels are compiled: cached on disk, without the GIL, and with a word to the user the first time."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: Function) -> Function:
    """Compile `function` when it is first called."""
    return cast(Function, numba.njit(cache=True, **OPTIONS)(function))
