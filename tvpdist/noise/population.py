"""What the regressions of one design say of a further one, of which nothing has been seen."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats

#: The spread of fewer regressions than this says too little.
FEWEST = 5
#: A series whose standard errors are so many times the usual ones has left, or has hardly begun.
_STALE = 3.0
#: The share of the largest covariances that a typical one leaves out.
_TRIMMED = 0.1
#: The most of a newcomer's variance that drift before it joined may account for.
_MOST_DRIFT = 0.95
#: The least that forgetting may leave of a variance, so that its root can be squared.
_LEAST_FADING = 1e-200


class Population(NamedTuple):
    """The normal distribution of a new regression's coefficients."""

    mean: Floats
    covariance: Floats


def population_of(params: Floats, bse: Floats) -> Population | None:
    """From estimates and standard errors (regressions, k). None if too few regressions are known.

    The coefficients vary as their estimates do, and about those by the standard errors. The factor
    (n + 1) / (n - 3) is that of a prediction from n values of unknown mean and variance.
    """
    known = np.isfinite(params + bse).all(axis=1)
    if known.sum() >= FEWEST:
        known &= (bse <= _STALE * np.median(bse[known], axis=0)).all(axis=1)
    count = int(known.sum())
    if count < FEWEST:
        return None
    spread = np.atleast_2d(np.cov(params[known], rowvar=False)) * (count - 1) / count
    spread *= (count + 1) / (count - 3)
    return Population(params[known].mean(axis=0), spread + np.diag(np.mean(bse[known] ** 2, axis=0)))


def values_worth(variances: Floats) -> float:
    """How many of its own values the typical variance is worth to a further series, from 1 to 8.

    Variances that are inverse χ² with ν degrees of freedom have logarithms whose variance is
    ψ'(ν / 2) ≈ 2 / ν + 2 / ν².
    """
    positive = variances[variances > 0]
    if len(positive) < FEWEST:
        return 1.0
    spread = max(float(np.log(positive).var(ddof=1)), 1e-6)
    return float(np.clip((1 + np.sqrt(1 + 2 * spread)) / spread, 1.0, 8.0))


def typical(covariances: Floats) -> Floats:
    """The mean of (regressions, k, k) covariances, without the largest."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    sizes = (variances / np.maximum(variances.mean(axis=0), np.finfo(float).tiny)).sum(axis=1)
    kept = np.argsort(sizes, kind="stable")[: len(sizes) - int(_TRIMMED * len(sizes))]
    return covariances[kept].mean(axis=0)


def leading_to(covariance: Floats, drift: Floats, forgetting: float, periods: int) -> tuple[Floats, Floats]:
    """A start P and a drift Q with which a random walk has this `covariance` after so many periods.

    P + periods · Q = covariance. Q is `drift`, except in directions where that alone would exceed the
    covariance: there the regressions have kept closer together than such steps would have let them.
    """
    if forgetting < 1:
        return covariance * max(forgetting**periods, _LEAST_FADING), drift
    deviations = np.sqrt(covariance.diagonal())
    units = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    root = units[:, None] * vectors * np.sqrt(values.clip(1e-12))
    shares, directions = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, periods * drift).T))
    root = root @ directions
    shares = shares.clip(min=0.0)
    if shares.max() > _MOST_DRIFT:
        shares = shares.clip(max=_MOST_DRIFT)
        drifting = drift.diagonal() > 0
        drift = (root * shares / periods) @ root.T * np.outer(drifting, drifting)
    start = (root * (1 - shares)) @ root.T
    return (start + start.T) / 2, (drift + drift.T) / 2
