"""The ends of the coupled RQ: which B rows are constraints, and what the others say about v.

After the RQ the B rows read  target = pivots v_B, with `pivots` (L22) upper triangular. A row with a
zero pivot is missing, went into R, or is an exact constraint. Its part of v_B stays free, so its column
is moved aside, to be folded back into the factor of the A rows.
"""

import math

import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.kernels.blas import dot, row
from tvpdist.kernels.compiled import INDICES, MATRIX, VECTOR, indices, matrix, routine, vector
from tvpdist.kernels.rows import HALF_LOG_2PI, NOTES

# With a singular Σ, a pivot is zero below these shares of its row's noise and of its row's data.
NOISE_FLOOR, DATA_FLOOR = 1e-10, 1e-12
# Data keep a constraint if they miss it by less than this share: single precision passes.
CONSTRAINT_TOLERANCE = 1e-6


@routine(matrix, NOTES, types.boolean, VECTOR, INDICES)
def find_free(pivots: Floats, notes: np.ndarray, singular: bool, floor: Floats, free: Ints) -> int:
    """List the columns whose pivots are zero in `free`, and count them. Only a singular Σ needs a floor."""
    count = 0
    for q in range(len(notes)):
        floor[q] = NOISE_FLOOR * notes[q].norm + DATA_FLOOR * notes[q].magnitude if singular else 0.0
        if abs(pivots[q, q]) <= floor[q] and not notes[q].blank:
            free[count] = q
            count += 1
    return count


@routine(MATRIX, indices, MATRIX)
def move_columns(source: Floats, columns: Ints, target: Floats) -> None:
    for i in range(len(source)):
        for j in range(len(columns)):
            target[i, j], source[i, columns[j]] = source[i, columns[j]], 0.0


@routine(matrix, NOTES, vector, VECTOR)
def solve_pivots(pivots: Floats, notes: np.ndarray, floor: Floats, solution: Floats) -> int:
    """v_B, and each row's likelihood term. Returns a row whose constraint the data break, or -1."""
    count = len(notes)
    for q in range(count - 1, -1, -1):
        note, later = notes[q], row(pivots, q, q + 1, count)
        remainder = note.target - dot(later, solution[q + 1 : count])
        if pivots[q, q] != 0.0:
            solution[q] = remainder / pivots[q, q]
            # The cosine is the inverse of the growth of |R|.
            note.llf = math.log(note.cosine / abs(pivots[q, q])) - HALF_LOG_2PI - 0.5 * solution[q] ** 2
            continue
        solution[q], size = 0.0, note.magnitude
        for j in range(len(later)):
            size += abs(later[j] * solution[q + 1 + j])
        if abs(remainder) > CONSTRAINT_TOLERANCE * size + 100.0 * floor[q]:
            return q
    return -1


@routine(matrix, vector, VECTOR)
def substitute(coupling: Floats, solution: Floats, target: Floats) -> None:
    """target -= L12 v_B"""
    for i in range(len(coupling)):
        target[i] -= dot(row(coupling, i, 0, len(solution)), solution)
