"""The textbook Kalman filter in plain NumPy, using the block structure of the regressors.

It subtracts covariances in the user's own units, unmonitored, and so loses twice as many digits as the
condition number has; and it has no exact diffuse start.
"""

import numpy as np

from benchmarks.common import Simulated

LARGE_VARIANCE = 1e7  # the usual stand-in for no prior


def covariance_filter(system: Simulated) -> tuple[np.ndarray, np.ndarray]:
    """(params, bse), each (T, K). Nothing may be missing."""
    periods, equations, regressors = system.x.shape
    size = equations * regressors
    prior = system.prior or (np.zeros(size), LARGE_VARIANCE * np.eye(size))
    mean, cov = prior[0].copy(), prior[1].copy()
    params, variances = np.empty((periods, size)), np.empty((periods, size))
    diagonal, correction = cov.reshape(-1)[:: size + 1], np.empty_like(cov)
    for t, (y, x) in enumerate(zip(system.y, system.x, strict=True)):
        seen = (x[:, None] @ cov.reshape(equations, regressors, size))[:, 0]  # Z P
        spread = np.einsum("gik,ik->gi", seen.reshape(equations, equations, regressors), x) + system.sigma
        whitener = np.linalg.inv(np.linalg.cholesky(spread))
        gain = whitener @ seen
        mean += (whitener @ (y - np.einsum("ik,ik->i", x, mean.reshape(x.shape)))) @ gain
        cov -= np.matmul(gain.T, gain, out=correction)
        params[t], variances[t] = mean, diagonal
        diagonal += system.drift
    with np.errstate(invalid="ignore"):
        return params, np.sqrt(variances)
