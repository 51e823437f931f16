"""Solving with a triangular matrix, in place and without the GIL. See `products` for the layout."""

import numpy as np
from numba import types

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import MATRIX, matrix, routine
from tvpdist.linalg._jit.fortran import dtrsm
from tvpdist.linalg._jit.views import on_stack
from tvpdist.linalg.products import FLIPPED, LEFT, LOWER, PLAIN, RIGHT, UPPER, leading


@routine(types.uint8, types.uint8, matrix, types.boolean, MATRIX)
def _solve(side: np.uint8, half: np.uint8, triangle: Floats, flip: bool, b: Floats) -> None:
    dtrsm(
        on_stack(side), on_stack(half), on_stack(FLIPPED if flip else PLAIN), on_stack(PLAIN),
        on_stack(np.int32(b.shape[1])), on_stack(np.int32(len(b))),
        on_stack(1.0), triangle.ctypes.data, on_stack(leading(triangle)), b.ctypes.data, on_stack(leading(b)),
    )  # fmt: skip


def solve_lower(lower: Floats, flip: bool, b: Floats) -> Floats:
    """b = lower⁻¹ b, or with `flip` lower⁻ᵀ b."""
    _solve(LEFT, LOWER, lower, flip, b)
    return b


def divide_by_upper(b: Floats, upper: Floats, flip: bool) -> None:
    """b = b upper⁻¹, or with `flip` b upper⁻ᵀ."""
    _solve(RIGHT, UPPER, upper, flip, b)
