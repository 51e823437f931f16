"""Each regression's own Kalman filter, z = R β + L v, run as if the shared errors were known.

Nothing here depends on y. Instead of z, the kernels give the linear maps that make the new z from their
inputs: the old z, y, and the c common steps η of the coefficients. They work on rows of the form (weights of
the inputs, noise). Every observation has some noise of its own, so no row is ever an exact constraint.

A step β' = β + C η turns z = R β + L v into z = R β' + L v - R C η, and into z = R β' + L v + R C η backward
in time. Arrays have the regression first and the period second.
"""

import math
from typing import NamedTuple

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


class States(NamedTuple):
    """Each regression's R and L in some periods."""

    R: Floats
    L: Floats

    def at(self, periods: slice) -> "States":
        """Copies of these periods' states."""
        return States(np.array(self.R[:, periods], order="C"), np.array(self.L[:, periods], order="C"))


class LocalFilter(NamedTuple):
    """What each regression's filter finds in a stretch."""

    #: The first is the start, so the state after period t is at t + 1.
    states: States
    #: For each period, the (k + 1, k + 1 + c) matrix from (z, y, η) to (new z, standardised innovation).
    updates: Floats
    #: What forgetting multiplies each row of R and z by, before the update. No columns if λ = 1.
    fades: Floats
    #: NaN where there is no innovation.
    innovation_sd: Floats
    #: Each observation's share of ½ log |Ω| |XᵀΩ⁻¹X|.
    log_dets: Floats


def filter_locally(
    x: Floats,
    sd: Floats,
    drift_roots: Floats,
    common_roots: Floats,
    step: TimeStep,
    start: States,
    drifts_first: bool,
) -> LocalFilter:
    """`sd` is that of the specific errors, and 0 where y is missing. `start` has one period."""
    count, periods, k = x.shape
    R, L = np.empty((2, count, periods + 1, k, k))
    R[:, :1] = start.R
    L[:, :1] = start.L
    updates = np.empty((count, periods, k + 1, k + 1 + common_roots.shape[2]))
    fades = np.ones((count, periods, k if step.forgetting < 1.0 else 0))
    innovation_sd, log_dets = np.empty((2, count, periods))
    _filter(
        x, sd, drift_roots, common_roots, step, drifts_first, R, L, updates, fades, innovation_sd, log_dets
    )
    return LocalFilter(States(R, L), updates, fades, innovation_sd, log_dets)


def readouts(R: Floats, x: Floats) -> Floats:
    """(..., k + 1, k): the rows that take z to β and to x β, NaN for what is not identified."""
    k = x.shape[-1]
    out = np.empty((*x.shape[:-1], k + 1, k))
    R = np.ascontiguousarray(R)
    x = np.ascontiguousarray(x)
    _readouts(R.reshape(-1, k, k), x.reshape(-1, k), out.reshape(-1, k + 1, k))
    return out


def folded(L: Floats, columns: Floats) -> Floats:
    """The triangular root of each regression's L Lᵀ + E Eᵀ, for `columns` E."""
    out = np.empty(L.shape)
    _fold(np.ascontiguousarray(np.concatenate([L, columns], axis=2)), out)
    return out


@inlined
def _add_drift(R_i: Floats, drift_root: Floats, sign: float, rows: Floats, left: int) -> None:
    """Put ±R C into `rows`, from the column `left` on."""
    k = len(R_i)
    for j in range(k):
        for column in range(drift_root.shape[1]):
            total = 0.0
            for later in range(j, k):
                total += R_i[j, later] * drift_root[later, column]
            rows[j, left + column] = sign * total


@inlined
def _time_update(
    R_i: Floats,
    drift_root: Floats,
    common_root: Floats,
    F: Floats,
    backward: bool,
    rows: Floats,
    inputs: int,
    left: int,
    scratch: Floats,
) -> None:
    """The time update of R and of its `rows`, for β' = F β + C_Q v' + C η. F is empty for a random walk.

    The weights ∓R C of η are the last of the `inputs`, and the new noise R C_Q goes to the columns from
    `left` on. `scratch` has k numbers.
    """
    k = len(R_i)
    if len(F) and not backward:
        clear(scratch[:k])
        move_forward(R_i, scratch[:k], rows, F)
    _add_drift(R_i, drift_root, 1.0, rows, left)
    _add_drift(R_i, common_root, 1.0 if backward else -1.0, rows, inputs - common_root.shape[1])
    if len(F) and backward:
        move_backward(R_i, F)


@inlined
def _apply_rotations(rows: Floats, q: int, rotations: Floats, filled: int) -> float:
    """Give row q the rotations of `insert_row`. Returns the product of the cosines before `filled`."""
    width = rows.shape[1]
    shrinkage = 1.0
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
def _triangularise(rows: Floats, inputs: int, root: Floats) -> None:
    """L = the RQ factor of the state's noise, which is overwritten, by modified Gram-Schmidt."""
    width = rows.shape[1]
    for j in range(len(root) - 1, -1, -1):
        noise = row(rows, j, inputs, width)
        norm = math.sqrt(dot(noise, noise))
        root[j, j] = norm
        inverse = 1.0 / norm if norm > 0.0 else 0.0
        for above in range(j):
            other = row(rows, above, inputs, width)
            root[above, j] = dot(other, noise) * inverse
            root[j, above] = 0.0
            add_scaled(other, -root[above, j] * inverse, noise)


