"""The smoother from the filter's gains, with no product of order K³ unless the drift is coupled.

Given the later data, a period's θ has the mean z + P r and the covariance V = P - P N P: r is their score
and N its variance. With the gain A = Wᵀ C⁻¹, a period is undone by

    D = C⁻ᵀC⁻¹ + Aᵀ N A;    N += Zᵀ D Z - Zᵀ Aᵀ N - N A Z;    P += Wᵀ W,

and the drift before it, with P̄ = P - Q/2, by  V += P̄ N Q + Q N P̄ - Q.  Only each regression's own block
of V is carried. The module `means` does the same for r and the mean.
"""

import math
from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, indices, inlined, matrix, routine, vector
from tvpdist.linalg.blas import add_scaled, assign_matrix, carve, clear, row
from tvpdist.linalg.products import (
    FEW_PRODUCTS,
    add_gram,
    lower_times,
    mirror,
    multiply,
    times_symmetric,
)
from tvpdist.methods.dense.covariance.basis import add_drift, find_deviations, find_means
from tvpdist.methods.dense.covariance.means import step_back
from tvpdist.methods.dense.covariance.monitor import means_hold, variances_hold
from tvpdist.methods.dense.covariance.state import Basis, CovarianceState, Gains, padded
from tvpdist.methods.dense.records import Paths


class Adjoint(NamedTuple):
    """What the smoother carries back from period to period. For means alone, N and V have no columns."""

    R: Floats  # the basis of all the rest
    z: Floats  # (1, K): the smoothed θ
    r: Floats  # (1, K): the later data's score
    N: Floats  # the variance of r, laid out as P
    V: Floats  # each regression's block of θ's smoothed covariance, laid out as R
    rounding: Floats  # (2, K): the squared errors of z and of V's diagonal, in units of ε


def scratch_size(gains: Gains, basis: Basis) -> int:
    """The numbers that `smooth_periods` needs."""
    group = basis.Q.shape[1]
    width = gains.panels.shape[2]
    return int(2 * gains.panels[0].size + group * (group + width))


@routine(indices, matrix, vector, MATRIX, VECTOR)
def add_information(offsets: Ints, panel: Floats, design: Floats, N: Floats, scratch: Floats) -> None:
    """Take one block's N back through a period: N += Zᵀ D Z - Zᵀ Aᵀ N - N A Z, in the upper triangle.

    `N` and `design` have all rows; `offsets` are the block's. `scratch` is left holding a panel of Aᵀ and D.
    """
    count = len(panel)
    top = offsets[0]
    size = offsets[-1] - offsets[0]
    at = padded(size)
    weights = design[top:]
    both = carve(scratch, 0, count, at + count)
    H = carve(scratch, count * (at + count), count, size)
    inverse = panel[:, at : at + count]
    gain = both[:, :size]
    D = both[:, at:]
    if count * both.size <= FEW_PRODUCTS:
        multiply(1.0, inverse, True, panel, False, 0.0, both)
    else:
        assign_matrix(both, panel)
        lower_times(inverse, True, both)
    times_symmetric(gain, N[top : top + size, :size], H)
    multiply(1.0, H, False, gain, True, 1.0, D)
    # N -= Zᵀ H + Hᵀ Z, once H is Aᵀ N - D Z / 2.
    for i in range(count):
        for other in range(count):
            start = offsets[other] - top
            stop = offsets[other + 1] - top
            add_scaled(row(H, i, start, stop), -0.5 * D[i, other], weights[start:stop])
    for i in range(count):
        for j in range(offsets[i], offsets[i + 1]):
            start = j - top
            add_scaled(row(N, j, start, size), -design[j], row(H, i, start, size))
            for other in range(i, count):
                stop = offsets[other + 1] - top
                add_scaled(row(N, j, start, stop), -H[other, j - top], weights[start:stop])
                start = stop


@inlined
def _undo_diagonal_drift(steps: Floats, P: Floats, N: Floats, V: Floats, within: Ints, sums: Floats) -> None:
    """V_jj += Q_jj (2 (P̄ N)_jj - 1), for one block whose P is without the drift.

    The diagonal of P̄ N comes from the two upper triangles: `sums` gathers each row's terms for later rows.
    """
    size = len(P)
    clear(sums[:size])
    for j in range(size):
        P_row = row(P, j, j + 1, size)
        N_row = row(N, j, j + 1, size)
        later = sums[j + 1 :]
        total = 0.0
        for n in range(len(P_row)):
            product = P_row[n] * N_row[n]
            later[n] += product
            total += product
        total += sums[j] + (P[j, j] + 0.5 * steps[j]) * N[j, j]
        V[j, within[j]] += steps[j] * (2.0 * total - 1.0)


@inlined
def add_drift_terms(S: Floats, Q: Floats, left: int, V: Floats, T: Floats) -> None:
    """V += S Q + Q Sᵀ - Q from one regression's rows of S = P̄ N and of Q. Its columns begin at `left`."""
    multiply(1.0, S, False, Q, True, 0.0, T)
    for j in range(len(T)):
        for later in range(j, len(T)):
            V[j, later] += T[j, later] + T[later, j] - Q[j, left + later]


