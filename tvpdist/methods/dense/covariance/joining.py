"""Where the smoother from the gains begins: at the sample's end, or from a merge of orthogonal states."""

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import add_scaled, assign_matrix, carve, clear, dot, rescale, row
from tvpdist.linalg.cholesky import from_root, invert_upper, upper_root
from tvpdist.linalg.givens import combination
from tvpdist.linalg.products import multiply
from tvpdist.methods.dense.covariance.monitor import LIMIT, RANGE, admits
from tvpdist.methods.dense.covariance.smoother import Adjoint
from tvpdist.methods.dense.covariance.state import CovarianceState
from tvpdist.methods.dense.state import SqrtState


def final_adjoint(state: CovarianceState, first_columns: Ints, se: bool) -> Adjoint:
    """With no later data, r = 0, N = 0 and V = P. In P, each row's regression begins at `first_columns`."""
    R = state.basis.R
    size, width = state.P.shape
    V_columns = R.shape[1] if se else 0
    columns = np.minimum(first_columns[:, None] + np.arange(V_columns), width - 1)
    return Adjoint(
        R=R,
        z=state.z[None].copy(),
        r=np.zeros((1, size)),
        N=np.zeros((size, width if se else 0)),
        V=state.P[np.arange(size)[:, None], columns],
        rounding=np.zeros((2, size)),
    )


def joined_adjoint(
    adjoint: Adjoint, offsets: Ints, blocks: Ints, filtered: SqrtState, smoothed: SqrtState
) -> None:
    """Turn a final adjoint into that of the later data, which took `filtered` to `smoothed`. Uses up both."""
    rebase(smoothed, adjoint, offsets)
    _find_scores(filtered, smoothed, adjoint, offsets[blocks], np.empty((1, len(filtered.z))))


def rebase(smoothed: SqrtState, adjoint: Adjoint, offsets: Ints) -> None:
    """Give `smoothed` the adjoint's R, and read off z and V.

    That R suits the earlier data. If the later ones know much more in some direction, as of a regressor that
    fades in, β = R⁻¹ θ cancels. Such a regression gets an infinite rounding, which the monitor rejects.
    """
    regressors = adjoint.R.shape[1]
    _rebase(smoothed, adjoint, offsets, np.empty(regressors), np.empty(regressors * (2 * regressors + 1)))


@inlined
def _is_well_conditioned(L: Floats, scratch: Floats) -> bool:
    """Whether the monitor's κ of L Lᵀ is within its limit."""
    k = len(L)
    V = carve(scratch, 0, k, k)
    root = carve(scratch, k * k, k, k)
    precision = scratch[2 * k * k :]
    multiply(1.0, L, False, L, True, 0.0, V)
    if not upper_root(V, root):
        return False
    clear(scratch[: k * k])
    from_root(root, V, precision)
    safe = True
    for j in range(k):
        safe &= admits(V[j, j], precision[j], LIMIT, RANGE)
    return safe


@routine()
def _rebase(smoothed: SqrtState, adjoint: Adjoint, offsets: Ints, weights: Floats, scratch: Floats) -> None:
    """With B = R R_s⁻¹ for the smoothed state's R_s:  z = B z_s,  L = B L_s,  V = L Lᵀ."""
    L = smoothed.L
    width = smoothed.L.shape[1]
    for i in range(len(offsets) - 1):
        low = offsets[i]
        high = offsets[i + 1]
        k = high - low
        for j in range(k):
            combination(smoothed.R[low:high, :k], row(adjoint.R, low + j, 0, k), weights)
            adjoint.z[0, low + j] = dot(weights[:k], smoothed.z[low:high])
            noise = row(L, low + j, 0, width)
            rescale(noise, weights[j], noise)
            for later in range(j + 1, k):
                add_scaled(noise, weights[later], row(L, low + later, 0, width))
        if not _is_well_conditioned(L[low:high], scratch):
            adjoint.rounding[0, low] = np.inf
        if adjoint.V.shape[1]:
            multiply(1.0, L[low:high], False, L[low:high], True, 0.0, adjoint.V[low:high, :k])


@routine()
def _find_scores(
    filtered: SqrtState, smoothed: SqrtState, adjoint: Adjoint, bounds: Ints, spare: Floats
) -> None:
    """With P = L Lᵀ and V = S Sᵀ:  r = P⁻¹ (the change of z),  N = L⁻ᵀ (I - B Bᵀ) L⁻¹  for B = L⁻¹ S."""
    for j in range(len(filtered.z)):
        adjoint.r[0, j] = adjoint.z[0, j] - filtered.z[j]
    for b in range(len(bounds) - 1):
        low = bounds[b]
        high = bounds[b + 1]
        inverse = filtered.L[low:high, : high - low]
        S = smoothed.L[low:high, : high - low]
        r = adjoint.r[:, low:high]
        invert_upper(inverse)
        multiply(1.0, r, False, inverse, True, 0.0, spare[:, low:high])
        multiply(1.0, spare[:, low:high], False, inverse, False, 0.0, r)
        if adjoint.N.shape[1]:
            N = adjoint.N[low:high, : high - low]
            multiply(1.0, inverse, False, S, False, 0.0, N)
            multiply(-1.0, N, False, N, True, 0.0, S)
            for j in range(high - low):
                S[j, j] += 1.0
            multiply(1.0, S, False, inverse, False, 0.0, N)
            multiply(1.0, inverse, True, N, False, 0.0, S)
            assign_matrix(N, S)
