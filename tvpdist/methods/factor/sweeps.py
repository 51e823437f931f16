"""Drift and merge for regressions that stand alone, keeping the linear maps that they apply to the data.

None of this depends on y. A state's row is held as (map, noise): the map says which inputs were summed
into its target. Every observation has some noise of its own, so no row is ever an exact constraint.
The c common steps η of the coefficients are inputs too: a step β' = β + C η turns z = R β + noise into
z + R C η = R β' + noise, so the target's error takes in -R C η. Backward in time it takes in R C η.
Arrays have the regression first and the period second.
"""

import math

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg.blas import add_scaled, assign, clear, dot, row
from tvpdist.linalg.givens import (
    column_norms,
    combination,
    estimable,
    full_rank,
    hide_unidentified,
    insert_judged,
    insert_row,
    judge_columns,
    rotate,
)
from tvpdist.methods.forgetting import fading
from tvpdist.methods.time_step import TimeStep, move_backward, move_forward


@inlined
def _add_drift(design: Floats, drift_root: Floats, sign: float, rows: Floats, left: int) -> None:
    """Put ±R C into `rows`, from the column `left` on."""
    k = len(design)
    for j in range(k):
        for column in range(drift_root.shape[1]):
            total = 0.0
            for later in range(j, k):
                total += design[j, later] * drift_root[later, column]
            rows[j, left + column] = sign * total


@inlined
def _move(
    design: Floats,
    drift_root: Floats,
    common_root: Floats,
    F: Floats,
    backward: bool,
    rows: Floats,
    inputs: int,
    left: int,
    scratch: Floats,
) -> None:
    """The time step of a state's `rows`. The common steps are the last of the `inputs`, and the regression's
    own drift goes to the columns from `left` on.

    F is empty for a random walk. `scratch` has k numbers.
    """
    k = len(design)
    if len(F) and not backward:
        clear(scratch[:k])
        move_forward(design, scratch[:k], rows, F)
    _add_drift(design, drift_root, 1.0, rows, left)
    _add_drift(design, common_root, 1.0 if backward else -1.0, rows, inputs - common_root.shape[1])
    if len(F) and backward:
        move_backward(design, F)


@inlined
def _turn(rows: Floats, q: int, rotations: Floats, filled: int) -> float:
    """Give row q the rotations of `insert_row`. Returns the product of the cosines before `filled`."""
    width, shrinkage = rows.shape[1], 1.0
    for j in range(len(rotations)):
        if rotations[j, 1] != 0.0:
            rotate(row(rows, j, 0, width), row(rows, q, 0, width), rotations[j, 0], rotations[j, 1])
            if j != filled:
                shrinkage *= rotations[j, 0]
    return shrinkage


@inlined
def _condition(rows: Floats, q: int, k: int, inputs: int) -> float:
    """Row q has no R part, so it is pure noise: regress the state and later rows on it. Returns its norm."""
    width = rows.shape[1]
    noise = row(rows, q, inputs, width)
    square = dot(noise, noise)
    for j in range(len(rows)):
        if j < k or j > q:
            share = dot(row(rows, j, inputs, width), noise) / square
            add_scaled(row(rows, j, 0, width), -share, row(rows, q, 0, width))
    return math.sqrt(square)


@inlined
def _compress(rows: Floats, inputs: int, root: Floats) -> None:
    """The RQ of the state's noise (overwritten), by modified Gram-Schmidt."""
    width = rows.shape[1]
    for j in range(len(root) - 1, -1, -1):
        noise = row(rows, j, inputs, width)
        root[j, j] = norm = math.sqrt(dot(noise, noise))
        inverse = 1.0 / norm if norm > 0.0 else 0.0
        for above in range(j):
            other = row(rows, above, inputs, width)
            root[above, j], root[j, above] = dot(other, noise) * inverse, 0.0
            add_scaled(other, -root[above, j] * inverse, noise)


