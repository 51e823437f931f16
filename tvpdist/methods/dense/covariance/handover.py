"""The hand-over from the orthogonal form to the covariance form, P = L Lᵀ, and the way back by Cholesky.

Under forgetting the two forms fade differently: the orthogonal steps shrink R and z, and the covariance form
lets P grow. So a variance may grow only by `LIMIT` before the way back, which puts that growth into R.
"""

import math
from typing import NoReturn

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.cholesky import from_root, upper_root
from tvpdist.linalg.givens import solve
from tvpdist.methods.dense.covariance.basis import basis_of
from tvpdist.methods.dense.covariance.monitor import LIMIT, LIMIT_AT_ENTRY, RANGE, admits
from tvpdist.methods.dense.covariance.state import (
    BOTH_TRIANGLES,
    CovarianceState,
    ErrorCovariance,
    whole_vectors,
)
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.forgetting import LEAST_PIVOT, LEAST_SHARE

#: Under forgetting, an estimate below this share of its standard error is left to the orthogonal steps.
_DWARFED = 1e-6


def lacking_periods(R: Floats, arrangement: Arrangement) -> int:
    """The most empty rows in any regression's R."""
    pivots = R[np.arange(len(R)), arrangement.within]
    return 0 if pivots.all() else int(np.add.reduceat(pivots == 0, arrangement.offsets[:-1]).max())


def handed_over(state: SqrtState, system: System, columns: Ints) -> CovarianceState | None:
    """The same state in covariance form, unless it is ill conditioned.

    R must have full rank. `columns` has the column of each diagonal entry of L.
    """
    size, width = state.L.shape
    P = np.zeros((size, whole_vectors(width)))
    J = np.empty(size)
    if too_faded(state.R, state.z, np.einsum("ij,ij->i", state.L, state.L), system):
        return None
    if not square_blocks(state.L, system.offsets[system.blocks], LIMIT_AT_ENTRY, P, J):
        return None
    return entered(state.R.copy(), state.z.copy(), P, J, system, columns)


def too_faded(R: Floats, z: Floats, variances: Floats, system: System) -> bool:
    """Whether forgetting has left some direction so faint that only the orthogonal steps can go on."""
    if system.step.forgetting == 1.0:
        return False
    if _has_faint_pivot(R, system.offsets):
        return True
    return _has_dwarfed_estimate(R, z, variances, system.offsets, np.empty(len(z)))


def _has_faint_pivot(R: Floats, offsets: Ints) -> bool:
    """Whether some pivot is within a factor `LIMIT` of the size at which its row stops fading."""
    widths = np.diff(offsets)
    regression = np.repeat(np.arange(len(widths)), widths)
    within = np.arange(len(R)) - offsets[regression]
    pivots = R[np.arange(len(R)), within]
    column_norms = np.sqrt(np.add.reduceat(R**2, offsets[:-1]))[regression, within]
    least = np.maximum(LEAST_PIVOT, LEAST_SHARE * column_norms)
    return bool((pivots <= LIMIT * least).any())


@routine()
def _has_dwarfed_estimate(R: Floats, z: Floats, variances: Floats, offsets: Ints, params: Floats) -> bool:
    """Whether some estimate is dwarfed by its standard error, as that of an idle dummy is.

    The covariance form would round it by ε standard errors, which grow without end. The orthogonal steps
    shrink its row of R and z together, and so keep its value. `variances` are of z; `params` is room.
    """
    for i in range(len(offsets) - 1):
        low = offsets[i]
        high = offsets[i + 1]
        solve(R[low:high, : high - low], z[low:high], params[low:high])
        for j in range(low, high):
            if 0.0 < abs(params[j]) * R[j, j - low] < _DWARFED * math.sqrt(variances[j]):
                return True
    return False


def entered(R: Floats, z: Floats, P: Floats, J: Floats, system: System, columns: Ints) -> CovarianceState:
    """The state of these arrays, with its basis and the monitor's ceiling on its variances."""
    basis = basis_of(R, system)
    ceiling = LIMIT * P[np.arange(len(P)), columns] if basis.growth > 1.0 else np.full(len(P), RANGE)
    return CovarianceState(basis, z, P, J, ceiling)


def taken_back(state: CovarianceState, width: int) -> SqrtState:
    """The same state in orthogonal form, with an L of `width` columns. The monitor ensures that P has one."""
    basis = state.basis
    L = np.zeros((len(state.z), width))
    if not _factorise(state.P, basis.offsets[basis.blocks], L):
        no_factor()
    root = SqrtState(basis.R.copy(), state.z.copy(), L)
    return rescaled(root, state.ceiling) if basis.growth > 1.0 else root


def rescaled(rows: SqrtState, ceiling: Floats) -> SqrtState:
    """Under forgetting, scale each row to the noise that it had at the hand-over. P's growth goes into R.

    L is changed in place.
    """
    R, z, L = rows
    weights = np.sqrt(ceiling / LIMIT / np.einsum("ij,ij->i", L, L))
    L *= weights[:, None]
    return SqrtState(R * weights[:, None], z * weights, L)


def no_factor() -> NoReturn:
    raise FloatingPointError("the coefficients' covariance has no root; use arithmetic='orthogonal'")


def error_covariance(system: System) -> ErrorCovariance:
    """Σ for the periods in hand. If ill conditioned it gets an infinite precision, for the monitor."""
    roots = system.sigma_root[None]
    bounds = system.blocks
    if len(system.sigma_roots):
        roots = system.sigma_roots
        bounds = np.arange(len(roots) + 1) * roots.shape[1]
    sigma = np.zeros(roots.shape)
    precision = np.empty(roots.shape[:2])
    width = roots.shape[2]
    square_blocks(roots.reshape(-1, width), bounds, LIMIT, sigma.reshape(-1, width), precision.reshape(-1))
    return ErrorCovariance(sigma, precision)


@routine()
def square_blocks(root: Floats, bounds: Ints, limit: float, covariance: Floats, precision: Floats) -> bool:
    """For each block of rows, covariance = root rootᵀ, and `precision` is the diagonal of its inverse.

    Returns whether each row's κ is within `limit`. A row that is not gets an infinite precision.
    """
    safe = True
    for b in range(len(bounds) - 1):
        low = bounds[b]
        size = bounds[b + 1] - bounds[b]
        block = covariance[low : low + size, :size]
        from_root(root[low : low + size, :size], block, precision[low : low + size])
        for j in range(size):
            if not admits(block[j, j], precision[low + j], limit, RANGE):
                safe = False
                precision[low + j] = np.inf
            if size <= BOTH_TRIANGLES:
                for earlier in range(j):
                    block[j, earlier] = block[earlier, j]
    return safe


@routine()
def _factorise(covariance: Floats, bounds: Ints, root: Floats) -> bool:
    """The upper triangular root of each block. Returns whether all have one."""
    found = True
    for b in range(len(bounds) - 1):
        low = bounds[b]
        high = bounds[b + 1]
        found &= upper_root(covariance[low:high, : high - low], root[low:high, : high - low])
    return found
