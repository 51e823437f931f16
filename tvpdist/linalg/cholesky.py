"""Between covariances and their triangular roots, for compiled code. See `products` for the layout."""

import math

import numpy as np
from numba import types

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, inlined, matrix, routine
from tvpdist.linalg._jit.fortran import dlauum, dpotrf, dtrtri
from tvpdist.linalg._jit.views import on_stack
from tvpdist.linalg.blas import assign, assign_matrix, clear, row
from tvpdist.linalg.products import LOWER, PLAIN, UPPER, combine, leading, lower_times, mirror

FEW_ROWS = 32


@inlined
def _invert(triangle: np.uint8, a: Floats) -> None:
    order, outcome = on_stack(np.int32(len(a))), on_stack(np.int32(0))
    dtrtri(on_stack(triangle), on_stack(PLAIN), order, a.ctypes.data, on_stack(leading(a)), outcome)


@inlined
def invert_upper(a: Floats) -> None:
    _invert(UPPER, a)


@routine(MATRIX)
def lower_root(a: Floats) -> bool:
    """Replace a's lower triangle by its Cholesky factor, and clear the rest. False if there is none."""
    order, outcome = on_stack(np.int32(len(a))), on_stack(np.int32(0))
    dpotrf(on_stack(LOWER), order, a.ctypes.data, on_stack(leading(a)), outcome)
    for i in range(len(a)):
        if not a[i, i] > 0.0:  # LAPACK leaves the pivot at which it stopped
            return False
        clear(row(a, i, i + 1, len(a)))
    return True


@routine(MATRIX, types.int64)
def _whiten_by_blas(panel: Floats, at: int) -> bool:
    square = panel[:, at : at + len(panel)]
    mirror(square)
    if not lower_root(square):
        return False
    _invert(LOWER, square)
    lower_times(square, False, panel[:, :at])
    lower_times(square, False, panel[:, at + len(panel) :])
    return True


@inlined
def whiten(panel: Floats, at: int) -> bool:
    """Turn (A, F, B) into (C⁻¹A, C⁻¹, C⁻¹B), where F = C Cᵀ begins in column `at` and C is lower triangular.

    Returns False if F is not positive definite.
    """
    if len(panel) > FEW_ROWS:
        return _whiten_by_blas(panel, at)
    # Elimination, row by row. Cᵀ forms above the diagonal, and is cleared as C⁻¹ forms below it.
    for i in range(len(panel)):
        pivot = panel[i, at + i]
        for earlier in range(i):
            pivot -= panel[earlier, at + i] ** 2
            panel[i, at + earlier] = 0.0
        if not pivot > 0.0:
            return False
        scale = 1.0 / math.sqrt(pivot)
        combine(row(panel, i, 0, panel.shape[1]), scale, -scale, panel[:i, at + i], panel)
        for earlier in range(i):
            panel[earlier, at + i] = 0.0
        panel[i, at + i] = scale
    return True


@routine(matrix, MATRIX, VECTOR)
def from_root(root: Floats, covariance: Floats, precision: Floats) -> None:
    """Fill the zeroed `covariance` with root rootᵀ, and `precision` with the diagonal of its inverse.

    `root` is upper triangular. Its diagonal blocks are taken apart; a singular one has infinite precision.
    """
    low = high = 0
    for j in range(len(root)):
        reach = len(root)
        while reach > max(high, j + 1) and root[j, reach - 1] == 0.0:
            reach -= 1
        high = reach
        if high > j + 1:
            continue
        own, square, regular = root[low:high, low:high], covariance[low:high, low:high], True
        assign_matrix(square, own)
        for i in range(low, high):
            regular &= root[i, i] != 0.0
        invert_upper(square)
        for i in range(high - low):
            precision[low + i] = 0.0 if regular else math.inf
        for i in range(high - low):
            entries, sums = row(square, i, i, high - low), precision[low + i : high]
            for later in range(len(entries)):
                sums[later] += entries[later] ** 2
            assign(entries, row(own, i, i, high - low))
        order, outcome = on_stack(np.int32(high - low)), on_stack(np.int32(0))
        dlauum(on_stack(UPPER), order, square.ctypes.data, on_stack(leading(square)), outcome)
        low = high


@routine(matrix, MATRIX)
def upper_root(covariance: Floats, root: Floats) -> bool:
    """root = the upper-triangular U with U Uᵀ = covariance: the Cholesky factor in reverse order."""
    last = len(root) - 1
    for i in range(last + 1):
        for j in range(i + 1):
            root[i, j] = covariance[last - i, last - j]
    found = lower_root(root)
    for i in range(last + 1):
        for j in range(i):
            root[last - i, last - j], root[i, j] = root[i, j], 0.0
        if 2 * i < last:
            root[i, i], root[last - i, last - i] = root[last - i, last - i], root[i, i]
    return found
