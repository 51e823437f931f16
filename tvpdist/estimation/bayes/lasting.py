"""Keeping common shocks that last out of sigma, where the model has no common drift to hold them.

One-step errors are correlated through the errors and through the drift, but the model has room only for the
first. A job takes a common shock for error, which passes. If it lasts, as a world recession does in the
level of every country's output, the job's coefficients lag far behind. So a joint filter is tried on a
sample of equations. If the correlations clearly spoil its forecasts, they are shrunk to what serves best.
"""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.own_filters import OwnFilters
from tvpdist.estimation.partitions import EstimationTask
from tvpdist.noise import FactorCovariance
from tvpdist.panel.panel import Panel

#: The shares by which the correlations may be shrunk, and the rise in mean square error that is tolerated.
_SHARES = (0.5, 0.75, 0.9, 0.97, 0.99, 0.999)
_TOLERATED = 0.02
#: The sample's size, which bounds the cost.
_EQUATIONS = 32
_COEFFICIENTS = 96
_PERIODS = 500


def without_lasting(
    sigma: Floats | FactorCovariance, loadings: Floats, filters: OwnFilters, task: EstimationTask
) -> tuple[Floats | FactorCovariance, float]:
    """Sigma with its correlations shrunk if need be, and that share. They have these `loadings`."""
    count = len(filters.error_variance)
    widest = int(filters.layout.widths.max())
    size = min(count, _EQUATIONS, max(_COEFFICIENTS // widest, 2))
    sample = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    common = loadings[sample] @ loadings[sample].T
    deviations = np.sqrt(filters.error_variance[sample])
    if isinstance(sigma, FactorCovariance):
        correlations = common + np.diag(1 - common.diagonal())
    else:
        correlations = sigma[np.ix_(sample, sample)] / np.outer(deviations, deviations)
    # A factor weighs as much against the sample's drift as it will against the whole panel's.
    correlations += (count / size - 1) * common
    sampled = task.select(sample)
    share = _best_share(filters.select(sample), sampled.panel, sampled.scale, correlations)
    if isinstance(sigma, FactorCovariance):
        specific = (1 - share) * sigma.specific + share * filters.error_variance
        return FactorCovariance(np.sqrt(1 - share) * sigma.loadings, specific), share
    return (1 - share) * sigma + share * np.diag(filters.error_variance), share


def _best_share(filters: OwnFilters, panel: Panel, scale: Floats | None, correlations: Floats) -> float:
    """The shrinkage at which the joint filter forecasts best; 0 if next to nothing would be gained."""
    count = len(filters.error_variance)
    size = int(panel.layout.offsets[-1])
    own = filters.follow(panel, scale, filters.first())
    deviations = own.scale * np.sqrt(filters.error_variance / own.weights)
    if scale is not None:
        deviations *= scale
    y, x = panel.read()
    roots = np.zeros((size, size))
    drift = np.zeros((size, size))
    for batch in filters.batches:
        block = batch.columns[:, :, None], batch.columns[:, None, :]
        roots[block] = batch.root
        drift[block] = batch.drift
    x = np.nan_to_num(x)
    membership = np.repeat(np.eye(count), panel.layout.widths, axis=1)
    y = (y - (x * filters.start.mean) @ membership.T) / deviations
    z = x @ roots / (deviations @ membership)
    # Each error is measured against the variance that its regression's own filter gives it.
    precision = np.nan_to_num(deviations**2 / (own.innovation_variance + deviations**2 * (1 - own.weights)))
    scored = np.cumsum(np.isfinite(y).sum(axis=1) > 1) <= _PERIODS

    def log_squares(share: float) -> float:
        errors = (1 - share) * correlations + share * np.eye(count)
        innovations = _innovations(y[scored], z[scored], membership, drift, errors)
        squares = (innovations**2 * precision[scored]).sum(axis=0)
        return np.average(np.log(squares + 1e-300), weights=np.isfinite(y[scored]).sum(axis=0) + 1e-300)

    if log_squares(0.0) <= log_squares(1.0) + _TOLERATED:
        return 0.0
    return min(_SHARES, key=log_squares)


def _innovations(y: Floats, z: Floats, membership: Floats, drift: Floats, errors: Floats) -> Floats:
    """The one-step errors of a Kalman filter whose start is N(0, I); zero where y is missing."""
    mean = np.zeros(len(drift))
    cov = np.eye(len(drift))
    found = np.zeros(y.shape)
    for t, seen in enumerate(np.isfinite(y)):
        design = membership[seen] * z[t]
        innovation = y[t, seen] - design @ mean
        cross = design @ cov
        gain = np.linalg.solve(cross @ design.T + errors[seen][:, seen], cross)
        mean += innovation @ gain
        cov += drift - cross.T @ gain
        cov = (cov + cov.T) / 2
        found[t, seen] = innovation
    return found
