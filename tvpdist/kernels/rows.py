"""The steps that mix only the rows of one regression, and so act on any stripe of a state alone.

A state is  target = (⊕R_i) β + factor v  with v ~ (0, I). Regression i owns the rows
offsets[i]:offsets[i + 1] of `design` (its R_i, left-aligned), `target` and `factor`. The factor is upper
triangular, and a stripe's first column is that of its first row.
"""

import math

import numba
import numpy as np
from numba import types

from tvpdist.arrays import Floats, Ints
from tvpdist.kernels.blas import add_scaled, assign, carve, clear, clear_matrix, dot, line_start, row
from tvpdist.kernels.compiled import MATRIX, VECTOR, indices, matrix, ranges, routine, vector
from tvpdist.kernels.local import (
    column_norms,
    combination,
    estimable,
    full_rank,
    hide_unidentified,
    insert_row,
    rotate,
    solve,
    solved_norms,
)

#: What the local QR leaves known about each B row (a row with no R part).
NOTE = np.dtype(
    [
        ("target", "f8"),
        ("magnitude", "f8"),  # of the terms that were summed into the target
        ("cosine", "f8"),  # target / cosine is the prediction error; 0 if the row went into R
        ("norm", "f8"),  # of the row's noise factor
        ("llf", "f8"),  # the row's term of the likelihood
        ("blank", "i8"),  # the row and its column of the factor hold nothing (a missing value)
    ]
)
NOTES = types.Array(numba.from_dtype(NOTE), 1, "C")
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@routine(matrix, indices, matrix, ranges, MATRIX)
def spread_drift(design: Floats, offsets: Ints, root: Floats, spans: Ints, columns: Floats) -> None:
    """columns = (⊕R_i) C_Q. Regression i's rows of C_Q lie at spans[i], and are left-aligned in `root`."""
    clear_matrix(columns)
    for i in range(len(spans)):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        start, stop = spans[i, 0] - spans[0, 0], spans[i, 1] - spans[0, 0]
        for j in range(low, high):
            for later in range(j, high):
                add_scaled(
                    row(columns, j, start, stop), design[j, later - low], row(root, later, 0, stop - start)
                )


@routine(
    MATRIX, VECTOR, MATRIX, indices, matrix, vector, indices, MATRIX, MATRIX, MATRIX, NOTES, MATRIX, VECTOR
)
def merge_rows(
    design: Floats,
    target: Floats,
    factor: Floats,
    offsets: Ints,
    new_design: Floats,
    new_target: Floats,
    new_offsets: Ints,
    pivots: Floats,
    below: Floats,
    coupling: Floats,
    notes: np.ndarray,
    turns: Floats,
    scratch: Floats,
) -> None:
    """The local half of a merge: each regression's QR, applied to its rows of

        (factor, 0     )    which become    (factor, coupling)     the A rows
        (0,      pivots)                    (below,  pivots  )     the B rows.

    `pivots` comes in as the new state's factor. Taking the new rows last first keeps it triangular.
    Row q's rotations are left in turns[q].
    """
    clear_matrix(below)
    clear_matrix(coupling)
    width, new_width = factor.shape[1], pivots.shape[1]
    for i in range(len(offsets) - 1):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        first, last = new_offsets[i] - new_offsets[0], new_offsets[i + 1] - new_offsets[0]
        k = high - low
        own, x, norms = design[low:high, :k], scratch[:k], scratch[k : 2 * k]
        if not full_rank(own):
            column_norms(own, new_design[first:last], norms)
        for q in range(last - 1, first - 1, -1):
            assign(x, row(new_design, q, 0, k))
            pairs = carve(row(turns, q, 0, 2 * k), 0, k, 2)
            filled = insert_row(own, x, norms, pairs, scratch[2 * k :])
            old_noise, new_noise = row(below, q, low, width), row(pivots, q, q, new_width)
            value, magnitude, shrinkage, llf = new_target[q], abs(new_target[q]), 1.0, 0.0
            for j in range(k):
                cosine, sine, kept = pairs[j, 0], pairs[j, 1], target[low + j]
                if sine == 0.0:
                    continue
                if j == filled:
                    llf = math.log(shrinkage / own[j, j]) - HALF_LOG_2PI
                rotate(row(factor, low + j, low, width), old_noise, cosine, sine)
                rotate(row(coupling, low + j, q, new_width), new_noise, cosine, sine)
                target[low + j], value = cosine * kept + sine * value, cosine * value - sine * kept
                magnitude = cosine * magnitude + abs(sine * kept)
                shrinkage *= cosine
            note = notes[q]
            note.target, note.magnitude, note.cosine, note.llf = value, magnitude, shrinkage, llf
            note.norm = math.sqrt(dot(old_noise, old_noise) + dot(new_noise, new_noise))


@routine(matrix, vector, matrix, indices, vector, VECTOR, VECTOR, VECTOR, VECTOR)
def estimate(
    design: Floats,
    target: Floats,
    factor: Floats,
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
        own = design[low:high, : high - low]
        solve(own, target[low:high], params[low:high])
        fitted[i] = dot(x[low:high], params[low:high])
        if not full_rank(own):
            if not estimable(own, x[low:high], scratch):
                fitted[i] = math.nan
            hide_unidentified(own, params[low:high], scratch)
        if len(bse):
            solved_norms(
                own, factor[low:high], low, factor.shape[1], bse[low:high], scratch[line_start(scratch) :]
            )
            for j in range(low, high):
                if math.isnan(params[j]):
                    bse[j] = math.nan


@routine(matrix, vector, matrix, indices, vector, VECTOR, VECTOR, VECTOR)
def project(
    design: Floats,
    target: Floats,
    factor: Floats,
    offsets: Ints,
    x: Floats,
    mean: Floats,
    variance: Floats,
    scratch: Floats,
) -> None:
    """The estimate of each x_i β_i and its variance; NaN where it is not estimable."""
    for i in range(len(offsets) - 1):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        k, width = high - low, factor.shape[1]
        own, weights, noise = design[low:high, :k], scratch[:k], scratch[k : k + width - low]
        if not estimable(own, x[low:high], scratch):
            mean[i] = variance[i] = math.nan
            continue
        combination(own, x[low:high], weights)
        clear(noise)
        for j in range(k):
            add_scaled(noise, weights[j], row(factor, low + j, low, width))
        mean[i], variance[i] = dot(weights, target[low:high]), dot(noise, noise)
