"""The steps that mix only the rows of one regression, and so act on any stripe of a state alone.

A state is z = (⊕R_i) β + L v with v ~ (0, I). Regression i has the rows offsets[i]:offsets[i + 1] of `R`
(its R_i, left-aligned), of `z` and of `L`. L is upper triangular, and a stripe's first column of L is that of
its first row.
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
        ("z", "f8"),  # the row's entry of z_B
        ("magnitude", "f8"),  # of the terms that were summed into z
        ("cosine", "f8"),  # z / cosine is the prediction error; 0 if the row went into R
        ("norm", "f8"),  # of the row's noise: the standard deviation of z
        ("llf", "f8"),  # the row's term of the likelihood
        ("blank", "i8"),  # the row and its column of L hold nothing (a missing value)
    ]
)
INNOVATIONS = types.Array(numba.from_dtype(INNOVATION), 1, "C")
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@routine(matrix, indices, matrix, ranges, MATRIX)
def drift_columns(R: Floats, offsets: Ints, root: Floats, spans: Ints, columns: Floats) -> None:
    """columns = (⊕R_i) C_Q. Regression i's rows of C_Q lie at spans[i], and are left-aligned in `root`."""
    clear_matrix(columns)
    for i in range(len(spans)):
        low = offsets[i] - offsets[0]
        high = offsets[i + 1] - offsets[0]
        start = spans[i, 0] - spans[0, 0]
        stop = spans[i, 1] - spans[0, 0]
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
    """The local half of a merge: each regression's QR of its stacked (R, new_R), applied to z and the noise.

        (R,     z,     L, 0  )    become    (R, z,   L,   L12)     the A rows
        (new_R, new_z, 0, L22)              (0, z_B, L21, L22)     the B rows

    `L22` comes in as the new state's L. Taking the new rows last first keeps it triangular. Row q's rotations
    are left in rotations[q], and its entry of z_B in innovations[q].
    """
    clear_matrix(L21)
    clear_matrix(L12)
    width = L.shape[1]
    new_width = L22.shape[1]
    for i in range(len(offsets) - 1):
        low = offsets[i] - offsets[0]
        high = offsets[i + 1] - offsets[0]
        first = new_offsets[i] - new_offsets[0]
        last = new_offsets[i + 1] - new_offsets[0]
        k = high - low
        R_i = R[low:high, :k]
        x = scratch[:k]
        floors = scratch[k : 2 * k]
        if not full_rank(R_i):
            judge_columns(R_i, new_R[first:last], floors, scratch[2 * k :])
        for q in range(last - 1, first - 1, -1):
            assign(x, row(new_R, q, 0, k))
            pairs = carve(row(rotations, q, 0, 2 * k), 0, k, 2)
            filled = insert_judged(R_i, x, floors, pairs)
            old_noise = row(L21, q, low, width)
            new_noise = row(L22, q, q, new_width)
            value = new_z[q]
            magnitude = abs(new_z[q])
            shrinkage = 1.0
            llf = 0.0
            for j in range(k):
                cosine = pairs[j, 0]
                sine = pairs[j, 1]
                kept = z[low + j]
                if sine == 0.0:
                    continue
                if j == filled:  # the exact diffuse filter's term for a row that adds to the rank
                    llf = math.log(shrinkage / R_i[j, j]) - HALF_LOG_2PI
                rotate(row(L, low + j, low, width), old_noise, cosine, sine)
                rotate(row(L12, low + j, q, new_width), new_noise, cosine, sine)
                z[low + j] = cosine * kept + sine * value
                value = cosine * value - sine * kept
                magnitude = cosine * magnitude + abs(sine * kept)
                shrinkage *= cosine
            innovation = innovations[q]
            innovation.z = value
            innovation.magnitude = magnitude
            innovation.cosine = shrinkage
            innovation.llf = llf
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
    """params = R⁻¹ z and fitted = x params. `bse`, unless it is empty, gets the row norms of R⁻¹ L.

    What is not identified is NaN.
    """
    for i in range(len(offsets) - 1):
        low = offsets[i] - offsets[0]
        high = offsets[i + 1] - offsets[0]
        R_i = R[low:high, : high - low]
        solve(R_i, z[low:high], params[low:high])
        fitted[i] = dot(x[low:high], params[low:high])
        if not full_rank(R_i):
            if not estimable(R_i, x[low:high], scratch):
                fitted[i] = math.nan
            hide_unidentified(R_i, params[low:high], scratch)
        if len(bse):
            solved_norms(R_i, L[low:high], low, L.shape[1], bse[low:high], scratch[line_start(scratch) :])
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
    """The estimate w z of each x_i β_i, for w = x_i R_i⁻¹, and its variance |w L|²; NaN if not estimable."""
    for i in range(len(offsets) - 1):
        low = offsets[i] - offsets[0]
        high = offsets[i + 1] - offsets[0]
        k = high - low
        width = L.shape[1]
        R_i = R[low:high, :k]
        weights = scratch[:k]
        noise = scratch[k : k + width - low]
        if not estimable(R_i, x[low:high], scratch):
            mean[i] = math.nan
            variance[i] = math.nan
            continue
        combination(R_i, x[low:high], weights)
        clear(noise)
        for j in range(k):
            add_scaled(noise, weights[j], row(L, low + j, low, width))
        mean[i] = dot(weights, z[low:high])
        variance[i] = dot(noise, noise)
