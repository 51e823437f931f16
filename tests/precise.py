"""The textbook Kalman filter and smoother in 400-digit decimals: the referee where doubles lose digits.

It shares no code with tvpdist. Without a prior, the start has a variance so vast that it is as good as
diffuse for regressors down to 1e-30.
"""

from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

DIGITS = 400
VAST = Decimal(10) ** 130
#: A variance above this is what is left of the start's, so the coefficient is not identified.
UNKNOWN = 1e65

_exactly = np.vectorize(Decimal, otypes=[object])


class Path(NamedTuple):
    params: np.ndarray  # (T, K)
    bse: np.ndarray  # (T, K)
    cov: np.ndarray  # (T, K, K)


def _inverse(matrix):
    """By Gauss-Jordan elimination, for a positive definite matrix."""
    size = len(matrix)
    both = np.c_[matrix, _exactly(np.eye(size))]
    for j in range(size):
        pivot_row = both[j] / both[j, j]
        both = both - np.outer(both[:, j], pivot_row)
        both[j] = pivot_row
    return both[:, size:]


def _path(means, covariances):
    params = np.array(means, float)
    cov = np.array(covariances, float)
    variances = cov.diagonal(axis1=1, axis2=2)
    unknown = variances > UNKNOWN
    return Path(np.where(unknown, np.nan, params), np.where(unknown, np.nan, np.sqrt(variances)), cov)


def filtered_and_smoothed(y, x, sigma, drift, prior=None, forgetting=1.0, transition=None):
    """`x` is a list of (T, k_i) arrays. `sigma`, `drift` and the prior's covariance are full matrices.

    So is the `transition`. A third item of the prior has a column for each direction that is diffuse.
    """
    with localcontext(prec=DIGITS):
        sigma = _exactly(sigma)
        drift = _exactly(drift)
        if prior is None:
            mean = _exactly(np.zeros(len(drift)))
            P = VAST * _exactly(np.eye(len(drift)))
        else:
            mean = _exactly(prior[0])
            P = _exactly(prior[1])
            for directions in map(_exactly, prior[2:]):
                P = P + VAST * directions @ directions.T
        F = None if transition is None else _exactly(transition)
        means = []
        covariances = []
        updates = []
        for t, values in enumerate(y):
            if t and F is not None:
                mean = F @ mean
                P = F @ P @ F.T
            if t:
                P = P / Decimal(forgetting) + drift
            seen = np.isfinite(values)
            update = None
            if seen.any():
                Z = _exactly(block_diag(*[block[t] for block in x])[seen])
                innovation = _exactly(values[seen]) - Z @ mean
                ZP = Z @ P
                precision = _inverse(ZP @ Z.T + sigma[np.ix_(seen, seen)])
                gain = ZP.T @ precision
                mean = mean + gain @ innovation
                P = P - gain @ ZP
                P = (P + P.T) / 2
                update = Z, innovation, precision, gain
            means.append(mean)
            covariances.append(P)
            updates.append(update)
        return _path(means, covariances), _smoothed(means, covariances, updates, F)


def _smoothed(means, covariances, updates, F):
    """From the later data's score r and its variance N (de Jong, 1989)."""
    r = 0 * means[0]
    N = 0 * covariances[0]
    smoothed_means = []
    smoothed_covariances = []
    for mean, P, update in reversed(list(zip(means, covariances, updates, strict=True))):
        smoothed_means.append(mean + P @ r)
        smoothed_covariances.append(P - P @ N @ P)
        if update is not None:
            Z, innovation, precision, gain = update
            r = r + Z.T @ (precision @ innovation - gain.T @ r)
            N = N - N @ gain @ Z
            N = N + Z.T @ (precision @ Z - gain.T @ N)
        if F is not None:
            r = F.T @ r
            N = F.T @ N @ F
    return _path(smoothed_means[::-1], smoothed_covariances[::-1])
