"""The steps of drift and merge on a sheet: one array, padded to whole vectors, for a small state.

    (drift's columns, factor, 0         )     the A rows
    (0,               0,      new factor)     the B rows

The factor begins in column `shocks`. The sheet takes the local QRs and then one dense RQ. It is only ever
written by whole vectors, since a load must wait long for a store that it overlaps in part.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from numba import types

from tvpdist.arrays import Floats
from tvpdist.kernels.compiled import MATRIX, routine
from tvpdist.kernels.householder import UNDERFLOW
from tvpdist.kernels.local import write_solved_norms
from tvpdist.kernels.rows import HALF_LOG_2PI, NOTE
from tvpdist.kernels.simd import LANES, Code, Value, View, emitted

MOST_VECTORS = 12  # in a row: a reflector is held in registers
_TARGET, _COSINE, _NORM, _LLF, _BLANK = map(
    list(NOTE.names or ()).index, ("target", "cosine", "norm", "llf", "blank")
)


@contextmanager
def _regressions(code: Code, offsets: View) -> Iterator[tuple[Value, Value, Value]]:
    """Each regression's number, first row and count of coefficients."""
    base = offsets[0]
    with code.loop(0, offsets.length - 1) as i:
        yield i, offsets[i] - base, offsets[i + 1] - offsets[i]


def _lay(code: Code, sheet: View, i: Value, at: Value, source: Value, length: Value) -> None:
    """Make row i zero but for so many numbers from `source`, which begin in column `at`."""
    with code.loop(0, sheet.step, LANES) as column:
        mask = code.between(at - column, at - column + length)
        code.store(sheet.at(i, column), code.load(source + (column - at), mask))


@emitted
def lay_factor(code: Code, sheet: View, shocks: Value, factor: View) -> None:
    with code.loop(0, factor.length) as j:
        _lay(code, sheet, j, shocks, factor.at(j), factor.length)


@emitted
def lay_root(code: Code, roots: View, offsets: View, root: View, spans: View) -> None:
    """C_Q in full, from its left-aligned rows."""
    with _regressions(code, offsets) as (i, low, k), code.loop(low, low + k) as j:
        _lay(code, roots, j, spans[i, 0] - spans[0, 0], root.at(j), spans[i, 1] - spans[i, 0])


@emitted
def lift(code: Code, target: View, sheet: View, top: Value, left: Value, columns: Value) -> None:
    """Copy a part of the sheet to all the rows of `target`."""
    with code.loop(0, columns, LANES) as column:
        mask = code.between(0, columns - column)
        with code.loop(0, target.length) as i:
            code.store(target.at(i, column), code.load(sheet.at(top + i, left + column), mask), mask)


@emitted
def renew(code: Code, sheet: View, shocks: Value, design: View, offsets: View, roots: View) -> None:
    """Keep only the factor in the A rows, and put (⊕R_i) C_Q before it, unless `roots` has no rows."""
    with code.loop(0, sheet.step, LANES) as column:
        kept = code.between(shocks - column, shocks - column + design.length)
        terms = code.choose(column < shocks, roots.length, code.index(0))
        with _regressions(code, offsets) as (_, low, k), code.loop(low, low + k) as j:
            total = code.variable(code.choose(kept, code.load(sheet.at(j, column)), code.zeros()))
            with code.loop(j, code.choose(terms < low + k, terms, low + k)) as later:
                total.set(
                    total.get() + code.spread(design[j, later - low]) * code.load(roots.at(later, column))
                )
            code.store(sheet.at(j, column), total.get())


def _rotate_in(
    code: Code,
    sheet: View,
    state: tuple[View, View],
    low: Value,
    k: Value,
    b: Value,
    turns: Value,
    note: Value,
) -> None:
    """Givens rotations of the B row b into the k rows from `low`. Its regressors lie at turns[1::2]."""
    design, target = state
    value, shrinkage = code.variable((note + _TARGET).get()), code.variable(code.number(1.0))
    with code.loop(0, k) as j:
        pivot, entry = design[low + j, j], (turns + (j * 2 + 1)).get()
        (turns + j * 2).set(code.number(1.0))
        with code.when(entry, "!=", 0.0):
            design[low + j, j] = length = code.math("sqrt", pivot * pivot + entry * entry)
            c, s = pivot / length, entry / length
            (turns + j * 2).set(c)
            (turns + (j * 2 + 1)).set(s)
            shrinkage.set(shrinkage.get() * c)

            def rotate(upper: Value, lower: Value) -> None:
                a, b = upper.get(), lower.get()
                upper.set(c * a + s * b)
                lower.set(c * b - s * a)

            with code.loop(j + 1, k) as later:
                rotate(design.at(low + j, later), turns + (later * 2 + 1))
            rotate(target.at(low + j), value)
            cosines, sines = code.spread(c), code.spread(s)
            with code.loop(0, sheet.step, LANES) as column:
                upper, lower = code.load(sheet.at(low + j, column)), code.load(sheet.at(b, column))
                code.store(sheet.at(low + j, column), cosines * upper + sines * lower)
                code.store(sheet.at(b, column), cosines * lower - sines * upper)
    (note + _TARGET).set(value.get())
    (note + _COSINE).set(shrinkage.get())


