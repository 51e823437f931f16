"""Bringing R up to date, on the way into the covariance form and out of it.

The local QR weighs a prior, old data and new data alike, whatever their noise and the drift since. So a
regression's own block of P can be ill conditioned for no better reason. With that block as U Uᵀ, the rows
σ_i U⁻¹ (R, z, L) are the same state, and have the noise of one new observation each, independently.
"""

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.blas import carve, rescale, row
from tvpdist.linalg.cholesky import upper_root
from tvpdist.linalg.givens import solve_rows
from tvpdist.linalg.products import multiply
from tvpdist.methods.dense.covariance.monitor import LIMIT
from tvpdist.methods.dense.covariance.state import CovarianceState
from tvpdist.methods.dense.state import SqrtState, System

# The monitor's κ from which a new basis is worth its cost.
_WORTH_RENEWING = 100.0
# A regression is left alone if each row keeps this share of its variance, given the later ones.
_GOOD_SHARE = 0.1


def error_deviations(system: System) -> Floats:
    """Each equation's σ_i = √Σ_ii."""
    return np.asarray(np.linalg.norm(system.sigma_root, axis=1))


def worth_renewing(state: CovarianceState, columns: Ints) -> bool:
    """Whether the state's κ is so large that a new basis might lower it."""
    return bool((state.P[np.arange(len(columns)), columns] * state.J).max() > _WORTH_RENEWING)


def renew(rows: SqrtState, offsets: Ints, deviations: Floats) -> bool:
    """Renew the regressions at `offsets`, whose errors have these deviations. Returns whether any changed."""
    return _renew(rows, offsets, deviations, np.empty(2 * rows.R.shape[1] ** 2))


def reweigh(rows: SqrtState, J: Floats, deviations: Floats) -> SqrtState:
    """Scale the rows in place as their local QRs would have grown: by √(1 + Σ (x R⁻¹)²), which J has summed.

    Otherwise the next observation weighs too much in R, and a high leverage there costs digits for long.
    `deviations` are the errors', row by row.
    """
    # J also has the period that was rejected, and with it perhaps infinity.
    weights = np.sqrt(1.0 + np.fmin(J, LIMIT / np.einsum("ij,ij->i", rows.L, rows.L)) * deviations**2)
    for array in rows:
        array *= weights if array.ndim == 1 else weights[:, None]
    return rows


@routine()
def _renew(rows: SqrtState, offsets: Ints, deviations: Floats, scratch: Floats) -> bool:
    """Multiply by σ_i U⁻¹ the rows of each regression whose block L Lᵀ = U Uᵀ is ill conditioned."""
    changed = False
    for i in range(len(deviations)):
        low = offsets[i] - offsets[0]
        high = offsets[i + 1] - offsets[0]
        k = high - low
        L = rows.L[low:high]
        ill_conditioned = False
        P_i = carve(scratch, 0, k, k)
        U = carve(scratch, k * k, k, k)
        multiply(1.0, L, False, L, True, 0.0, P_i)
        if not upper_root(P_i, U):
            continue
        for j in range(k):
            ill_conditioned |= U[j, j] ** 2 < _GOOD_SHARE * P_i[j, j]
            rescale(row(U, j, 0, k), 1.0 / deviations[i], row(U, j, 0, k))
        if ill_conditioned:
            changed = True
            solve_rows(U, rows.R[low:high, :k])
            solve_rows(U, carve(rows.z, low, k, 1))
            solve_rows(U, L)
    return changed
