"""The smoothed means of all simulated samples at once: the covariance form's gains act on a matrix.

The filter's recursion runs on its error b - β, which needs only the simulated steps and errors, in a basis
θ = R β in which each regression's rows have unit length on average.

With no prior, P starts at I, and K more samples carry the effect of the unknown start, as
`covariance.augmented` describes. In place of the form's monitor, the user's own y is one more sample: if its
means are not the job's own, digits were lost.
"""

from typing import Any

import numpy as np
from scipy import sparse

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.covariance.augmented import AugmentedFilter, given_start, start_estimates
from tvpdist.methods.dense.covariance.basis import plain_basis
from tvpdist.methods.dense.covariance.means import step_back
from tvpdist.methods.dense.covariance.state import Basis, Gains, gains_for
from tvpdist.methods.dense.records import paths_for
from tvpdist.methods.draws.simulation import Simulation, observed
from tvpdist.methods.protocol import Model
from tvpdist.noise import StateEquation
from tvpdist.noise.factors import dense_sigma, error_variances
from tvpdist.noise.state_equation import block_diagonal, diagonal_blocks
from tvpdist.parallel.pools import SpillingPool

#: In standard errors, between the means of the user's y here and in the job.
_AGREEMENT = 1e-6


def working_bytes(model: Model, draws: int) -> int:
    count, size = len(model.panel.layout.equations), int(model.panel.layout.offsets[-1])
    squares = 1 + 6 * (model.prior is None) + 3 * model.state_equation.coupled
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
    basis = _basis(R, model.state_equation)
    # The rows of `errors` are the draws', the user's, and with no prior the start's.
    errors, moments = np.zeros((draws + 1, size)), None
    if prior is None:
        errors, moments = np.vstack([errors, np.eye(size)]), np.zeros((size, draws + 1 + size))
    augmented = AugmentedFilter(basis, errors)
    if prior is None:
        np.fill_diagonal(augmented.P, 1.0)
    else:
        start = R @ prior.root(offsets)
        covariance = sparse.coo_array(start @ start.T)
        augmented.P[covariance.coords] = covariance.data
        errors[draws] = R @ prior.mean

    count = y.shape[1]
    design = np.ascontiguousarray(x @ inverse)
    paths = paths_for(1, count, size, False, False, True)
    sigmas = np.array(dense_sigma(noise.sigma)[None]) if noise.sigma_path is None else noise.sigma_path
    beta, place = np.zeros((size, draws)), dict(zip(kept.tolist(), range(len(kept)), strict=True))
    stack, scratch = [], np.empty((2 * len(errors), y.shape[1]))
    for t, (step, disturbances) in enumerate(simulation):
        beta += step
        errors[:draws] -= (R @ step).T
        if t in place:
            out[place[t]] = beta
        u = np.zeros((len(errors), y.shape[1]))
        u[:draws], u[draws] = disturbances.T, y[t]
        u[:, np.isnan(y[t])] = 0.0
        now = slice(t, t + 1)
        gains = gains_for(1, count, size, count, size)
        if not augmented.run(
            y[now], design[now], sigmas[now] if len(sigmas) > 1 else sigmas, u[None], gains, paths
        ):
            return False
        if moments is not None:
            moments += u[draws + 1 :] @ u.T
        if t > kept[0]:
            stack.append(pool.put(0, (*gains, u)))

    shift = None if moments is None else start_estimates(moments)
    smoothed = given_start(errors, shift)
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
                basis, Gains(*parts), 0, given_start(u, shift), scores, smoothed, scratch[: 2 * draws + 2]
            )
    deviations = np.sqrt(np.einsum("tkd,tkd->k", out, out) / (len(kept) * draws))
    agree = np.abs(own - means) <= _AGREEMENT * deviations + 1e-12 * np.abs(means)
    return bool((agree | np.isnan(means)).all())


def _basis(R: Any, equation: StateEquation) -> Basis:
    """The kernels are given θ's regressors, so their own R is I, and Q is θ's drift."""
    basis = plain_basis(equation.offsets)
    shocks = R @ equation.shocks()
    if equation.coupled:
        columns = shocks.toarray() if sparse.issparse(shocks) else shocks
        return basis._replace(groups=equation.offsets[[0, -1]], Q=columns @ columns.T)
    return basis._replace(Q=diagonal_blocks(shocks @ shocks.T, equation.offsets))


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
