"""What one regression does alone: its QR, by Givens rotations, and the decisions about rank.

A regression's `R` R is k × k and upper triangular with pivots >= 0. A row whose pivot is 0 is
empty (all zero), so "not identified yet" needs no other shape. Rank is judged relative to the
columns' norms, so units never matter. `scratch` is scratch memory for 4k numbers.
"""

import math

from numba import types

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, inlined, matrix, python_form, routine, vector
from tvpdist.linalg._jit.simd import LANES, Code, Value, View, emitted
from tvpdist.linalg.blas import add_scaled, assign, clear, dot, rescale, rotate, row

# A remainder below this share of the terms that cancelled in it is rounding error.
RANK_TOLERANCE = 1e-12


@inlined
def full_rank(R: Floats) -> bool:
    empty = 0
    for j in range(len(R)):
        empty += R[j, j] == 0.0
    return empty == 0


@routine(matrix, matrix, VECTOR)
def column_norms(R: Floats, more: Floats, norms: Floats) -> None:
    """The norms of the columns of `R` stacked on `more`."""
    for j in range(len(R)):
        total = 0.0
        for i in range(j + 1):
            total += R[i, j] ** 2
        for i in range(len(more)):
            total += more[i, j] ** 2
        norms[j] = math.sqrt(total)


@routine(matrix, types.int64, vector, VECTOR)
def _rounding_level(R: Floats, column: int, norms: Floats, weights: Floats) -> float:
    """Write `column` as a sum of the earlier ones, with `weights`; return the rounding error of that sum."""
    size = norms[column]
    for i in range(column - 1, -1, -1):
        weights[i] = 0.0
        if R[i, i] != 0.0:
            known = dot(row(R, i, i + 1, column), weights[i + 1 : column])
            weights[i] = (R[i, column] - known) / R[i, i]
            size += abs(weights[i]) * norms[i]
    return RANK_TOLERANCE * size


@routine(MATRIX, VECTOR, vector, MATRIX, VECTOR)
def insert_row(R: Floats, x: Floats, norms: Floats, rotations: Floats, scratch: Floats) -> int:
    """Rotate x (overwritten) into R. Returns the empty row that it filled, or -1 if the rank is as before.

    turns[j] is the (cosine, sine) used with row j; filling a row is a turn with cosine 0. `norms`
    are the column norms of all the data, and are read only if R has an empty row.
    """
    k, filled = len(R), -1
    for j in range(k):
        rotations[j, 0], rotations[j, 1] = 1.0, 0.0
        pivot = R[j, j]
        if x[j] == 0.0 or (pivot == 0.0 and abs(x[j]) <= _rounding_level(R, j, norms, scratch)):
            continue
        length = math.sqrt(pivot * pivot + x[j] * x[j])
        cosine, sine = pivot / length, x[j] / length
        rotations[j, 0], rotations[j, 1], R[j, j] = cosine, sine, length
        rotate(row(R, j, j + 1, k), x[j + 1 : k], cosine, sine)
        if pivot == 0.0:
            filled = j
    return filled


@routine(matrix, MATRIX)
def solve_rows(R: Floats, rows: Floats) -> None:
    """rows = R⁻¹ rows, taking 0 for the coefficients of empty rows."""
    k, length = rows.shape
    for j in range(k - 1, -1, -1):
        solved = row(rows, j, 0, length)
        if R[j, j] == 0.0:
            clear(solved)
            continue
        for later in range(j + 1, k):
            add_scaled(solved, -R[j, later], row(rows, later, 0, length))
        rescale(solved, 1.0 / R[j, j], solved)