@kernel
def _filter(
    x: Floats,
    sd: Floats,
    drift_roots: Floats,
    common_roots: Floats,
    step: TimeStep,
    drifts_first: bool,
    R: Floats,
    L: Floats,
    updates: Floats,
    fades: Floats,
    innovation_sd: Floats,
    log_dets: Floats,
) -> None:
    """Fill the arrays of a `LocalFilter`, from the states R[:, 0] and L[:, 0].

    After the time update, Givens rotations turn (R; x) into (R'; 0), and are applied to (z; y) and to their
    noise. Unless x has filled an empty row of R, the last row is then pure noise. It is the innovation, and
    the state is conditioned on it. L' is the RQ factor of the noise that remains.
    """
    count, periods, k = x.shape
    inputs = k + 1 + common_roots.shape[2]
    width = inputs + 2 * k + 1
    rows = np.empty((k + 1, width))
    rotations = np.empty((k, 2))
    new = np.empty(k)
    norms = np.empty(k)
    buffers = np.empty(4 * k)
    for i in range(count):
        for t in range(periods):
            R_i = R[i, t + 1]
            update = updates[i, t]
            rows.fill(0.0)
            for j in range(k):
                rows[j, j] = 1.0
                new[j] = x[i, t, j]
                for column in range(k):
                    R_i[j, column] = R[i, t, j, column]
                    rows[j, inputs + column] = L[i, t, j, column]
            if t > 0 or drifts_first:
                F = step.transition[i * k : (i + 1) * k]
                _time_update(
                    R_i,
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
                        fade = fading(R_i, j, step.forgetting)
                        fades[i, t, j] = fade
                        for column in range(j, k):
                            R_i[j, column] *= fade
            innovation_sd[i, t] = math.nan
            log_dets[i, t] = 0.0
            weight = 0.0
            if sd[i, t] > 0.0:
                rows[k, k] = 1.0
                rows[k, width - 1] = sd[i, t]
                if not full_rank(R_i):
                    column_norms(R_i, x[i, t : t + 1], norms)
                filled = insert_row(R_i, new, norms, rotations, buffers)
                shrinkage = _apply_rotations(rows, k, rotations, filled)
                if filled >= 0:
                    log_dets[i, t] = math.log(R_i[filled, filled] / shrinkage)
                else:
                    norm = _condition(rows, k, k, inputs)
                    innovation_sd[i, t] = norm / shrinkage
                    weight = 1.0 / norm
                    log_dets[i, t] = math.log(innovation_sd[i, t])
            for column in range(inputs):
                for j in range(k):
                    update[j, column] = rows[j, column]
                update[k, column] = weight * rows[k, column]
            _triangularise(rows, inputs, L[i, t + 1])


@kernel
def merge(
    R: Floats,
    L: Floats,
    opposite_R: Floats,
    opposite_L: Floats,
    drift_roots: Floats,
    common_roots: Floats,
    step: TimeStep,
    drifts_last: bool,
    gains: Floats,
) -> None:
    """Merge into each state (R, L) the opposite filter's state of the next period, after a time update.

    Givens rotations turn (R; R_opposite) into (R'; 0), and the state is conditioned on the rows that are left
    with no R part. A gain takes (z, z_opposite, η) to the merged z, and then to the merge's k standardised
    innovations, which are 0 where there are fewer.
    """
    count, periods, k, _ = R.shape
    inputs = 2 * k + common_roots.shape[2]
    rows = np.empty((2 * k, inputs + 3 * k))
    rotations = np.empty((k, 2))
    new = np.empty(k)
    floors = np.empty(k)
    buffers = np.empty(k * (k + 5))
    later = np.empty((k, k))
    for i in range(count):
        for t in range(periods):
            R_i = R[i, t]
            rows.fill(0.0)
            for j in range(k):
                rows[j, j] = rows[k + j, k + j] = 1.0
                for column in range(k):
                    rows[j, inputs + column] = L[i, t, j, column]
                    rows[k + j, inputs + k + column] = opposite_L[i, t, j, column]
                    later[j, column] = opposite_R[i, t, j, column]
            if t < periods - 1 or drifts_last:
                F = step.transition[i * k : (i + 1) * k]
                _time_update(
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
            if not full_rank(R_i):
                judge_columns(R_i, later, floors, buffers)
            for j in range(k):
                weight = 0.0
                if later[j, j] != 0.0:
                    assign(new, row(later, j, 0, k))
                    filled = insert_judged(R_i, new, floors, rotations)
                    _apply_rotations(rows, k + j, rotations, filled)
                    if filled < 0:
                        weight = 1.0 / _condition(rows, k + j, k, inputs)
                for column in range(inputs):
                    gains[i, t, k + j, column] = weight * rows[k + j, column]
            for j in range(k):
                for column in range(inputs):
                    gains[i, t, j, column] = rows[j, column]
            _triangularise(rows, inputs, L[i, t])


@kernel
def _fold(noise: Floats, L: Floats) -> None:
    """For each regression, the triangular root of its rows of `noise`, which are overwritten."""
    for i in range(len(L)):
        _triangularise(noise[i], 0, L[i])


@kernel
def _readouts(R: Floats, x: Floats, out: Floats) -> None:
    """The rows of R⁻¹, and then x R⁻¹. They are NaN for what is not identified."""
    count, k = x.shape
    known = np.empty(k)
    buffers = np.empty(4 * k)
    for i in range(count):
        R_i = R[i]
        for j in range(k):
            clear(known)
            known[j] = 1.0
            combination(R_i, known, out[i, j])
        combination(R_i, x[i], out[i, k])
        if full_rank(R_i):
            continue
        clear(known)
        hide_unidentified(R_i, known, buffers)
        hidden = 0.0 if estimable(R_i, x[i], buffers) else math.nan
        for column in range(k):
            for j in range(k):
                out[i, j, column] += known[j]
            out[i, k, column] += hidden
