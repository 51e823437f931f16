"""What one regression does alone: its QR, by Givens rotations, and the decisions about rank.

In z = R β + L v, a regression's R is k × k and upper triangular, with pivots >= 0. A row whose pivot is 0 is
empty (all zero), so a coefficient that is not yet identified needs no other shape. Rank is judged relative to
the columns' norms, so units never matter. `scratch` has room for 4k numbers, unless a kernel asks for more.
"""

import math

from numba import types

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, inlined, matrix, python_form, routine, vector
from tvpdist.linalg._jit.simd import LANES, Code, Value, View, emitted
from tvpdist.linalg.blas import add_scaled, assign, assign_matrix, carve, clear, dot, rescale, rotate, row

# A remainder below this share of the terms that cancelled in it is rounding error.
RANK_TOLERANCE = 1e-12
# But a remainder is thrown away, and that must do no harm if later rows show its column to be independent.
# So it must also be below the share HARMLESS of its own column, or ROUNDING of the terms that cancelled.
HARMLESS = 1e-10
ROUNDING = 1e-14
# A smaller number does not fill an empty row, since its square and its inverse's square must stay in range.
NEGLIGIBLE = 1e-110


@inlined
def full_rank(R: Floats) -> bool:
    """Whether R has no empty row."""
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
    """The size below which what the earlier columns leave of `column` is rounding error.

    With j for `column`, it solves R[:j, :j] w = R[:j, j] into `weights`. The terms that cancel then have the
    size norms[j] + Σ |w_i| norms[i], and the level is the share `RANK_TOLERANCE` of that.
    """
    size = norms[column]
    for i in range(column - 1, -1, -1):
        weights[i] = 0.0
        if R[i, i] != 0.0:
            known = dot(row(R, i, i + 1, column), weights[i + 1 : column])
            weights[i] = (R[i, column] - known) / R[i, i]
            size += abs(weights[i]) * norms[i]
    return RANK_TOLERANCE * size


@inlined
def _is_rounding(remainder: float, R: Floats, column: int, norms: Floats, scratch: Floats) -> bool:
    """Whether what the earlier columns leave of this one is to be taken for zero."""
    level = _rounding_level(R, column, norms, scratch)
    harmless = max(HARMLESS * norms[column], ROUNDING / RANK_TOLERANCE * level)
    return abs(remainder) <= max(min(level, harmless), NEGLIGIBLE)


@inlined
def _eliminate(R: Floats, x: Floats, j: int, rotations: Floats) -> None:
    """Rotate x with row j of R, so that x[j] goes into the pivot."""
    length = math.sqrt(R[j, j] * R[j, j] + x[j] * x[j])
    cosine = R[j, j] / length
    sine = x[j] / length
    rotations[j, 0] = cosine
    rotations[j, 1] = sine
    R[j, j] = length
    rotate(row(R, j, j + 1, len(R)), x[j + 1 : len(R)], cosine, sine)


@routine(MATRIX, VECTOR, vector, MATRIX, VECTOR)
def insert_row(R: Floats, x: Floats, norms: Floats, rotations: Floats, scratch: Floats) -> int:
    """Rotate x (overwritten) into R. Returns the empty row that it filled, or -1 if the rank is as before.

    rotations[j] is the (cosine, sine) used with row j; filling a row is a rotation with cosine 0. `norms`
    are the column norms of R and x together, and are read only if R has an empty row.
    """
    filled = -1
    for j in range(len(R)):
        rotations[j, 0] = 1.0
        rotations[j, 1] = 0.0
        if x[j] == 0.0:
            continue
        if R[j, j] == 0.0:
            if _is_rounding(x[j], R, j, norms, scratch):
                continue
            filled = j
        _eliminate(R, x, j, rotations)
    return filled


@routine(MATRIX, VECTOR, vector, MATRIX)
def insert_judged(R: Floats, x: Floats, floors: Floats, rotations: Floats) -> int:
    """`insert_row` for one of several rows: it fills the empty row j if more than floors[j] remains there."""
    filled = -1
    for j in range(len(R)):
        rotations[j, 0] = 1.0
        rotations[j, 1] = 0.0
        if x[j] == 0.0:
            continue
        if R[j, j] == 0.0:
            if abs(x[j]) <= floors[j]:
                continue
            filled = j
        _eliminate(R, x, j, rotations)
    return filled