@kernel
def sweep(
    x: Floats,
    sd: Floats,
    drift_roots: Floats,
    common_roots: Floats,
    step: TimeStep,
    drifts_first: bool,
    designs: Floats,
    roots: Floats,
    transitions: Floats,
    fades: Floats,
    spreads: Floats,
    log_dets: Floats,
) -> None:
    """Filter from the states designs[:, 0], roots[:, 0]; the state after period t goes to t + 1.

    Forgetting multiplies the rows of R and the targets, but not their noise, by `fades`.
    `sd` is 0 where y is missing. A transition takes (target, y, η) to (target, standardised innovation).
    `spreads` is the innovation's standard deviation, or NaN if there is none; `log_dets` is the
    observation's share of ½ log |Ω| |XᵀΩ⁻¹X|.
    """
    count, periods, k = x.shape
    inputs = k + 1 + common_roots.shape[2]
    width = inputs + 2 * k + 1
    rows, rotations, new = np.empty((k + 1, width)), np.empty((k, 2)), np.empty(k)
    norms, buffers = np.empty(k), np.empty(4 * k)
    for i in range(count):
        for t in range(periods):
            design, transition = designs[i, t + 1], transitions[i, t]
            rows.fill(0.0)
            for j in range(k):
                rows[j, j], new[j] = 1.0, x[i, t, j]
                for column in range(k):
                    design[j, column] = designs[i, t, j, column]
                    rows[j, inputs + column] = roots[i, t, j, column]
            if t > 0 or drifts_first:
                F = step.transition[i * k : (i + 1) * k]
                _move(
                    design,
                    drift_roots[i],
                    common_roots[i],
                    F,
                    step.backward,
                    rows[:k],
                    inputs,
                    inputs + k,
                    buffers,
                )
                if step.forgetting < 1.0:
                    for j in range(k - 1, -1, -1):
                        fades[i, t, j] = fade = fading(design, j, step.forgetting)
                        for column in range(j, k):
                            design[j, column] *= fade
            spreads[i, t], log_dets[i, t], weight = math.nan, 0.0, 0.0
            if sd[i, t] > 0.0:
                rows[k, k], rows[k, width - 1] = 1.0, sd[i, t]
                if not full_rank(design):
                    column_norms(design, x[i, t : t + 1], norms)
                filled = insert_row(design, new, norms, rotations, buffers)
                shrinkage = _turn(rows, k, rotations, filled)
                if filled >= 0:
                    log_dets[i, t] = math.log(design[filled, filled] / shrinkage)
                else:
                    norm = _condition(rows, k, k, inputs)
                    spreads[i, t], weight = norm / shrinkage, 1.0 / norm
                    log_dets[i, t] = math.log(spreads[i, t])
            for column in range(inputs):
                for j in range(k):
                    transition[j, column] = rows[j, column]
                transition[k, column] = weight * rows[k, column]
            _compress(rows, inputs, roots[i, t + 1])


@kernel
def join(
    designs: Floats,
    roots: Floats,
    later_designs: Floats,
    later_roots: Floats,
    drift_roots: Floats,
    common_roots: Floats,
    step: TimeStep,
    drifts_last: bool,
    gains: Floats,
) -> None:
    """Merge into each state the opposite filter's state of the next period, after one step of drift.

    A gain takes the two targets and η to the merged target, and then to the merge's k standardised
    innovations, which are 0 where there are fewer.
    """
    count, periods, k, _ = designs.shape
    inputs = 2 * k + common_roots.shape[2]
    rows, rotations, new = np.empty((2 * k, inputs + 3 * k)), np.empty((k, 2)), np.empty(k)
    floors = np.empty(k)
    buffers = np.empty(k * (k + 5))
    later = np.empty((k, k))
    for i in range(count):
        for t in range(periods):
            design = designs[i, t]
            rows.fill(0.0)
            for j in range(k):
                rows[j, j] = rows[k + j, k + j] = 1.0
                for column in range(k):
                    rows[j, inputs + column] = roots[i, t, j, column]
                    rows[k + j, inputs + k + column] = later_roots[i, t, j, column]
                    later[j, column] = later_designs[i, t, j, column]
            if t < periods - 1 or drifts_last:
                F = step.transition[i * k : (i + 1) * k]
                _move(
                    later,
                    drift_roots[i],
                    common_roots[i],
                    F,
                    not step.backward,
                    rows[k:],
                    inputs,
                    inputs + 2 * k,
                    buffers,
                )
            if not full_rank(design):
                judge_columns(design, later, floors, buffers)
            for j in range(k):
                weight = 0.0
                if later[j, j] != 0.0:
                    assign(new, row(later, j, 0, k))
                    filled = insert_judged(design, new, floors, rotations)
                    _turn(rows, k + j, rotations, filled)
                    if filled < 0:
                        weight = 1.0 / _condition(rows, k + j, k, inputs)
                for column in range(inputs):
                    gains[i, t, k + j, column] = weight * rows[k + j, column]
            for j in range(k):
                for column in range(inputs):
                    gains[i, t, j, column] = rows[j, column]
            _compress(rows, inputs, roots[i, t])


@kernel
def fold(noise: Floats, roots: Floats) -> None:
    """For each regression, the triangular root of its rows of `noise`, which are overwritten."""
    for i in range(len(roots)):
        _compress(noise[i], 0, roots[i])


@kernel
def readouts(designs: Floats, x: Floats, out: Floats) -> None:
    """The k + 1 rows that take a target to β and to x β. They are NaN for what is not identified."""
    count, k = x.shape
    known, buffers = np.empty(k), np.empty(4 * k)
    for i in range(count):
        design = designs[i]
        for j in range(k):
            clear(known)
            known[j] = 1.0
            combination(design, known, out[i, j])
        combination(design, x[i], out[i, k])
        if full_rank(design):
            continue
        clear(known)
        hide_unidentified(design, known, buffers)
        hidden = 0.0 if estimable(design, x[i], buffers) else math.nan
        for column in range(k):
            for j in range(k):
                out[i, j, column] += known[j]
            out[i, k, column] += hidden
