"""The steps of drift and merge on a prearray: one array, padded to whole vectors, for a small state's noise.

    ((⊕R_i) C_Q, L, 0    )    becomes    (0, L, L12)     the A rows
    (0,          0, new_L)               (0, 0, L22)     the B rows

L begins in column `shocks`. The prearray takes the local QRs and then one dense RQ. It is only ever written
by whole vectors, since a load must wait long for a store that it overlaps in part.

A function that takes `code` does not compute: it emits the machine code that will. See `linalg._jit.simd`.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from numba import types

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import MATRIX, routine
from tvpdist.linalg._jit.simd import LANES, Code, Value, View, emitted
from tvpdist.linalg.householder import UNDERFLOW
from tvpdist.methods.dense.rows import HALF_LOG_2PI, INNOVATION

MOST_VECTORS = 12  # in a row: a reflector is held in registers
# Emitted code reads an innovation as a row of numbers, with its fields in these columns.
_FIELDS = list(INNOVATION.names or ())
_Z = _FIELDS.index("z")
_COSINE = _FIELDS.index("cosine")
_NORM = _FIELDS.index("norm")
_LLF = _FIELDS.index("llf")
_BLANK = _FIELDS.index("blank")


@contextmanager
def _regressions(code: Code, offsets: View) -> Iterator[tuple[Value, Value, Value]]:
    """Each regression's number, first row and count of coefficients."""
    base = offsets[0]
    with code.loop(0, offsets.length - 1) as i:
        yield i, offsets[i] - base, offsets[i + 1] - offsets[i]


def _put_row(code: Code, prearray: View, i: Value, at: Value, source: Value, length: Value) -> None:
    """Make row i zero but for so many numbers from `source`, which begin in column `at`."""
    with code.loop(0, prearray.step, LANES) as column:
        mask = code.between(at - column, at - column + length)
        code.store(prearray.at(i, column), code.load(source + (column - at), mask))


@emitted
def put_factor(code: Code, prearray: View, shocks: Value, L: View) -> None:
    """Make the A rows (0, L, 0)."""
    with code.loop(0, L.length) as j:
        _put_row(code, prearray, j, shocks, L.at(j), L.length)


@emitted
def put_drift_root(code: Code, roots: View, offsets: View, root: View, spans: View) -> None:
    """Fill `roots` with C_Q in full, from its left-aligned rows in `root`."""
    with _regressions(code, offsets) as (i, low, k), code.loop(low, low + k) as j:
        _put_row(code, roots, j, spans[i, 0] - spans[0, 0], root.at(j), spans[i, 1] - spans[i, 0])


@emitted
def copy_out(code: Code, destination: View, prearray: View, top: Value, left: Value, columns: Value) -> None:
    """Fill `destination` with so many columns of the prearray, from row `top` and column `left`."""
    with code.loop(0, columns, LANES) as column:
        mask = code.between(0, columns - column)
        with code.loop(0, destination.length) as i:
            code.store(destination.at(i, column), code.load(prearray.at(top + i, left + column), mask), mask)


@emitted
def put_drift_columns(code: Code, prearray: View, shocks: Value, R: View, offsets: View, roots: View) -> None:
    """Keep only L in the A rows, and put (⊕R_i) C_Q before it, unless `roots` has no rows."""
    with code.loop(0, prearray.step, LANES) as column:
        kept = code.between(shocks - column, shocks - column + R.length)
        terms = code.choose(column < shocks, roots.length, code.index(0))
        with _regressions(code, offsets) as (_, low, k), code.loop(low, low + k) as j:
            total = code.variable(code.choose(kept, code.load(prearray.at(j, column)), code.zeros()))
            with code.loop(j, code.choose(terms < low + k, terms, low + k)) as later:
                total.set(
                    total.get() + code.broadcast(R[j, later - low]) * code.load(roots.at(later, column))
                )
            code.store(prearray.at(j, column), total.get())


def _rotate_in(
    code: Code,
    prearray: View,
    state: tuple[View, View],
    low: Value,
    k: Value,
    b: Value,
    rotations: Value,
    innovation: Value,
) -> None:
    """Givens rotations of the B row b into the k rows from `low`. Its regressors lie at rotations[1::2]."""
    R, z = state
    value = code.variable((innovation + _Z).get())
    shrinkage = code.variable(code.number(1.0))
    with code.loop(0, k) as j:
        pivot = R[low + j, j]
        entry = (rotations + (j * 2 + 1)).get()
        (rotations + j * 2).set(code.number(1.0))
        with code.when(entry, "!=", 0.0):
            length = code.math("sqrt", pivot * pivot + entry * entry)
            R[low + j, j] = length
            c = pivot / length
            s = entry / length
            (rotations + j * 2).set(c)
            (rotations + (j * 2 + 1)).set(s)
            shrinkage.set(shrinkage.get() * c)

            def rotate(upper: Value, lower: Value) -> None:
                above = upper.get()
                below = lower.get()
                upper.set(c * above + s * below)
                lower.set(c * below - s * above)

            with code.loop(j + 1, k) as later:
                rotate(R.at(low + j, later), rotations + (later * 2 + 1))
            rotate(z.at(low + j), value)
            cosines = code.broadcast(c)
            sines = code.broadcast(s)
            with code.loop(0, prearray.step, LANES) as column:
                upper = code.load(prearray.at(low + j, column))
                lower = code.load(prearray.at(b, column))
                code.store(prearray.at(low + j, column), cosines * upper + sines * lower)
                code.store(prearray.at(b, column), cosines * lower - sines * upper)
    (innovation + _Z).set(value.get())
    (innovation + _COSINE).set(shrinkage.get())


