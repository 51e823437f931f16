"""The covariance form with a transition, which in the basis θ = R β is the triangle M = R F R⁻¹.

A period of the filter is z = M z and P = M P Mᵀ, and then that of a random walk. M changes P⁻¹, so the
monitor's J cannot be a running sum. It comes from S_i, a lower bound on regression i's covariance given all
other coefficients: the Kalman filter of that regression alone, with errors of variance 1 / (Σ⁻¹)_ii.

M may be singular, so the smoother cannot undo a period. It keeps each period's z and P, and forms

    z + P r   and   V = P - P N P;   then r = Mᵀ r and N = Mᵀ N M, once they have taken in the period.
"""

import math
from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import add_scaled, assign, assign_matrix, carve, clear, dot, rescale, row
from tvpdist.linalg.cholesky import invert_upper, upper_root
from tvpdist.linalg.givens import combination
from tvpdist.linalg.products import mirror, multiply
from tvpdist.methods.dense.covariance.basis import find_deviations, find_means
from tvpdist.methods.dense.covariance.filter import filter_periods
from tvpdist.methods.dense.covariance.means import add_scores
from tvpdist.methods.dense.covariance.monitor import LIMIT, means_hold, variances_hold
from tvpdist.methods.dense.covariance.smoother import Adjoint, add_information
from tvpdist.methods.dense.covariance.state import CovarianceState, ErrorCovariance, Gains
from tvpdist.methods.dense.records import Paths


class TransitionState(NamedTuple):
    """A state in covariance form, with the transition in its basis and the monitor's bound."""

    plain: CovarianceState  # as for random walks
    M: Floats  # laid out as R
    moved: Ints  # for each regression, how many first rows of M may differ from those of I
    S: Floats  # the lower bounds S_i, laid out as R, with both triangles


class Kept(NamedTuple):
    """The state before each period. With room for one, each overwrites the last."""

    z: Floats
    P: Floats
    condition: Floats  # the monitor's κ in that period


@routine()
def find_transition(R: Floats, F: Floats, offsets: Ints, M: Floats, scratch: Floats) -> None:
    """M = R F R⁻¹, for an R of full rank. `scratch` has k numbers."""
    for i in range(len(offsets) - 1):
        low = offsets[i]
        k = offsets[i + 1] - low
        for j in range(k):
            clear(scratch[:k])
            for later in range(j, k):
                add_scaled(scratch[:k], R[low + j, later], row(F, low + later, 0, k))
            combination(R[low : low + k, :k], scratch[:k], row(M, low + j, 0, k))


@inlined
def _move_vector(M: Floats, moved: int, values: Floats, transposed: bool) -> None:
    """values = M values, or Mᵀ values, for one regression."""
    k = len(M)
    if transposed:
        for j in range(moved - 1, -1, -1):
            add_scaled(values[j + 1 : k], values[j], row(M, j, j + 1, k))
            values[j] *= M[j, j]
    else:
        for j in range(moved):
            values[j] = dot(row(M, j, j, k), values[j:k])


@inlined
def _move_rows(M: Floats, moved: int, rows: Floats, transposed: bool) -> None:
    """The same for each column of `rows`."""
    k, width = rows.shape
    if transposed:
        for j in range(moved - 1, -1, -1):
            current = row(rows, j, 0, width)
            for later in range(j + 1, k):
                add_scaled(row(rows, later, 0, width), M[j, later], current)
            rescale(current, M[j, j], current)
    else:
        for j in range(moved):
            current = row(rows, j, 0, width)
            rescale(current, M[j, j], current)
            for later in range(j + 1, k):
                add_scaled(current, M[j, later], row(rows, later, 0, width))


@routine()
def _move_square(state: TransitionState, first: int, last: int, square: Floats, transposed: bool) -> None:
    """square = M square Mᵀ, or Mᵀ square M, for the regressions first:last. It reads the upper triangle."""
    offsets = state.plain.basis.offsets
    top = offsets[first]
    mirror(square)
    for i in range(first, last):
        low = offsets[i]
        high = offsets[i + 1]
        _move_rows(state.M[low:high, :], state.moved[i], square[low - top : high - top, :], transposed)
    for j in range(len(square)):
        for i in range(first, last):
            low = offsets[i]
            high = offsets[i + 1]
            _move_vector(
                state.M[low:high, :], state.moved[i], row(square, j, low - top, high - top), transposed
            )


