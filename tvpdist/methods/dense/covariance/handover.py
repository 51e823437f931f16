"""From roots to covariances, and the way back."""

from typing import NoReturn

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.cholesky import from_root, upper_root
from tvpdist.methods.dense.covariance.basis import basis_of
from tvpdist.methods.dense.covariance.monitor import LIMIT, LIMIT_AT_ENTRY, RANGE, admits, has_faded, sleeps
from tvpdist.methods.dense.covariance.state import (
    BOTH_TRIANGLES,
    CovarianceState,
    ErrorCovariance,
    whole_vectors,
)
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.dense.system import Arrangement


def lacking_periods(R: Floats, arrangement: Arrangement) -> int:
    """The most empty rows in any regression's R."""
    pivots = R[np.arange(len(R)), arrangement.within]
    return 0 if pivots.all() else int(np.add.reduceat(pivots == 0, arrangement.offsets[:-1]).max())


def handed_over(state: SqrtState, system: System, columns: Ints) -> CovarianceState | None:
    """The same state in covariance form, unless it is ill conditioned.

    R must have full rank. `columns` has the column of each diagonal entry of the factor.
    """
    size, width = state.L.shape
    P, J = np.zeros((size, whole_vectors(width))), np.empty(size)
    if too_faded(state.R, state.z, np.einsum("ij,ij->i", state.L, state.L), system):
        return None
    if not square_blocks(state.L, system.offsets[system.blocks], LIMIT_AT_ENTRY, P, J):
        return None
    return entered(state.R.copy(), state.z.copy(), P, J, system, columns)


def too_faded(R: Floats, z: Floats, variances: Floats, system: System) -> bool:
    """Whether forgetting has left some direction so faint that only the orthogonal steps can go on."""
    if system.step.forgetting == 1.0:
        return False
    return has_faded(R, system.offsets) or sleeps(R, z, variances, system.offsets, np.empty(len(z)))


def entered(R: Floats, z: Floats, P: Floats, J: Floats, system: System, columns: Ints) -> CovarianceState:
    basis = basis_of(R, system)
    ceiling = LIMIT * P[np.arange(len(P)), columns] if basis.growth > 1.0 else np.full(len(P), RANGE)
    return CovarianceState(basis, z, P, J, ceiling)


def taken_back(state: CovarianceState, width: int) -> SqrtState:
    """The same state with a factor of `width` columns. The monitor has seen to it that P has one."""
    basis, L = state.basis, np.zeros((len(state.z), width))
    if not _factorise(state.P, basis.offsets[basis.blocks], L):
        no_factor()
    root = SqrtState(basis.R.copy(), state.z.copy(), L)
    return rescaled(root, state.ceiling) if basis.growth > 1.0 else root


def rescaled(rows: SqrtState, ceiling: Floats) -> SqrtState:
    """Under forgetting, give each row the noise that it had at the hand-over; see `has_faded`.

    L is changed in place.
    """
    R, z, L = rows
    weights = np.sqrt(ceiling / LIMIT / np.einsum("ij,ij->i", L, L))
    L *= weights[:, None]
    return SqrtState(R * weights[:, None], z * weights, L)


def no_factor() -> NoReturn:
    raise FloatingPointError("the coefficients' covariance has no root; use arithmetic='orthogonal'")


def error_covariance(system: System) -> ErrorCovariance:
    """Of the periods in hand. An ill-conditioned Σ gets an infinite precision, which the monitor rejects."""
    roots, bounds = system.sigma_root[None], system.blocks
    if len(system.sigma_roots):
        roots = system.sigma_roots
        bounds = np.arange(len(roots) + 1) * roots.shape[1]
    sigma, precision, width = np.zeros(roots.shape), np.empty(roots.shape[:2]), roots.shape[2]
    square_blocks(roots.reshape(-1, width), bounds, LIMIT, sigma.reshape(-1, width), precision.reshape(-1))
    return ErrorCovariance(sigma, precision)


@routine()
def square_blocks(root: Floats, bounds: Ints, limit: float, covariance: Floats, precision: Floats) -> bool:
    """`from_root` for each block. Returns whether all rows are within the limit; others get infinity."""
    safe = True
    for b in range(len(bounds) - 1):
        low, size = bounds[b], bounds[b + 1] - bounds[b]
        own = covariance[low : low + size, :size]
        from_root(root[low : low + size, :size], own, precision[low : low + size])
        for j in range(size):
            if not admits(own[j, j], precision[low + j], limit, RANGE):
                safe, precision[low + j] = False, np.inf
            for earlier in range(j if size <= BOTH_TRIANGLES else 0):
                own[j, earlier] = own[earlier, j]
    return safe


@routine()
def _factorise(covariance: Floats, bounds: Ints, root: Floats) -> bool:
    found = True
    for b in range(len(bounds) - 1):
        low, high = bounds[b], bounds[b + 1]
        found &= upper_root(covariance[low:high, : high - low], root[low:high, : high - low])
    return found
