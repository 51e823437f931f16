"""Dense GLS on the stacked model: the definition that every algorithm is held to.

It shares no code with tvpdist. `x` is a list of (T, k_i) arrays; `drift` is a list of blocks, one
(K, K) matrix, or one for each of the T - 1 steps. `sigma` is one (G, G) matrix, or one for each period.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg


class Fit(NamedTuple):
    params: np.ndarray
    bse: np.ndarray
    cov: np.ndarray
    llf: float


def stacked(y, x, sigma, drift, at, periods, prior=None):
    """y = X beta_at + e and Cov(e). A prior is K more observations, of beta in the first of `periods`."""
    drift = linalg.block_diag(*drift) if isinstance(drift, list) else np.asarray(drift)
    design = np.stack([linalg.block_diag(*[block[t] for block in x]) for t in periods])
    when, who = np.repeat(periods, y.shape[1]), np.tile(np.arange(y.shape[1]), len(periods))
    values, design = y[periods].ravel(), design.reshape(len(when), -1)
    seen = np.isfinite(values) & np.isfinite(design).all(axis=1)
    values, design, when, who = values[seen], design[seen], when[seen], who[seen]
    sigma, size = np.broadcast_to(sigma, (len(y), y.shape[1], y.shape[1])), design.shape[1]
    omega = sigma[when[:, None], who[:, None], who] * (when[:, None] == when)
    if prior is not None:
        values, design = np.r_[values, prior[0]], np.r_[design, np.eye(size)]
        when, omega = np.r_[when, np.full(size, periods[0])], linalg.block_diag(omega, prior[1])
    if drift.ndim == 3:
        for t, step in enumerate(drift):
            crossing = design * (when > t if t >= at else when <= t)[:, None]
            omega = omega + crossing @ step @ crossing.T
        return values, design, omega
    lag = when - at
    steps = np.minimum(abs(lag)[:, None], abs(lag)) * (lag[:, None] * lag > 0)
    return values, design, omega + steps * (design @ drift @ design.T)


def gls(y, x, sigma, drift, at, periods=None, prior=None):
    """The estimate of beta at position `at` from `periods` (all by default); NaN where not identified."""
    periods = np.arange(len(y)) if periods is None else np.asarray(periods)
    values, design, omega = stacked(y, x, sigma, drift, at, periods, prior)
    size = design.shape[1]
    basis = list(range(size)) if len(values) and np.linalg.matrix_rank(design, rtol=1e-11) == size else []
    for column in range(len(basis), size):
        if len(values) and np.linalg.matrix_rank(design[:, [*basis, column]], rtol=1e-11) > len(basis):
            basis.append(column)
    params, cov = np.zeros(size), np.zeros((size, size))
    known = np.zeros(size, dtype=bool)
    root = np.linalg.cholesky(omega)
    white = np.linalg.solve(root, values)
    log_det = np.log(np.diag(root)).sum()
    if basis:
        known = (abs(linalg.null_space(design, rcond=1e-11)) < 1e-9).all(axis=1)
        q, r = np.linalg.qr(np.linalg.solve(root, design[:, basis]))
        inverse = np.linalg.inv(r)
        params[basis] = inverse @ (q.T @ white)
        cov[np.ix_(basis, basis)] = inverse @ inverse.T
        white = white - q @ (q.T @ white)
        log_det += np.log(abs(np.diag(r))).sum()
    observed = len(values) - (0 if prior is None else size)
    llf = -0.5 * (observed * np.log(2 * np.pi) + white @ white) - log_det
    params[~known] = np.nan
    cov[~known] = cov[:, ~known] = np.nan
    return Fit(params, np.sqrt(np.diag(cov)), cov, llf)


def path(y, x, sigma, drift, job, prior=None):
    """(params, bse), each (T, K). `job` is "filter", "smooth" or the length of a window."""
    count = len(y)

    def span(t):
        if job == "smooth":
            return range(count)
        return range(0 if job == "filter" else max(0, t - job + 1), t + 1)

    fits = [gls(y, x, sigma, drift, t, span(t), prior) for t in range(count)]
    return np.array([fit.params for fit in fits]), np.array([fit.bse for fit in fits])


def discounted(y, x, sigma, forgetting, at, last=None, prior=None):
    """The filter with forgetting: constant coefficients, and a period's weight is forgetting ** its age.

    Uses the periods up to `last`, by default `at`.
    """
    growth = forgetting ** (np.arange(len(y)) - at)
    size = sum(block.shape[1] for block in x)
    prior = prior and (prior[0], prior[1] * growth[0])
    periods = range((at if last is None else last) + 1)
    return gls(y, x, sigma * growth[:, None, None], np.zeros((size, size)), at, periods, prior)


def forgetting_drift(y, x, sigma, forgetting, prior=None):
    """The steps of the random walk that forgetting amounts to: (1 / forgetting - 1) times P[t|t]."""
    fits = [discounted(y, x, sigma, forgetting, t, prior=prior) for t in range(len(y) - 1)]
    return (1 / forgetting - 1) * np.array([fit.cov for fit in fits])