@inlined
def _move(state: TransitionState, vector: Floats, matrix: Floats, transposed: bool) -> None:
    """vector = M vector, matrix = M matrix Mᵀ; or with Mᵀ. `matrix` is laid out as P, or has no columns."""
    offsets = state.plain.basis.offsets
    blocks = state.plain.basis.blocks
    for i in range(len(offsets) - 1):
        low = offsets[i]
        high = offsets[i + 1]
        _move_vector(state.M[low:high, :], state.moved[i], vector[low:high], transposed)
    if matrix.shape[1]:
        for b in range(len(blocks) - 1):
            top = offsets[blocks[b]]
            end = offsets[blocks[b + 1]]
            _move_square(state, blocks[b], blocks[b + 1], matrix[top:end, : end - top], transposed)


@inlined
def _predict_bound(state: TransitionState, scratch: Floats) -> None:
    """S = M S Mᵀ + Q, and J = the diagonal of S⁻¹."""
    basis = state.plain.basis
    for i in range(len(basis.offsets) - 1):
        low = basis.offsets[i]
        k = basis.offsets[i + 1] - low
        S = state.S[low : low + k, :k]
        _move_square(state, i, i + 1, S, False)
        for j in range(k):
            add_scaled(row(S, j, 0, k), 1.0, row(basis.Q, low + j, 0, k))
        inverse = carve(scratch, 0, k, k)
        regular = upper_root(S, inverse)
        if regular:
            invert_upper(inverse)
        for j in range(k):
            total = 0.0
            for earlier in range(j + 1):
                total += inverse[earlier, j] ** 2
            state.plain.J[low + j] = total if regular else math.inf


@inlined
def _update_bound(state: TransitionState, design: Floats, precision: Floats, gain: Floats) -> None:
    """The measurement update of each S_i: S -= S Zᵀ Z S / (Z S Zᵀ + 1 / (Σ⁻¹)_ii)."""
    offsets = state.plain.basis.offsets
    for i in range(len(precision)):
        low = offsets[i]
        k = offsets[i + 1] - low
        for j in range(k):
            gain[j] = dot(row(state.S, low + j, 0, k), design[low : low + k])
        variance = dot(gain[:k], design[low : low + k]) + 1.0 / precision[i]
        for j in range(k):
            add_scaled(row(state.S, low + j, 0, k), -gain[j] / variance, gain[:k])


@inlined
def _restore(plain: CovarianceState, kept: Kept, slot: int) -> None:
    assign(plain.z, kept.z[slot])
    assign_matrix(plain.P, kept.P[slot])


@routine()
def filter_through(
    state: TransitionState,
    columns: Ints,
    errors: ErrorCovariance,
    y: Floats,
    x: Floats,
    opening: bool,
    paths: Paths,
    gains: Gains,
    kept: Kept,
    scratch: Floats,
) -> int:
    """As `filter_periods`. `gains` and `kept` have room for the same periods; `scratch` has k² numbers."""
    plain = state.plain
    for t in range(len(y)):
        slot = min(t, len(gains.u) - 1)
        sigma_slot = min(t, len(errors.sigma) - 1)
        stays = opening and t == 0
        assign(kept.z[slot], plain.z)
        assign_matrix(kept.P[slot], plain.P)
        if not stays:
            _move(state, plain.z, plain.P, False)
            _predict_bound(state, scratch)
        condition = 1.0
        for j in range(len(plain.z)):
            condition = max(condition, (plain.P[j, columns[j]] + plain.basis.steps[j]) * plain.J[j])
        kept.condition[slot] = condition
        these_errors = ErrorCovariance(
            errors.sigma[sigma_slot : sigma_slot + 1], errors.precision[sigma_slot : sigma_slot + 1]
        )
        these_gains = Gains(
            gains.panels[slot : slot + 1], gains.design[slot : slot + 1], gains.u[slot : slot + 1]
        )
        these_paths = Paths(
            paths.params[t:],
            paths.bse[t:],
            paths.fitted[t:],
            paths.errors[t:],
            paths.errors_se[t:],
            paths.llf_obs[t:],
        )
        if not filter_periods(
            plain, columns, these_errors, y[t : t + 1], x[t : t + 1], stays, LIMIT, these_paths, these_gains
        ):
            _restore(plain, kept, slot)
            return t
        _update_bound(state, gains.design[slot], errors.precision[sigma_slot], scratch)
    return len(y)