def write_solved_norms(
    code: Code, R: View, rows: View, start: Value, stop: Value, norms: View, scratch: View
) -> None:
    """The row norms of R⁻¹ rows[:, start:stop], a vector of columns at a time, in 3k vectors of scratch."""
    k = R.length
    solved, squares, inverses = (scratch.data + k * (part * LANES) for part in range(3))
    with code.loop(0, k) as j:
        pivot, zero = (R.data + (j * R.step + j)).get(), code.number(0.0)
        empty = code.builder.fcmp_ordered("==", pivot.raw, zero.raw)
        (inverses + j).set(code.choose(empty, zero, code.number(1.0) / pivot))
        code.store(squares + j * LANES, code.zeros())
    with code.loop(start, stop, LANES) as column:
        mask = code.between(0, stop - column)
        with code.loop(k - 1, -1, -1) as j:
            rest = code.variable(code.load(rows.data + (j * rows.step + column), mask))
            with code.loop(k - 1, j, -1) as later:
                weight = code.broadcast((R.data + (j * R.step + later)).get())
                rest.set(rest.get() - weight * code.load(solved + later * LANES))
            entries = rest.get() * code.broadcast((inverses + j).get())
            code.store(solved + j * LANES, entries)
            code.store(squares + j * LANES, code.load(squares + j * LANES) + entries * entries)
    with code.loop(0, k) as j:
        (norms.data + j).set(code.math("sqrt", code.total(code.load(squares + j * LANES))))


solved_norms = emitted(write_solved_norms)


@python_form(solved_norms)
def _solved_norms(R: Floats, rows: Floats, start: int, stop: int, norms: Floats, scratch: Floats) -> None:
    solved = rows[:, start:stop].copy()
    solve_rows(R, solved)
    norms[:] = (solved**2).sum(1) ** 0.5


@routine()
def solve(R: Floats, z: Floats, solution: Floats) -> None:
    """One solution of R β = z. It is the only one in the coefficients that are identified."""
    k = len(R)
    for j in range(k - 1, -1, -1):
        known = dot(row(R, j, j + 1, k), solution[j + 1 : k])
        solution[j] = (z[j] - known) / R[j, j] if R[j, j] != 0.0 else 0.0


@routine(matrix, vector, VECTOR)
def combination(R: Floats, x: Floats, weights: Floats) -> None:
    """The weights w with w R = x, if x is estimable."""
    k = len(R)
    assign(weights[:k], x)
    for j in range(k):
        weights[j] = weights[j] / R[j, j] if R[j, j] != 0.0 else 0.0
        add_scaled(weights[j + 1 : k], -weights[j], row(R, j, j + 1, k))


@routine(matrix, vector, VECTOR)
def estimable(R: Floats, x: Floats, scratch: Floats) -> bool:
    """Whether x β is identified: whether x lies in the row space of R."""
    if full_rank(R):
        return True
    k = len(R)
    weights, norms, tie = scratch[:k], scratch[k : 2 * k], scratch[2 * k : 3 * k]
    combination(R, x, weights)
    column_norms(R, R[:0], norms)
    # Each empty row gives a null vector of R, whose product with x must be lost in rounding.
    reach = math.sqrt(dot(weights, weights))
    for j in range(k):
        if R[j, j] == 0.0:
            level = _rounding_level(R, j, norms, tie)
            if not abs(x[j] - dot(x[:j], tie[:j])) <= level * reach:
                return False
    return True


@routine(matrix, VECTOR, VECTOR)
def hide_unidentified(R: Floats, values: Floats, scratch: Floats) -> None:
    """Set values[j] to NaN for each coefficient j that is not identified, as `estimable` judges it."""
    if full_rank(R):
        return
    k = len(R)
    reach, norms, tie, unit = scratch[:k], scratch[k : 2 * k], scratch[2 * k : 3 * k], scratch[3 * k : 4 * k]
    column_norms(R, R[:0], norms)
    for j in range(k):
        clear(unit)
        unit[j] = 1.0
        combination(R, unit, tie)
        reach[j] = math.sqrt(dot(tie, tie))
    for j in range(k):
        if R[j, j] == 0.0:
            values[j] = math.nan
            level = _rounding_level(R, j, norms, tie)
            for i in range(j):
                if abs(tie[i]) > level * reach[i]:
                    values[i] = math.nan