@emitted
def take_rows(
    code: Code, sheet: View, shocks: Value, design: View, target: View, offsets: View,
    new_design: View, new_target: View, new_factor: View, new_offsets: View, turns: View, notes: View,
) -> None:  # fmt: skip
    """`rows.merge_rows` for an R of full rank. A flat `new_design` is a period's x."""
    size, base = target.length, new_offsets[0]
    with (
        _regressions(code, offsets) as (i, low, k),
        code.loop(new_offsets[i + 1] - base - 1, new_offsets[i] - base - 1, -1) as q,
    ):
        _lay(code, sheet, size + q, shocks + size, new_factor.at(q), new_target.length)
        with code.loop(0, k) as j:
            turns[q, j * 2 + 1] = new_design[low + j] if new_design.flat else new_design[q, j]
        notes[q, _TARGET], notes[q, _BLANK] = new_target[q], code.number(0.0)
        _rotate_in(code, sheet, (design, target), low, k, size + q, turns.at(q), notes.at(q))


@emitted
def note_norms(code: Code, sheet: View, size: Value, notes: View) -> None:
    """Of the B rows, before the RQ. They scale the prediction errors."""
    with code.loop(0, notes.length) as q:
        squares = code.variable(code.zeros())
        with code.loop(0, sheet.step, LANES) as column:
            entries = code.load(sheet.at(size + q, column))
            squares.set(squares.get() + entries * entries)
        notes[q, _NORM] = code.math("sqrt", code.total(squares.get()))


def _eliminate_within(code: Code, sheet: View, j: Value, pivot: Value, vectors: int) -> None:
    """Reflect row j onto its column `pivot`, in the last of so many vectors, and the rows above alike."""
    own, parts = sheet.data + j * sheet.step, range(0, vectors * LANES, LANES)
    lane, x = pivot - parts[-1], [code.load(own + part) for part in parts]
    kept, x[-1] = x[-1], code.choose(code.between(0, lane + 1), x[-1], code.zeros())
    at_pivot, head = code.between(lane, lane + 1), (own + pivot).get()

    def product(entries: list[Value]) -> Value:
        terms = [entry * own for entry, own in zip(entries, x, strict=True)]
        return code.total(sum(terms[1:], terms[0]))

    square = product(x)
    for part in parts[:-1]:
        code.store(own + part, code.zeros())
    code.store(own + parts[-1], kept - x[-1])
    with code.when(square, ">=", UNDERFLOW):
        length = code.number(0.0) - code.math("copysign", code.math("sqrt", square), head)
        scale = code.number(1.0) / (square - length * head)
        v = [*x[:-1], code.choose(at_pivot, code.spread(head - length), x[-1])]
        with code.loop(j - 1, -1, -1) as i:
            other = sheet.data + i * sheet.step
            entries = [code.load(other + part) for part in parts]
            weight = code.spread((product(entries) - length * (other + pivot).get()) * scale)
            for part, entry, direction in zip(parts, entries, v, strict=True):
                code.store(other + part, entry - weight * direction)
        code.store(own + parts[-1], code.choose(at_pivot, code.spread(length), kept - x[-1]))


@emitted
def _eliminate(code: Code, sheet: View, j: Value, pivot: Value) -> None:
    for vectors in code.cases((pivot & -LANES) + LANES, range(LANES, (MOST_VECTORS + 1) * LANES, LANES)):
        _eliminate_within(code, sheet, j, pivot, vectors // LANES)


@routine(MATRIX, types.int64, types.int64, types.int64)
def triangulate(sheet: Floats, shocks: int, first: int, last: int) -> None:
    """The RQ, as far as the rows first:last go."""
    for j in range(last - 1, first - 1, -1):
        _eliminate(sheet, j, shocks + j)


@emitted
def condition(code: Code, sheet: View, shocks: Value, target: View, notes: View, solution: View) -> None:
    """Solve the B rows, as many as `notes` has, for v_B, and take what it says off the target."""
    size, count = target.length, notes.length

    def remainder(value: Value, i: Value, first: Value) -> Value:
        rest = code.variable(value)
        with code.loop(count - 1, first - 1, -1) as q:
            rest.set(rest.get() - sheet[i, shocks + size + q] * solution[q])
        return rest.get()

    with code.loop(count - 1, -1, -1) as q:
        inverse = code.number(1.0) / sheet[size + q, shocks + size + q]
        solution[q] = remainder(notes[q, _TARGET], size + q, q + 1) * inverse
    with code.loop(0, size) as j:
        target[j] = remainder(target[j], j, code.index(0))


@emitted
def note_likelihood(code: Code, sheet: View, shocks: Value, size: Value, notes: View, solution: View) -> None:
    with code.loop(0, notes.length) as q:
        density = notes[q, _COSINE] / code.math("fabs", sheet[size + q, shocks + size + q])
        notes[q, _LLF] = code.math("log", density) - HALF_LOG_2PI - solution[q] * solution[q] * 0.5


@emitted
def find_means(
    code: Code, design: View, target: View, offsets: View, x: View, params: View, fitted: View
) -> None:
    """params = R⁻¹ target and fitted = x params, for an R of full rank."""
    with _regressions(code, offsets) as (i, low, k):
        fit = code.variable(code.number(0.0))
        with code.loop(low + k - 1, low - 1, -1) as j:
            rest = code.variable(target[j])
            with code.loop(low + k - 1, j, -1) as later:
                rest.set(rest.get() - design[j, later - low] * params[later])
            params[j] = solved = rest.get() * (code.number(1.0) / design[j, j - low])
            fit.set(fit.get() + x[j] * solved)
        fitted[i] = fit.get()


@emitted
def find_deviations(
    code: Code, sheet: View, shocks: Value, design: View, offsets: View, bse: View, room: View
) -> None:
    """The row norms of R⁻¹ factor."""
    with _regressions(code, offsets) as (_, low, k):
        own, rows, norms = (replace(view, data=view.at(low), length=k) for view in (design, sheet, bse))
        write_solved_norms(code, own, rows, shocks & -LANES, shocks + design.length, norms, room)