@inlined
def _smooth_block(
    plain: CovarianceState, b: int, adjoint: Adjoint, condition: float, scratch: Floats
) -> None:
    """Find block b's smoothed z, each regression's block of V, and the squared rounding of its diagonal."""
    offsets = plain.basis.offsets
    first = plain.basis.blocks[b]
    last = plain.basis.blocks[b + 1]
    top = offsets[first]
    size = offsets[last] - top
    P = plain.P[top : top + size, :size]
    mirror(P)
    for j in range(size):
        adjoint.z[0, top + j] = plain.z[top + j] + dot(row(P, j, 0, size), row(adjoint.r, 0, top, top + size))
    if not adjoint.N.shape[1]:
        return
    N = adjoint.N[top : top + size, :size]
    mirror(N)
    product = carve(scratch, 0, size, size)
    multiply(1.0, P, False, N, False, 0.0, product)
    deviations = scratch[size * size :]
    for j in range(size):
        deviations[j] = math.sqrt(abs(N[j, j]))
    for i in range(first, last):
        low = offsets[i] - top
        high = offsets[i + 1] - top
        V = adjoint.V[top + low : top + high, : high - low]
        assign_matrix(V, P[low:high, low:high])
        multiply(-1.0, product[low:high], False, P[low:high], True, 1.0, V)
    for j in range(size):
        terms = 0.0
        for other in range(size):
            terms += abs(P[j, other]) * deviations[other]
        adjoint.rounding[1, top + j] = (condition * P[j, j] + terms**2) ** 2


@inlined
def _report(plain: CovarianceState, within: Ints, x: Floats, t: int, adjoint: Adjoint, paths: Paths) -> bool:
    """Write period t's results. Returns whether the monitor accepts them."""
    basis = plain.basis
    find_means(basis, adjoint.z[0], x[t], paths.params[t], paths.fitted[t])
    for j in range(len(plain.z)):
        adjoint.rounding[0, j] += plain.z[j] ** 2
    holds = means_hold(adjoint.z[0], plain.J, basis.steps, adjoint.rounding[0])
    if holds and paths.bse.shape[1]:
        find_deviations(basis, adjoint.V, within, paths.bse[t])
        return variances_hold(basis, adjoint.rounding[1], paths.bse[t])
    return holds


@routine()
def smooth_through(
    state: TransitionState,
    within: Ints,
    x: Floats,
    gains: Gains,
    kept: Kept,
    adjoint: Adjoint,
    paths: Paths,
    scratch: Floats,
) -> int:
    """As `smooth_periods`. `scratch` has room for a block's square and a row, and for `add_information`."""
    plain = state.plain
    offsets = plain.basis.offsets
    blocks = plain.basis.blocks
    for t in range(len(x) - 1, -1, -1):
        for b in range(len(blocks) - 1):
            _smooth_block(plain, b, adjoint, kept.condition[t], scratch)
        if not _report(plain, within, x, t, adjoint, paths):
            return t + 1
        for b in range(len(blocks) - 1):
            first = blocks[b]
            last = blocks[b + 1]
            ends = offsets[first : last + 1]
            panel = gains.panels[t][first:last]
            v = carve(scratch, 0, 2, last - first)
            add_scores(ends, panel, gains.design[t], gains.u[t : t + 1, first:last], adjoint.r, v)
            if adjoint.N.shape[1]:
                add_information(ends, panel, gains.design[t], adjoint.N, scratch)
        _move(state, adjoint.r[0], adjoint.N, True)
        _restore(plain, kept, t)
    return 0
