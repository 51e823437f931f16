"""The last steps of a merge's coupled RQ: which B rows are constraints, and what the others say about v.

The B rows are those that the local QRs left with no R part. After the RQ, the two kinds of rows read

    z_A = R β + L v_A + L12 v_B,      z_B = L22 v_B,      L22 upper triangular.

So v_B is known, and L12 v_B can be taken off z_A. A B row with a zero pivot is missing, went into R, or is an
exact constraint. Its entry of v_B stays free, so its column is moved aside, to be folded back into L.
"""

import math

import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import INDICES, MATRIX, VECTOR, indices, matrix, routine, vector
from tvpdist.linalg.blas import dot, row
from tvpdist.methods.dense.rows import HALF_LOG_2PI, INNOVATIONS

# With a singular Σ, a pivot is zero below these shares of its row's noise and of its row's data.
NOISE_FLOOR = 1e-10
DATA_FLOOR = 1e-12
# Data keep a constraint if they miss it by less than this share: single precision passes.
CONSTRAINT_TOLERANCE = 1e-6


@routine(matrix, INNOVATIONS, types.boolean, VECTOR, INDICES)
def find_free(L22: Floats, innovations: np.ndarray, singular: bool, floor: Floats, free: Ints) -> int:
    """List the columns whose pivots are zero in `free`, and count them. Only a singular Σ needs a floor."""
    count = 0
    for q in range(len(innovations)):
        if singular:
            floor[q] = NOISE_FLOOR * innovations[q].norm + DATA_FLOOR * innovations[q].magnitude
        else:
            floor[q] = 0.0
        if abs(L22[q, q]) <= floor[q] and not innovations[q].blank:
            free[count] = q
            count += 1
    return count


@routine(MATRIX, indices, MATRIX)
def move_columns(source: Floats, columns: Ints, destination: Floats) -> None:
    """destination = source[:, columns], which are then set to zero."""
    for i in range(len(source)):
        for j in range(len(columns)):
            destination[i, j] = source[i, columns[j]]
            source[i, columns[j]] = 0.0


@routine(matrix, INNOVATIONS, vector, VECTOR)
def solve_pivots(L22: Floats, innovations: np.ndarray, floor: Floats, v_B: Floats) -> int:
    """Solve L22 v_B = z_B, and note each row's term of the likelihood.

    A row with a zero pivot must hold by itself. Returns a row whose constraint the data break, or -1.
    """
    count = len(innovations)
    for q in range(count - 1, -1, -1):
        innovation = innovations[q]
        later = row(L22, q, q + 1, count)
        remainder = innovation.z - dot(later, v_B[q + 1 : count])
        if L22[q, q] != 0.0:
            v_B[q] = remainder / L22[q, q]
            # The cosine is the inverse of the growth of |R|.
            innovation.llf = math.log(innovation.cosine / abs(L22[q, q])) - HALF_LOG_2PI - 0.5 * v_B[q] ** 2
            continue
        v_B[q] = 0.0
        size = innovation.magnitude
        for j in range(len(later)):
            size += abs(later[j] * v_B[q + 1 + j])
        if abs(remainder) > CONSTRAINT_TOLERANCE * size + 100.0 * floor[q]:
            return q
    return -1


@routine(matrix, vector, VECTOR)
def substitute(L12: Floats, v_B: Floats, z: Floats) -> None:
    """z -= L12 v_B"""
    for i in range(len(L12)):
        z[i] -= dot(row(L12, i, 0, len(v_B)), v_B)
