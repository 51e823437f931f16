"""The steps that mix only the rows of one regression, and so act on any stripe of a state alone.

A state is  target = (⊕R_i) β + factor v  with v ~ (0, I). Regression i owns the rows
offsets[i]:offsets[i + 1] of `R` (its R_i, left-aligned), `z` and `L`. The factor is upper
triangular, and a stripe's first column is that of its first row.
"""

import math

import numba
import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, indices, matrix, ranges, routine, vector
from tvpdist.linalg.blas import add_scaled, assign, carve, clear, clear_matrix, dot, line_start, row
from tvpdist.linalg.givens import (
    combination,
    estimable,
    full_rank,
    hide_unidentified,
    insert_judged,
    judge_columns,
    rotate,
    solve,
    solved_norms,
)

#: What the local QR leaves known about each B row (a row with no R part).
INNOVATION = np.dtype(
    [
        ("z", "f8"),
        ("magnitude", "f8"),  # of the terms that were summed into the target
        ("cosine", "f8"),  # target / cosine is the prediction error; 0 if the row went into R
        ("norm", "f8"),  # of the row's noise factor
        ("llf", "f8"),  # the row's term of the likelihood
        ("blank", "i8"),  # the row and its column of the factor hold nothing (a missing value)
    ]
)
INNOVATIONS = types.Array(numba.from_dtype(INNOVATION), 1, "C")
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@routine(matrix, indices, matrix, ranges, MATRIX)
def drift_columns(R: Floats, offsets: Ints, root: Floats, spans: Ints, columns: Floats) -> None:
    """columns = (⊕R_i) C_Q. Regression i's rows of C_Q lie at spans[i], and are left-aligned in `root`."""
    clear_matrix(columns)
    for i in range(len(spans)):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        start, stop = spans[i, 0] - spans[0, 0], spans[i, 1] - spans[0, 0]
        for j in range(low, high):
            for later in range(j, high):
                add_scaled(row(columns, j, start, stop), R[j, later - low], row(root, later, 0, stop - start))


@routine(
    MATRIX,
    VECTOR,
    MATRIX,
    indices,
    matrix,
    vector,
    indices,
    MATRIX,
    MATRIX,
    MATRIX,
    INNOVATIONS,
    MATRIX,
    VECTOR,
)
def merge_rows(
    R: Floats,
    z: Floats,
    L: Floats,
    offsets: Ints,
    new_R: Floats,
    new_z: Floats,
    new_offsets: Ints,
    L22: Floats,
    L21: Floats,
    L12: Floats,
    innovations: np.ndarray,
    rotations: Floats,
    scratch: Floats,
) -> None:
    """The local half of a merge: each regression's QR, applied to its rows of

        (factor, 0     )    which become    (factor, coupling)     the A rows
        (0,      pivots)                    (below,  pivots  )     the B rows.

    `L22` comes in as the new state's factor. Taking the new rows last first keeps it triangular.
    Row q's rotations are left in turns[q].
    """
    clear_matrix(L21)
    clear_matrix(L12)
    width, new_width = L.shape[1], L22.shape[1]
    for i in range(len(offsets) - 1):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        first, last = new_offsets[i] - new_offsets[0], new_offsets[i + 1] - new_offsets[0]
        k = high - low
        own = R[low:high, :k]
        x = scratch[:k]
        floors = scratch[k : 2 * k]
        if not full_rank(own):
            judge_columns(own, new_R[first:last], floors, scratch[2 * k :])
        for q in range(last - 1, first - 1, -1):
            assign(x, row(new_R, q, 0, k))
            pairs = carve(row(rotations, q, 0, 2 * k), 0, k, 2)
            filled = insert_judged(own, x, floors, pairs)
            old_noise, new_noise = row(L21, q, low, width), row(L22, q, q, new_width)
            value, magnitude, shrinkage, llf = new_z[q], abs(new_z[q]), 1.0, 0.0
            for j in range(k):
                cosine, sine, kept = pairs[j, 0], pairs[j, 1], z[low + j]
                if sine == 0.0:
                    continue
                if j == filled:
                    llf = math.log(shrinkage / own[j, j]) - HALF_LOG_2PI
                rotate(row(L, low + j, low, width), old_noise, cosine, sine)
                rotate(row(L12, low + j, q, new_width), new_noise, cosine, sine)
                z[low + j], value = cosine * kept + sine * value, cosine * value - sine * kept
                magnitude = cosine * magnitude + abs(sine * kept)
                shrinkage *= cosine
            innovation = innovations[q]
            innovation.z, innovation.magnitude, innovation.cosine, innovation.llf = (
                value,
                magnitude,
                shrinkage,
                llf,
            )
            innovation.norm = math.sqrt(dot(old_noise, old_noise) + dot(new_noise, new_noise))


@routine(matrix, vector, matrix, indices, vector, VECTOR, VECTOR, VECTOR, VECTOR)
def estimate(
    R: Floats,
    z: Floats,
    L: Floats,
    offsets: Ints,
    x: Floats,
    params: Floats,
    bse: Floats,
    fitted: Floats,
    scratch: Floats,
) -> None:
    """params = R⁻¹ target; fitted = x params; bse, unless it is empty, the row norms of R⁻¹ factor."""
    for i in range(len(offsets) - 1):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        own = R[low:high, : high - low]
        solve(own, z[low:high], params[low:high])
        fitted[i] = dot(x[low:high], params[low:high])
        if not full_rank(own):
            if not estimable(own, x[low:high], scratch):
                fitted[i] = math.nan
            hide_unidentified(own, params[low:high], scratch)
        if len(bse):
            solved_norms(own, L[low:high], low, L.shape[1], bse[low:high], scratch[line_start(scratch) :])
            for j in range(low, high):
                if math.isnan(params[j]):
                    bse[j] = math.nan


@routine(matrix, vector, matrix, indices, vector, VECTOR, VECTOR, VECTOR)
def project(
    R: Floats,
    z: Floats,
    L: Floats,
    offsets: Ints,
    x: Floats,
    mean: Floats,
    variance: Floats,
    scratch: Floats,
) -> None:
    """The estimate of each x_i β_i and its variance; NaN where it is not estimable."""
    for i in range(len(offsets) - 1):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        k, width = high - low, L.shape[1]
        own, weights, noise = R[low:high, :k], scratch[:k], scratch[k : k + width - low]
        if not estimable(own, x[low:high], scratch):
            mean[i] = variance[i] = math.nan
            continue
        combination(own, x[low:high], weights)
        clear(noise)
        for j in range(k):
            add_scaled(noise, weights[j], row(L, low + j, low, width))
        mean[i], variance[i] = dot(weights, z[low:high]), dot(noise, noise)
