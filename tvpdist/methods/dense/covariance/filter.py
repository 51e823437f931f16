"""The Kalman filter, in the basis θ = R β. With Z = ⊕ x_i R_i⁻¹, a period is

    P += Q;    Z P Zᵀ + Σ = C Cᵀ;    (W, u) = C⁻¹ (Z P, y - Z z);    z += Wᵀ u;    P -= Wᵀ W.

Z P costs 2K² flops, because Z is block diagonal, and the whole K²G + KG² + ⅔G³. `design` holds the rows of Z
one after another, and a period's `panel` is laid out as `Gains` describes.
"""

import math

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import MATRIX, indices, inlined, matrix, routine, vector
from tvpdist.linalg.blas import add_scaled, clear, dot, rescale, row
from tvpdist.linalg.cholesky import whiten
from tvpdist.linalg.products import add_gram, combine, subtract_gram
from tvpdist.methods.dense.covariance.basis import add_drift, find_design, find_deviations, find_means
from tvpdist.methods.dense.covariance.monitor import admits, limit_for
from tvpdist.methods.dense.covariance.state import (
    BOTH_TRIANGLES,
    CovarianceState,
    ErrorCovariance,
    Gains,
    padded,
)
from tvpdist.methods.dense.records import Paths

LOG_2PI = math.log(2 * math.pi)


@routine(matrix, indices, vector, MATRIX)
def project(P: Floats, offsets: Ints, design: Floats, M: Floats) -> None:
    """M = Z P, in one pass over the upper triangle. `P` has all rows; `offsets` are one block's."""
    top = offsets[0]
    size = offsets[-1] - offsets[0]
    for i in range(len(M)):
        clear(row(M, i, 0, size))
    for i in range(len(M)):
        for j in range(offsets[i], offsets[i + 1]):
            entries = row(P, j, 0, size)
            weights = design[top:]
            add_scaled(row(M, i, j + 1 - top, size), design[j], entries[j + 1 - top :])
            start = j - top
            for other in range(i, len(M)):
                stop = offsets[other + 1] - top
                M[other, j - top] += dot(row(P, j, start, stop), weights[start:stop])
                start = stop


@inlined
def is_safe(
    state: CovarianceState,
    columns: Ints,
    design: Floats,
    precision: Floats,
    growth: float,
    share: float,
    limit: float,
) -> bool:
    """Update J, and ask the monitor about the period, in which P is to become growth P + share Q."""
    offsets = state.basis.offsets
    J = state.J
    kept = 1.0 / growth
    safe = True
    for i in range(len(precision)):
        for j in range(offsets[i], offsets[i + 1]):
            J[j] = kept * J[j] + design[j] ** 2 * precision[i]
            variance = growth * state.P[j, columns[j]] + share * state.basis.steps[j]
            safe &= admits(variance, J[j], limit, state.ceiling[j])
    return safe


@inlined
def _predict(
    state: CovarianceState,
    first: int,
    last: int,
    sigma: Floats,
    y: Floats,
    t: int,
    gains: Gains,
    slot: int,
    paths: Paths,
) -> bool:
    """Find W, C⁻¹ and u for the block of equations first:last, and write its prediction errors.

    The panel is filled with (Z P, Z P Zᵀ + Σ, y - Z z), the second from column `at` on, and then whitened.
    Returns False if Z P Zᵀ + Σ has no Cholesky factor.
    """
    offsets = state.basis.offsets
    P = state.P
    z = state.z
    top = offsets[first]
    size = offsets[last] - offsets[first]
    count = last - first
    at = padded(size)
    design = gains.design[slot]
    panel = gains.panels[slot][first:last, : at + padded(count + 1)]
    if size > BOTH_TRIANGLES:
        project(P, offsets[first : last + 1], design, panel)
    for i in range(count):
        low = offsets[first + i]
        high = offsets[first + i + 1]
        if size <= BOTH_TRIANGLES:
            combine(row(panel, i, 0, at), 0.0, 1.0, design[low:high], P[low:])
        # A missing value has no design, so only Σ and y must be kept out.
        seen = not math.isnan(y[t, first + i])
        mean = 0.0
        for other in range(i, count):
            total = sigma[first + i, other] if seen and not math.isnan(y[t, first + other]) else 0.0
            start = offsets[first + other]
            stop = offsets[first + other + 1]
            panel[i, at + other] = total + dot(row(panel, i, start - top, stop - top), design[start:stop])
        for j in range(low, high):
            mean += design[j] * z[j]
        if seen:
            error = y[t, first + i] - mean
            panel[i, at + count] = error
            paths.errors[t, first + i] = error
            paths.errors_se[t, first + i] = math.sqrt(panel[i, at + i])
        else:
            panel[i, at + i] = 1.0
            panel[i, at + count] = 0.0
            paths.errors[t, first + i] = math.nan
            paths.errors_se[t, first + i] = math.nan
    return whiten(panel, at)