@inlined
def note_rounding(
    basis: Basis,
    P: Floats,
    columns: Ints,
    within: Ints,
    top: int,
    end: int,
    adjoint: Adjoint,
    P_rounding: Floats,
) -> None:
    """What a period adds to the errors of one block's V, given P before its data.

    N is rounded at its size before the update, anew in each period. P has gathered the rounding of the later
    periods, `P_rounding`; that error lasts, so its effects add up and do not average out.
    """
    fresh = 1.0
    lasting = 1.0
    for j in range(top, end):
        P_rounding[j] = math.sqrt(P_rounding[j] ** 2 + P[j, columns[j]] ** 2)
        fresh = max(fresh, P[j, columns[j]] * adjoint.N[j, columns[j]])
        lasting = max(lasting, P_rounding[j] * adjoint.N[j, columns[j]])
    for j in range(top, end):
        step = basis.steps[j]
        if step > 0.0:
            summed = math.sqrt(adjoint.rounding[1, j]) + math.sqrt(lasting * P_rounding[j] * step)
            adjoint.rounding[1, j] = (
                summed**2 + adjoint.V[j, within[j]] ** 2 + fresh**2 * P[j, columns[j]] * step
            )


@inlined
def report_smoothed(
    state: CovarianceState, within: Ints, x: Floats, t: int, adjoint: Adjoint, paths: Paths
) -> bool:
    """Write period t's results. Returns whether the monitor accepts them."""
    basis = state.basis
    z = adjoint.z[0]
    find_means(basis, z, x[t], paths.params[t], paths.fitted[t])
    holds = means_hold(z, state.J, basis.steps, adjoint.rounding[0])
    if holds and paths.bse.shape[1]:
        find_deviations(basis, adjoint.V, within, paths.bse[t])
        return variances_hold(basis, adjoint.rounding[1], paths.bse[t])
    return holds


@inlined
def _undo_drift(basis: Basis, P: Floats, columns: Ints, N: Floats, V: Floats, scratch: Floats) -> None:
    """V += P̄ N Q + Q N P̄ - Q, for all blocks, whose P is without the drift. `halfway` is P̄.

    P and N must have both triangles.
    """
    offsets = basis.offsets
    groups = basis.groups
    i = 0
    for g in range(len(groups) - 1):
        top = groups[g]
        end = groups[g + 1]
        S = carve(scratch, 0, end - top, end - top)
        halfway = carve(scratch, S.size, end - top, P.shape[1])
        left = columns[top]
        assign_matrix(halfway, P[top:end])
        for j in range(end - top):
            add_scaled(row(halfway, j, left, left + end - top), 0.5, row(basis.Q, top + j, 0, end - top))
        multiply(1.0, halfway, False, N[top:end], True, 0.0, S)
        while offsets[i] < end:
            low = offsets[i]
            k = offsets[i + 1] - offsets[i]
            S_i = S[low - top : low - top + k]
            Q = basis.Q[low : low + k, : end - top]
            add_drift_terms(S_i, Q, low - top, V[low : low + k], carve(scratch, S.size, k, k))
            i += 1


@routine()
def _variances_back(
    state: CovarianceState,
    columns: Ints,
    within: Ints,
    gains: Gains,
    t: int,
    adjoint: Adjoint,
    P_rounding: Floats,
    scratch: Floats,
) -> None:
    """Take P, N and V back through period t and the drift before it."""
    basis = state.basis
    P = state.P
    N = adjoint.N
    V = adjoint.V
    offsets = basis.offsets
    blocks = basis.blocks
    for b in range(len(blocks) - 1):
        first = blocks[b]
        last = blocks[b + 1]
        top = offsets[first]
        end = offsets[last]
        panel = gains.panels[t][first:last]
        P_block = P[top:end, : end - top]
        if P_block.size * len(panel) <= FEW_PRODUCTS:
            multiply(1.0, panel[:, : end - top], True, panel, False, 1.0, P_block)
        else:
            add_gram(1.0, panel[:, : end - top], P_block)
        note_rounding(basis, P, columns, within, top, end, adjoint, P_rounding)
        add_information(offsets[first : last + 1], panel, gains.design[t], N, scratch)
    # In one step, which mostly undoes the filter's rounding too.
    add_drift(basis, -1.0, P, columns)
    for b in range(len(blocks) - 1):
        top = offsets[blocks[b]]
        end = offsets[blocks[b + 1]]
        if basis.diagonal:
            _undo_diagonal_drift(
                basis.steps[top:end], P[top:end], N[top:end], V[top:end], within[top:end], scratch
            )
        else:
            mirror(P[top:end, : end - top])
            mirror(N[top:end, : end - top])
    if not basis.diagonal:
        _undo_drift(basis, P, columns, N, V, scratch)


@routine()
def smooth_periods(
    state: CovarianceState,
    columns: Ints,
    within: Ints,
    x: Floats,
    gains: Gains,
    adjoint: Adjoint,
    paths: Paths,
    P_rounding: Floats,
    scratch: Floats,
) -> int:
    """Go back from `state`, the filter's last, which is used up. Returns the first period that was smoothed.

    `columns` and `within` have the column of each diagonal entry in P and in R.
    `P_rounding` comes in as zeros.
    """
    basis = state.basis
    for t in range(len(x) - 1, -1, -1):
        if not report_smoothed(state, within, x, t, adjoint, paths):
            return t + 1
        if paths.bse.shape[1]:
            _variances_back(state, columns, within, gains, t, adjoint, P_rounding, scratch)
        v = carve(scratch, 0, 2, gains.u.shape[1])
        step_back(basis, gains, t, gains.u[t : t + 1], adjoint.r, adjoint.z, v)
    return 0
