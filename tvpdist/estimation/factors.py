"""Correlations of the errors as a few common factors, by EM over the values seen. All is linear in G."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from tvpdist.arrays import Floats

_MOST_FACTORS = 12
#: EM ends after so many iterations, or once the deviance falls by less than this for each value.
_ITERATIONS = 200
_GAIN_PER_VALUE = 1e-6
# Each equation gets this many made-up periods without common movement. They keep the loadings of short
# series small and every specific variance above zero.
_PRIOR_PERIODS = 2.0


class Factors(NamedTuple):
    loadings: Floats
    specific: Floats
    deviance: float


def factor_correlations(errors: Floats, count: int | None) -> Factors:
    """Loadings and specific variances that sum to 1, from errors (T, G), which are overwritten.

    Without a `count`, factors are added for as long as each lowers the BIC; there is at least one.
    """
    present = _normalise(errors)
    observed = present.sum(axis=0)
    most = count or _most_factors(errors)
    scores = _principal_scores(errors, most)
    best = _fit(errors, present, scores[:, : count or 1])
    if count is None:
        for r in range(2, most + 1):
            larger = _fit(errors, present, scores[:, :r])
            if best.deviance - larger.deviance <= np.log(observed.clip(1)).sum():
                break
            best = larger
    total = best.specific + (best.loadings**2).sum(axis=1)
    # Any rotation fits as well. Principal axes with positive sums make the answer unique.
    loadings = best.loadings / np.sqrt(total)[:, None]
    loadings = loadings @ np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    return Factors(loadings * np.where(loadings.sum(axis=0) < 0, -1, 1), best.specific / total, best.deviance)


def held_out_factors(errors: Floats, training: slice, held: slice) -> int:
    """The number of factors, at least one, up to which each raises the density of the `held` periods."""
    errors = errors.copy()
    present = _normalise(errors)
    most = _most_factors(errors[training])
    scores = _principal_scores(errors[training], most)
    lowest = np.inf
    for r in range(1, most + 1):
        loadings, specific, _ = _fit(errors[training], present[training], scores[:, :r])
        deviance = _expectation(errors[held], present[held], loadings, specific)[2]
        if deviance >= lowest:
            return r - 1
        lowest = deviance
    return most


def _normalise(errors: Floats) -> Floats:
    """Give each column a mean square of 1 and zeros for its gaps; return 1 where a value is present."""
    present = np.isfinite(errors).astype(float)
    np.nan_to_num(errors, copy=False)
    squares = np.einsum("ti,ti->i", errors, errors)
    errors *= np.sqrt(np.divide(present.sum(axis=0), squares, out=np.zeros_like(squares), where=squares > 0))
    return present


def _most_factors(errors: Floats) -> int:
    return max(min(_MOST_FACTORS, len(errors) // 3, errors.shape[1] // 2), 1)


def _principal_scores(errors: Floats, count: int) -> Floats:
    """The leading principal components, (T, count), each of mean square 1."""
    periods = len(errors)
    if periods <= max(500, 2 * count) or not errors.any():
        vectors = np.linalg.eigh(errors @ errors.T)[1]
    else:
        gram = LinearOperator((periods, periods), lambda v: errors @ (errors.T @ v), dtype=float)
        vectors = eigsh(gram, count, v0=np.random.default_rng(0).normal(size=periods), tol=1e-8)[1]
    return vectors[:, : -count - 1 : -1] * np.sqrt(periods)


def _fit(errors: Floats, present: Floats, scores: Floats) -> Factors:
    """EM from these first `scores` of the factors, (T, r)."""
    periods, r = scores.shape
    observed = present.sum(axis=0)
    squares = np.einsum("ti,ti->i", errors, errors)
    moments = scores[:, :, None] * scores[:, None, :]
    previous = np.inf
    for _ in range(_ITERATIONS):
        # Regress each equation on the factors, over the periods in which it is seen.
        gram = (present.T @ moments.reshape(periods, -1)).reshape(-1, r, r) + _PRIOR_PERIODS * np.eye(r)
        cross = errors.T @ scores
        loadings = np.linalg.solve(gram, cross[:, :, None])[:, :, 0]
        specific = (squares - (loadings * cross).sum(axis=1) + _PRIOR_PERIODS) / (observed + _PRIOR_PERIODS)

        scores, covariance, deviance = _expectation(
            errors, present, np.asarray(loadings, float), specific, (observed, squares)
        )
        if abs(previous - deviance) <= _GAIN_PER_VALUE * observed.sum():
            break
        previous = deviance
        moments = covariance + scores[:, :, None] * scores[:, None, :]
        # Restoring the factors' unit covariance at once saves EM hundreds of small steps.
        whiten = np.linalg.inv(np.linalg.cholesky(moments.mean(axis=0)))
        scores = scores @ whiten.T
        moments = whiten @ moments @ whiten.T
    return Factors(np.asarray(loadings, float), specific, float(deviance))


def _expectation(
    errors: Floats,
    present: Floats,
    loadings: Floats,
    specific: Floats,
    sums: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, Floats, float]:
    """The E step: each period's factors given the values seen in it, their covariances, and the deviance.

    `sums` are each equation's number of values and sum of squares, if they are at hand.
    """
    if sums is None:
        sums = (present.sum(axis=0), np.einsum("ti,ti->i", errors, errors))
    observed, squares = sums
    weighted = loadings / specific[:, None]
    r = loadings.shape[1]
    products = (weighted[:, :, None] * loadings[:, None, :]).reshape(-1, r * r)
    precision = (present @ products).reshape(len(errors), r, r) + np.eye(r)
    covariance = np.linalg.inv(precision)
    projections = errors @ weighted
    scores = np.einsum("tij,tj->ti", covariance, projections)
    deviance = (observed * np.log(specific) + squares / specific).sum() - (scores * projections).sum()
    return scores, np.asarray(covariance, float), deviance + np.linalg.slogdet(precision)[1].sum()
