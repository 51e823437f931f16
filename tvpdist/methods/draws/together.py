"""The smoothed means of all simulated samples at once: the covariance form's gains act on a matrix.

The filter's recursion runs on its error b - β, which needs only the simulated steps and errors, in a basis
θ = R β in which each regression's rows have unit length on average.

With no prior, P starts at I, and K more samples carry the effect of the unknown start. Regressing the
innovations on theirs makes the start exactly diffuse (de Jong, 1991). The form's monitor is off. In its
place the user's own y is one more sample: if its means are not the job's own, digits were lost.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.covariance.basis import plain_basis
from tvpdist.methods.dense.covariance.filter import filter_periods
from tvpdist.methods.dense.covariance.means import filter_means, step_back
from tvpdist.methods.dense.covariance.state import (
    Basis,
    CovarianceState,
    ErrorCovariance,
    Gains,
    gains_for,
    whole_vectors,
)
from tvpdist.methods.dense.records import paths_for
from tvpdist.methods.draws.simulation import Simulation, block_diagonal, observed, root
from tvpdist.methods.protocol import Model
from tvpdist.noise import Covariances
from tvpdist.noise.factors import dense_sigma, error_variances
from tvpdist.parallel.pools import SpillingPool

#: In standard errors, between the means of the user's y here and in the job.
_AGREEMENT = 1e-6
#: Information below this share of the largest is rounding error.
_NULL = 1e-12


def working_bytes(model: Model, draws: int) -> int:
    count, size = len(model.panel.layout.equations), int(model.panel.layout.offsets[-1])
    squares = 1 + 6 * (model.prior is None) + 3 * (model.noise.drift_full is not None)
    return 8 * (squares * size**2 + 4 * count**2 + 8 * size * draws + 3 * size * len(model.panel))


def flops(model: Model, draws: int) -> float:
    count, size = len(model.panel.layout.equations), int(model.panel.layout.offsets[-1])
    return float(len(model.panel)) * count * size * ((1 if model.prior else 6) * size + 6 * draws)


def smoothing_errors(simulation: Simulation, kept: Ints, means: Floats, spare: int, out: Floats) -> bool:
    """Fill `out` (kept, K, draws), and say if it can be trusted. Gains beyond `spare` bytes spill."""
    model, draws, pool = simulation.model, simulation.draws, SpillingPool(spare)
    offsets, prior, noise = model.panel.layout.offsets, model.prior, model.noise
    (y, x), size = observed(model), int(offsets[-1])
    R, inverse = _coordinates(x, offsets, error_variances(noise.sigma))
    basis, P = _basis(R, noise, offsets), np.zeros((size, whole_vectors(size)))
    # The rows of `errors` are the draws', the user's, and with no prior the start's.
    errors, moments = np.zeros((draws + 1, size)), None
    if prior is None:
        np.fill_diagonal(P, 1.0)
        errors, moments = np.vstack([errors, np.eye(size)]), np.zeros((size, draws + 1 + size))
    else:
        start = R @ root(prior.blocks, prior.full, offsets)
        covariance = sparse.coo_array(start @ start.T)
        errors[draws], P[covariance.coords] = R @ prior.mean, covariance.data

    beta, place = np.zeros((size, draws)), dict(zip(kept.tolist(), range(len(kept)), strict=True))
    stack, scratch = [], np.empty((2 * len(errors), y.shape[1]))
    periods = zip(simulation, _gains(basis, P, noise, y, x @ inverse), strict=True)
    for t, ((step, disturbances), gains) in enumerate(periods):
        if gains is None:
            return False
        beta += step
        errors[:draws] -= (R @ step).T
        if t in place:
            out[place[t]] = beta
        u = np.zeros((len(errors), y.shape[1]))
        u[:draws], u[draws] = disturbances.T, y[t]
        u[:, np.isnan(y[t])] = 0.0
        filter_means(basis, gains, errors, u[None], scratch[: len(u)])
        if moments is not None:
            moments += u[draws + 1 :] @ u.T
        if t > kept[0]:
            stack.append(pool.put(0, (*gains, u)))

    shift = None
    if moments is not None:
        shift = moments[:, : draws + 1].T @ linalg.pinvh(moments[:, draws + 1 :], rtol=_NULL)
    smoothed = _given_start(errors, shift)
    smoothed[:draws] += (R @ beta).T
    scores, own = np.zeros_like(smoothed), np.empty((len(kept), size))
    for t in range(len(y) - 1, kept[0] - 1, -1):
        if t in place:
            estimates = inverse @ smoothed.T
            out[place[t]] -= estimates[:, :draws]
            own[place[t]] = estimates[:, draws]
        if stack:
            *parts, u = pool.gather([stack.pop()])[0]
            step_back(
                basis, Gains(*parts), 0, _given_start(u, shift), scores, smoothed, scratch[: 2 * draws + 2]
            )
    deviations = np.sqrt(np.einsum("tkd,tkd->k", out, out) / (len(kept) * draws))
    agree = np.abs(own - means) <= _AGREEMENT * deviations + 1e-12 * np.abs(means)
    return bool((agree | np.isnan(means)).all())


def _gains(basis: Basis, P: Floats, noise: Covariances, y: Floats, z: Floats) -> Iterator[Gains | None]:
    """Each period's, or None where the innovations' covariance is singular."""
    count, size, y, z = y.shape[1], len(P), np.ascontiguousarray(y), np.ascontiguousarray(z)
    state, columns = (
        CovarianceState(basis, np.zeros(size), P, np.zeros(size), np.zeros(size)),
        np.arange(size),
    )
    paths, sigmas = paths_for(1, count, size, False, False, True), noise.sigma_path
    sigmas = np.array(dense_sigma(noise.sigma)[None]) if sigmas is None else sigmas
    for t in range(len(y)):
        gains, now = gains_for(1, count, size, count, size), slice(t, t + 1)
        sigma = ErrorCovariance(sigmas[now] if len(sigmas) > 1 else sigmas, np.zeros((1, count)))
        filter_periods(state, columns, sigma, 1.0, y[now], z[now], t == 0, np.inf, paths, gains)
        yield gains if np.isfinite(paths.llf_obs[0]) else None


def _given_start(rows: Floats, shift: Floats | None) -> Floats:
    """The samples' rows, less what the estimated start explains."""
    return rows if shift is None else rows[: len(shift)] - shift @ rows[len(shift) :]


def _basis(R: Any, noise: Covariances, offsets: Ints) -> Basis:
    """The kernels are given θ's regressors, so their own R is I, and Q is θ's drift."""
    basis, shocks = plain_basis(offsets), R @ root(noise.drift_blocks, noise.drift_full, offsets)
    if noise.drift_full is not None:
        return basis._replace(groups=offsets[[0, -1]], Q=shocks @ shocks.T)
    drift = sparse.coo_array(shocks @ shocks.T)
    basis.Q[drift.row, drift.col - np.repeat(offsets[:-1], np.diff(offsets))[drift.row]] = drift.data
    return basis


def _coordinates(x: Floats, offsets: Ints, variances: Floats) -> tuple[Any, Any]:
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
