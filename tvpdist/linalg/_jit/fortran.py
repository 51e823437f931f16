"""SciPy's BLAS and LAPACK for symmetric and triangular matrices, as compiled code calls them."""

from typing import Any

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address


def _subroutine(library: str, name: str, arguments: int) -> Any:
    symbol = f"tvpdist_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


dsyrk = _subroutine("blas", "dsyrk", 10)
dsymm = _subroutine("blas", "dsymm", 12)
dtrmm = _subroutine("blas", "dtrmm", 11)
dtrsm = _subroutine("blas", "dtrsm", 11)
dpotrf = _subroutine("lapack", "dpotrf", 5)
dtrtri = _subroutine("lapack", "dtrtri", 6)
dlauum = _subroutine("lapack", "dlauum", 5)