@inlined
def _update(
    state: CovarianceState, first: int, last: int, y: Floats, t: int, gains: Gains, slot: int
) -> float:
    """The measurement update of that block, from what `_predict` left. Returns its log-likelihood."""
    top = state.basis.offsets[first]
    size = state.basis.offsets[last] - top
    count = last - first
    at = padded(size)
    panel = gains.panels[slot][first:last, : at + padded(count + 1)]
    u = row(gains.u, slot, first, last)
    llf = 0.0
    determinant = 1.0  # of C⁻¹; one logarithm serves many rows
    for i in range(count):
        if not math.isnan(y[t, first + i]):
            llf -= 0.5 * LOG_2PI
        u[i] = panel[i, at + count]
        llf -= 0.5 * u[i] ** 2
        determinant *= panel[i, at + i]
        if not 1e-100 < determinant < 1e100:
            llf = llf + math.log(determinant)
            determinant = 1.0
    combine(state.z[top : top + size], 1.0, 1.0, u, panel)
    if size > BOTH_TRIANGLES:
        add_gram(-1.0, panel[:, :size], state.P[top : top + size, :size])
    else:
        subtract_gram(state.P[top : top + size], panel, at)
    return llf + math.log(determinant)


@inlined
def _grow(P: Floats, columns: Ints, growth: float) -> None:
    """P *= growth, where P is kept: in the upper triangle, and in both for a small block."""
    if growth != 1.0:
        for j in range(len(P)):
            start = columns[j] if columns[j] >= BOTH_TRIANGLES else 0
            entries = row(P, j, start, P.shape[1])
            rescale(entries, growth, entries)


@inlined
def report_filtered(state: CovarianceState, columns: Ints, x: Floats, t: int, paths: Paths) -> None:
    """Write period t's estimates and standard errors, as far as `paths` has columns for them."""
    if paths.params.shape[1]:
        find_means(state.basis, state.z, x[t], paths.params[t], paths.fitted[t])
    if paths.bse.shape[1]:
        find_deviations(state.basis, state.P, columns, paths.bse[t])


@routine()
def filter_periods(
    state: CovarianceState,
    columns: Ints,
    errors: ErrorCovariance,
    y: Floats,
    x: Floats,
    opening: bool,
    limit: float,
    paths: Paths,
    gains: Gains,
) -> int:
    """Take the state on until the monitor rejects a period, and return the number taken.

    `columns` has the column of each diagonal entry of P. A sample's opening period has no drift. An infinite
    `limit` turns the monitor off. A period is also rejected if its innovations' covariance has no factor.
    """
    basis = state.basis
    P = state.P
    for t in range(len(y)):
        slot = min(t, len(gains.u) - 1)
        sigma_slot = min(t, len(errors.sigma) - 1)
        sigma = errors.sigma[sigma_slot]
        precision = errors.precision[sigma_slot]
        share = 0.0 if opening and t == 0 else 1.0
        growth = basis.growth if share else 1.0
        design = gains.design[slot]
        find_design(basis, y[t], x[t], design)
        if limit < math.inf:
            period_limit = limit_for(state, columns, design, y[t], precision, limit)
            if not is_safe(state, columns, design, precision, growth, share, period_limit):
                return t
        _grow(P, columns, growth)
        add_drift(basis, share, P, columns)
        # No block is updated until all have a factor, so that a rejection has only the time step to undo.
        for b in range(len(basis.blocks) - 1):
            if not _predict(state, basis.blocks[b], basis.blocks[b + 1], sigma, y, t, gains, slot, paths):
                add_drift(basis, -share, P, columns)
                _grow(P, columns, 1.0 / growth)
                return t
        llf = 0.0
        for b in range(len(basis.blocks) - 1):
            llf += _update(state, basis.blocks[b], basis.blocks[b + 1], y, t, gains, slot)
        paths.llf_obs[t] = llf
        report_filtered(state, columns, x, t, paths)
    return len(y)