@routine(matrix, matrix, VECTOR, VECTOR)
def judge_columns(R: Floats, more: Floats, floors: Floats, scratch: Floats) -> None:
    """The floors for inserting all rows of `more`: infinite for the columns that stay dependent.

    The rank is judged once, on a trial QR of all the rows. Judged row by row, a column that is tiny in R and
    large in a row yet to come would seem to explain any other. `scratch` has k (k + 5) numbers.
    """
    k = len(R)
    x = scratch[:k]
    norms = scratch[k : 2 * k]
    weights = scratch[2 * k : 3 * k]
    rotations = carve(scratch, 3 * k, k, 2)
    trial = carve(scratch, 5 * k, k, k)
    assign_matrix(trial, R[:, :k])
    column_norms(R, more, norms)
    for j in range(k):
        floors[j] = NEGLIGIBLE
    for q in range(len(more)):
        assign(x, row(more, q, 0, k))
        insert_judged(trial, x, floors, rotations)
    for j in range(k):
        if R[j, j] == 0.0 and _is_rounding(trial[j, j], trial, j, norms, weights):
            # The rest of the row that filled it belongs to the later columns.
            floors[j] = math.inf
            assign(x, row(trial, j, 0, k))
            clear(row(trial, j, 0, k))
            insert_judged(trial, x, floors, rotations)


@routine(matrix, MATRIX)
def solve_rows(R: Floats, rows: Floats) -> None:
    """rows = R⁻¹ rows, by back substitution, taking 0 for the coefficients of empty rows."""
    k, length = rows.shape
    for j in range(k - 1, -1, -1):
        solved = row(rows, j, 0, length)
        if R[j, j] == 0.0:
            clear(solved)
            continue
        for later in range(j + 1, k):
            add_scaled(solved, -R[j, later], row(rows, later, 0, length))
        rescale(solved, 1.0 / R[j, j], solved)


@emitted
def solved_norms(
    code: Code, R: View, rows: View, start: Value, stop: Value, norms: View, scratch: View
) -> None:
    """The row norms of R⁻¹ rows[:, start:stop]. With L for `rows`, they are standard errors.

    It solves for one vector of columns at a time, and needs 3k vectors of scratch.
    """
    k = R.length
    solved = scratch.data
    squares = scratch.data + k * LANES
    inverses = scratch.data + k * (2 * LANES)
    with code.loop(0, k) as j:
        pivot = (R.data + (j * R.step + j)).get()
        zero = code.number(0.0)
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
    """The weights w with w R = x, so that w z estimates x β if that is estimable. An empty row gets 0."""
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
    weights = scratch[:k]
    norms = scratch[k : 2 * k]
    dependence = scratch[2 * k : 3 * k]
    combination(R, x, weights)
    column_norms(R, R[:0], norms)
    # Each empty row gives a null vector of R, whose product with x must be lost in rounding.
    weights_norm = math.sqrt(dot(weights, weights))
    for j in range(k):
        if R[j, j] == 0.0:
            level = _rounding_level(R, j, norms, dependence)
            if not abs(x[j] - dot(x[:j], dependence[:j])) <= level * weights_norm:
                return False
    return True


@routine(matrix, VECTOR, VECTOR)
def hide_unidentified(R: Floats, values: Floats, scratch: Floats) -> None:
    """Set values[j] to NaN for each coefficient j that is not identified, as `estimable` judges it."""
    if full_rank(R):
        return
    k = len(R)
    weights_norms = scratch[:k]
    norms = scratch[k : 2 * k]
    weights = scratch[2 * k : 3 * k]
    unit = scratch[3 * k : 4 * k]
    column_norms(R, R[:0], norms)
    for j in range(k):
        clear(unit)
        unit[j] = 1.0
        combination(R, unit, weights)
        weights_norms[j] = math.sqrt(dot(weights, weights))
    for j in range(k):
        if R[j, j] == 0.0:
            values[j] = math.nan
            level = _rounding_level(R, j, norms, weights)
            for i in range(j):
                if abs(weights[i]) > level * weights_norms[i]:
                    values[i] = math.nan
