"""The coordinator's share of a period: the steps of `methods.dense.covariance` that need only P's own blocks.

Those are left-aligned, so `within` has the column of each diagonal entry.
"""

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.blas import carve
from tvpdist.linalg.products import multiply
from tvpdist.methods.dense.covariance.basis import find_design
from tvpdist.methods.dense.covariance.filter import is_safe, report_filtered
from tvpdist.methods.dense.covariance.means import subtract_drift
from tvpdist.methods.dense.covariance.monitor import LIMIT, LIMIT_AT_ENTRY, RANGE, admits, limit_for
from tvpdist.methods.dense.covariance.smoother import Adjoint, add_drift_terms, note_rounding, report_smoothed
from tvpdist.methods.dense.covariance.state import Basis, CovarianceState
from tvpdist.methods.dense.records import Paths


@routine()
def may_enter(variances: Floats, J: Floats) -> bool:
    """Whether the monitor admits a hand-over, given the diagonals of P and of P⁻¹."""
    safe = True
    for j in range(len(J)):
        safe &= admits(variances[j], J[j], LIMIT_AT_ENTRY, RANGE)
    return safe


@routine()
def period_design(basis: Basis, y: Floats, x: Floats, design: Floats) -> None:
    find_design(basis, y, x, design)


@routine()
def may_take(
    state: CovarianceState,
    within: Ints,
    design: Floats,
    y: Floats,
    precision: Floats,
    growth: float,
    drift_share: float,
) -> bool:
    """Whether the monitor admits a period whose P is predicted as growth P + drift_share Q."""
    limit = limit_for(state, within, design, y, precision, LIMIT)
    return is_safe(state, within, design, precision, growth, drift_share, limit)


@routine()
def write_filtered(state: CovarianceState, within: Ints, x: Floats, t: int, paths: Paths) -> None:
    report_filtered(state, within, x, t, paths)


@routine()
def write_smoothed(
    state: CovarianceState, within: Ints, x: Floats, t: int, adjoint: Adjoint, paths: Paths
) -> bool:
    return report_smoothed(state, within, x, t, adjoint, paths)


@routine()
def means_back(basis: Basis, adjoint: Adjoint) -> None:
    subtract_drift(basis, adjoint.r, adjoint.z)


def variances_back(
    basis: Basis, within: Ints, predicted: Floats, N: Floats, PN: Floats, adjoint: Adjoint, P_rounding: Floats
) -> None:
    """Take V back through a period's drift, given blocks of the predicted P, the new N, and (P - Q) N."""
    _variances_back(basis, within, predicted, N, PN, adjoint, P_rounding, np.empty(N.shape[1] ** 2))
    # Stripes hold both triangles of N, and what they round differently is never undone. So the monitor is
    # shown the largest diagonal that N has had.
    np.maximum(adjoint.N, N, out=adjoint.N)


@routine()
def _variances_back(
    basis: Basis,
    within: Ints,
    P: Floats,
    N: Floats,
    S: Floats,
    adjoint: Adjoint,
    P_rounding: Floats,
    scratch: Floats,
) -> None:
    """V += P̄ N Q + Q N P̄ - Q in each regression's block. S comes in as (P - Q) N, and is made P̄ N."""
    note_rounding(basis, P, within, within, 0, len(P), adjoint, P_rounding)
    for i in range(len(basis.offsets) - 1):
        low = basis.offsets[i]
        high = basis.offsets[i + 1]
        k = high - low
        Q = basis.Q[low:high, :k]
        S_block = S[low:high, :k]
        multiply(0.5, Q, False, N[low:high, :k], False, 1.0, S_block)
        add_drift_terms(S_block, Q, 0, adjoint.V[low:high], carve(scratch, 0, k, k))
