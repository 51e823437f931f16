"""The smoothed means of all simulated samples at once: the gains are formed once, and act on a matrix.

The recursions run on the filter's error a = β - b, in a basis θ = R β in which each regression's rows
have unit length on average:

    forward     u = C⁻¹ (Z a + ε);    a -= Wᵀu;    a += η          W = C⁻¹ Z P,  C Cᵀ = Z P Zᵀ + Σ
    backward    r += Zᵀ C⁻ᵀ (u - W r);    b -= Q r

With no prior, P starts at I and a carries K more columns, the effect of the unknown start. Regressing u
on theirs makes the start exactly diffuse (de Jong, 1991). The user's own y rides along as one more
column: if its means are not the job's own, the recursions have lost digits, and say so.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.draws.simulation import Simulation, block_diagonal, observed, root
from tvpdist.methods.protocol import Model
from tvpdist.parallel.pools import SpillingPool

#: In standard errors, between the means of the user's y here and in the job.
_AGREEMENT = 1e-6
#: A variance below this share of the largest is rounding error.
_NULL = 1e-12


def working_bytes(model: Model, draws: int) -> int:
    count, size = len(model.panel.layout.equations), int(model.panel.layout.offsets[-1])
    squares = 3 if model.prior is not None else 7
    return 8 * (squares * size**2 + 4 * count**2 + 8 * size * draws + 3 * size * len(model.panel))


def flops(model: Model, draws: int) -> float:
    count, size = len(model.panel.layout.equations), int(model.panel.layout.offsets[-1])
    return float(len(model.panel)) * count * size * ((2 if model.prior else 6) * size + 6 * draws)


def smoothing_errors(simulation: Simulation, kept: Ints, means: Floats, spare: int, out: Floats) -> bool:
    """Fill `out` (kept, K, draws), and say if it can be trusted. Gains beyond `spare` bytes spill."""
    model, draws, pool = simulation.model, simulation.draws, SpillingPool(spare)
    offsets, prior, noise = model.panel.layout.offsets, model.prior, model.noise
    (y, x), size = observed(model), int(offsets[-1])
    sigma = np.asarray(noise.sigma)
    sigma = np.diag(sigma) if sigma.ndim == 1 else sigma
    R, inverse = _basis(x, offsets, sigma.diagonal())
    z, Z = x @ inverse, sparse.csr_array((np.ones(size), np.arange(size), offsets))
    shocks = root(noise.drift_blocks, noise.drift_full, offsets)
    back = shocks @ (R @ shocks).T  # Q Rᵀ, which turns r into a step of β
    drift = sparse.coo_array(R @ back)
    # Columns of a: the draws, the user's y, and with no prior the start's.
    a, P = np.zeros((size, draws + 1)), np.eye(size)
    if prior is None:
        a, moments = np.hstack([a, P]), np.zeros((size, draws + 1 + size))
    else:
        start = R @ root(prior.blocks, prior.full, offsets)
        a[:, draws], P = -R @ prior.mean, sparse.csr_array(start @ start.T).toarray()

    beta, place, gains = np.zeros((size, draws)), dict(zip(kept.tolist(), range(len(kept)), strict=True)), []
    for t, (step, errors) in enumerate(simulation):
        beta += step
        a[:, :draws] += R @ step
        if t in place:
            out[place[t]] = beta
        if t:
            P[drift.coords] += drift.data
        Z.data[:] = z[t]
        M, v = Z @ P, Z @ a
        whiten = _whitening(Z @ M.T + (sigma if noise.sigma_path is None else noise.sigma_path[t]), y[t])
        v[:, :draws] += errors
        v[:, draws] += np.nan_to_num(y[t])
        W, u = whiten @ M, whiten @ v
        P -= W.T @ W
        a -= W.T @ u
        if prior is None:
            moments += u[:, draws + 1 :].T @ u
        if t > kept[0]:
            gains.append(pool.put(0, (whiten, W, u)))

    shift = (
        None
        if prior is not None
        else linalg.pinvh(moments[:, draws + 1 :], rtol=_NULL) @ moments[:, : draws + 1]
    )
    b = -(inverse @ _given_start(a, shift))
    b[:, :draws] += beta
    r, own, transposed = np.zeros_like(b), np.empty((len(kept), size)), Z.T
    for t in range(len(y) - 1, kept[0] - 1, -1):
        if t in place:
            out[place[t]] -= b[:, :draws]
            own[place[t]] = b[:, draws]
        if gains:
            whiten, W, u = pool.gather([gains.pop()])[0]
            transposed.data[:] = z[t]
            r += transposed @ (whiten.T @ (_given_start(u, shift) - W @ r))
            b -= back @ r
    deviations = np.sqrt(np.einsum("tkd,tkd->k", out, out) / (len(kept) * draws))
    agree = np.abs(own - means) <= _AGREEMENT * deviations + 1e-12 * np.abs(means)
    return bool((agree | np.isnan(means)).all())


def _given_start(columns: Floats, shift: Floats | None) -> Floats:
    """The samples' columns, less what the estimated start explains."""
    return columns if shift is None else columns[:, : shift.shape[1]] - columns[:, shift.shape[1] :] @ shift


def _basis(x: Floats, offsets: Ints, variances: Floats) -> tuple[Any, Any]:
    """R and R⁻¹, from each regression's singular values. A direction that no row sees keeps its length."""
    blocks = np.zeros((2, offsets[-1], np.diff(offsets).max()))
    for low, high, variance in zip(offsets[:-1], offsets[1:], variances, strict=True):
        rows = x[:, low:high] / np.sqrt((variance or 1.0) * len(x))
        norms = np.linalg.norm(rows, axis=0)
        norms[norms == 0] = 1.0
        values, turns = np.linalg.svd(np.pad(rows / norms, ((0, high - low), (0, 0))), full_matrices=False)[
            1:
        ]
        values[values < 1e-10] = 1.0
        blocks[:, low:high, : high - low] = values[:, None] * turns * norms, (turns / norms).T / values
    return block_diagonal(blocks[0], offsets), block_diagonal(blocks[1], offsets)


def _whitening(covariance: Floats, y: Floats) -> Floats:
    """C⁻¹ for the values that were observed, with no row for a combination of them that is known exactly."""
    seen = np.flatnonzero(~np.isnan(y) & (covariance.diagonal() > 0))
    if not len(seen):
        return np.zeros((0, len(y)))
    units = np.sqrt(covariance[seen, seen])
    correlations = (covariance if len(seen) == len(y) else covariance[np.ix_(seen, seen)]) / np.outer(
        units, units
    )
    factor, order, rank, _ = linalg.lapack.dpstrf(correlations, _NULL, lower=True)
    order, whiten = order[:rank] - 1, np.zeros((rank, len(y)))
    whiten[:, seen[order]] = np.tril(linalg.lapack.dtrtri(factor[:rank, :rank], lower=True)[0]) / units[order]
    return whiten
