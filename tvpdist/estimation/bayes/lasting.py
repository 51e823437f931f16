"""Keeping what equations share for good out of sigma.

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

#: The shares by which the correlations may be shrunk, and the rise in mean square error that is borne.
_SHARES, _BORNE = (0.5, 0.75, 0.9, 0.97, 0.99, 0.999), 0.02
#: The sample's size, which bounds the cost.
_EQUATIONS, _COEFFICIENTS, _PERIODS = 32, 96, 500


def without_lasting(
    sigma: Floats | FactorCovariance, loadings: Floats, filters: OwnFilters, request: EstimationTask
) -> tuple[Floats | FactorCovariance, float]:
    """Sigma with its correlations shrunk if need be, and that share. They have these `loadings`."""
    count, widest = len(filters.level), int(filters.layout.widths.max())
    size = min(count, _EQUATIONS, max(_COEFFICIENTS // widest, 2))
    sample = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    common, deviations = loadings[sample] @ loadings[sample].T, np.sqrt(filters.level[sample])
    if isinstance(sigma, FactorCovariance):
        correlations = common + np.diag(1 - common.diagonal())
    else:
        correlations = sigma[np.ix_(sample, sample)] / np.outer(deviations, deviations)
    # A factor weighs as much against the sample's drift as it will against the whole panel's.
    correlations += (count / size - 1) * common
    some = request.select(sample)
    share = _best_share(filters.select(sample), some.panel, some.scale, correlations)
    if isinstance(sigma, FactorCovariance):
        specific = (1 - share) * sigma.specific + share * filters.level
        return FactorCovariance(np.sqrt(1 - share) * sigma.loadings, specific), share
    return (1 - share) * sigma + share * np.diag(filters.level), share


def _best_share(filters: OwnFilters, panel: Panel, scale: Floats | None, correlations: Floats) -> float:
    count, size = len(filters.level), int(panel.layout.offsets[-1])
    own = filters.follow(panel, scale, filters.first())
    deviations = own.scale * np.sqrt(filters.level / own.weights)
    deviations *= 1.0 if scale is None else scale
    (y, x), roots, drift = panel.read(), np.zeros((size, size)), np.zeros((size, size))
    for batch in filters.batches:
        block = batch.columns[:, :, None], batch.columns[:, None, :]
        roots[block], drift[block] = batch.root, batch.drift
    x, owned = np.nan_to_num(x), np.repeat(np.eye(count), panel.layout.widths, axis=1)
    y = (y - (x * filters.start.mean) @ owned.T) / deviations
    z = x @ roots / (deviations @ owned)
    # Each error is measured against the variance that its regression's own filter gives it.
    precision = np.nan_to_num(deviations**2 / (own.spread + deviations**2 * (1 - own.weights)))
    busy = np.cumsum(np.isfinite(y).sum(axis=1) > 1) <= _PERIODS

    def log_squares(share: float) -> float:
        errors = (1 - share) * correlations + share * np.eye(count)
        squares = (_innovations(y[busy], z[busy], owned, drift, errors) ** 2 * precision[busy]).sum(axis=0)
        return np.average(np.log(squares + 1e-300), weights=np.isfinite(y[busy]).sum(axis=0) + 1e-300)

    return 0.0 if log_squares(0.0) <= log_squares(1.0) + _BORNE else min(_SHARES, key=log_squares)


def _innovations(y: Floats, z: Floats, owned: Floats, drift: Floats, errors: Floats) -> Floats:
    """The one-step errors of a Kalman filter whose start is N(0, I); zero where y is missing."""
    mean, cov, found = np.zeros(len(drift)), np.eye(len(drift)), np.zeros(y.shape)
    for t, seen in enumerate(np.isfinite(y)):
        design = owned[seen] * z[t]
        innovation, pull = y[t, seen] - design @ mean, design @ cov
        gain = np.linalg.solve(pull @ design.T + errors[seen][:, seen], pull)
        mean += innovation @ gain
        cov += drift - pull.T @ gain
        cov = (cov + cov.T) / 2
        found[t, seen] = innovation
    return found