@emitted
def merge_new_rows(
    code: Code, prearray: View, shocks: Value, R: View, z: View, offsets: View,
    new_R: View, new_z: View, new_L: View, new_offsets: View, rotations: View, innovations: View,
) -> None:  # fmt: skip
    """`rows.merge_rows` for an R of full rank."""
    size = z.length
    base = new_offsets[0]
    with (
        _regressions(code, offsets) as (i, low, k),
        code.loop(new_offsets[i + 1] - base - 1, new_offsets[i] - base - 1, -1) as q,
    ):
        _put_row(code, prearray, size + q, shocks + size, new_L.at(q), new_z.length)
        with code.loop(0, k) as j:
            rotations[q, j * 2 + 1] = new_R[q, j]
        innovations[q, _Z] = new_z[q]
        innovations[q, _BLANK] = code.number(0.0)
        _rotate_in(code, prearray, (R, z), low, k, size + q, rotations.at(q), innovations.at(q))


@emitted
def innovation_norms(code: Code, prearray: View, size: Value, innovations: View) -> None:
    """Of the B rows, before the RQ. They scale the prediction errors."""
    with code.loop(0, innovations.length) as q:
        squares = code.variable(code.zeros())
        with code.loop(0, prearray.step, LANES) as column:
            entries = code.load(prearray.at(size + q, column))
            squares.set(squares.get() + entries * entries)
        innovations[q, _NORM] = code.math("sqrt", code.total(squares.get()))


def _eliminate_within(code: Code, prearray: View, j: Value, pivot: Value, vectors: int) -> None:
    """Reflect row j onto its column `pivot`, in the last of so many vectors, and the rows above alike.

    With x for the row up to its pivot, the reflector is I - 2 v vᵀ / |v|², where v is x less `length` = ±|x|
    at the pivot. x and v are lists of vectors, which stay in registers.
    """
    row_j = prearray.data + j * prearray.step
    starts = range(0, vectors * LANES, LANES)
    lane = pivot - starts[-1]
    x = [code.load(row_j + start) for start in starts]
    last_vector = x[-1]  # it may reach beyond the pivot, and that part stays as it is
    x[-1] = code.choose(code.between(0, lane + 1), last_vector, code.zeros())
    at_pivot = code.between(lane, lane + 1)
    head = (row_j + pivot).get()

    def times_x(entries: list[Value]) -> Value:
        terms = [entry * part for entry, part in zip(entries, x, strict=True)]
        return code.total(sum(terms[1:], terms[0]))

    square = times_x(x)
    for start in starts[:-1]:
        code.store(row_j + start, code.zeros())
    code.store(row_j + starts[-1], last_vector - x[-1])
    with code.when(square, ">=", UNDERFLOW):
        length = code.number(0.0) - code.math("copysign", code.math("sqrt", square), head)
        scale = code.number(1.0) / (square - length * head)
        v = [*x[:-1], code.choose(at_pivot, code.broadcast(head - length), x[-1])]
        with code.loop(j - 1, -1, -1) as i:
            row_i = prearray.data + i * prearray.step
            entries = [code.load(row_i + start) for start in starts]
            weight = code.broadcast((times_x(entries) - length * (row_i + pivot).get()) * scale)
            for start, entry, direction in zip(starts, entries, v, strict=True):
                code.store(row_i + start, entry - weight * direction)
        code.store(row_j + starts[-1], code.choose(at_pivot, code.broadcast(length), last_vector - x[-1]))


@emitted
def _eliminate(code: Code, prearray: View, j: Value, pivot: Value) -> None:
    """Branch to the version of `_eliminate_within` that is unrolled for this row's length."""
    padded_length = (pivot & -LANES) + LANES
    for length in code.cases(padded_length, range(LANES, (MOST_VECTORS + 1) * LANES, LANES)):
        _eliminate_within(code, prearray, j, pivot, length // LANES)


@routine(MATRIX, types.int64, types.int64, types.int64)
def triangularise(prearray: Floats, shocks: int, first: int, last: int) -> None:
    """The RQ, as far as the rows first:last go."""
    for j in range(last - 1, first - 1, -1):
        _eliminate(prearray, j, shocks + j)


@emitted
def condition(code: Code, prearray: View, shocks: Value, z: View, innovations: View, v_B: View) -> None:
    """Solve L22 v_B = z_B, for as many B rows as `innovations` has, and then z -= L12 v_B."""
    size = z.length
    count = innovations.length

    def remainder(value: Value, i: Value, first: Value) -> Value:
        rest = code.variable(value)
        with code.loop(count - 1, first - 1, -1) as q:
            rest.set(rest.get() - prearray[i, shocks + size + q] * v_B[q])
        return rest.get()

    with code.loop(count - 1, -1, -1) as q:
        inverse = code.number(1.0) / prearray[size + q, shocks + size + q]
        v_B[q] = remainder(innovations[q, _Z], size + q, q + 1) * inverse
    with code.loop(0, size) as j:
        z[j] = remainder(z[j], j, code.index(0))


@emitted
def innovation_likelihood(
    code: Code, prearray: View, shocks: Value, size: Value, innovations: View, v_B: View
) -> None:
    """Each B row's term, log(cosine / |L22[q, q]|) - ½ log 2π - ½ v_B[q]²."""
    with code.loop(0, innovations.length) as q:
        density = innovations[q, _COSINE] / code.math("fabs", prearray[size + q, shocks + size + q])
        innovations[q, _LLF] = code.math("log", density) - HALF_LOG_2PI - v_B[q] * v_B[q] * 0.5
