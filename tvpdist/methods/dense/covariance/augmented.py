"""de Jong's augmented filter (1991): the covariance form for a start that is unknown in some directions.

The gains do not depend on the data, so several sets of data can share them. A set that is all zeros and
starts from a unit vector shows how an unknown part of the start enters the innovations. Regressing the other
sets' innovations on those makes that part exactly diffuse, whatever variance P gave it.

That regression has two forms. The likelihood needs its determinant, so `fit_start` takes a Cholesky factor,
and fails unless every unknown is identified. Draws must go on where one is not, so `start_estimates` takes a
pseudo-inverse.

The monitor is off. Callers choose coordinates in which the regressors are well conditioned.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from tvpdist.arrays import Floats
from tvpdist.methods.dense.covariance.filter import filter_periods
from tvpdist.methods.dense.covariance.means import filter_means
from tvpdist.methods.dense.covariance.state import (
    Basis,
    CovarianceState,
    ErrorCovariance,
    Gains,
    whole_vectors,
)
from tvpdist.methods.dense.records import Paths

#: Information below this share of the largest is rounding error.
_NULL = 1e-12


class AugmentedFilter:
    """For equations that form one block. `means` (d, K) has each set's start, and is taken on in place."""

    def __init__(self, basis: Basis, means: Floats) -> None:
        size = means.shape[1]
        self.means = means
        self.opening = True
        unused = np.zeros(size)
        self._state = CovarianceState(
            basis, np.zeros(size), np.zeros((size, whole_vectors(size))), unused, unused
        )
        #: (K, K), for the caller to fill with the start's covariance.
        self.P = self._state.P[:, :size]

    def run(self, y: Floats, x: Floats, sigmas: Floats, data: Floats, gains: Gains, paths: Paths) -> bool:
        """Take in some periods, and replace the sets' `data` (T, d, G) by their standardised innovations.

        `y` is NaN, and `data` zero, where a value is missing. `sigmas` has one Σ, or one for each period.
        Returns False if the innovations' covariance is singular.
        """
        errors = ErrorCovariance(np.ascontiguousarray(sigmas), np.zeros(sigmas.shape[:2]))
        columns = np.arange(len(self.P))
        taken = filter_periods(self._state, columns, errors, y, x, self.opening, np.inf, paths, gains)
        self.opening = False
        if taken < len(y) or not np.isfinite(paths.llf_obs).all():
            return False
        filter_means(self._state.basis, gains, self.means, data, np.empty(data.shape[1:]))
        return True

    def move(self, transition: Any) -> None:
        """Multiply the state by a sparse matrix, before the next period adds its drift."""
        whole = np.triu(self.P) + np.triu(self.P, 1).T
        self.P[:] = transition @ whole @ transition.T
        self.means[:] = self.means @ transition.T


class StartFit(NamedTuple):
    """The two terms that the regression on the unknowns gives to the likelihood."""

    #: The sum of the squared residuals.
    squares: float
    #: ½ log|S|, where S is the information about the unknowns.
    half_log_determinant: float


def fit_start(innovations: Floats, prior_moments: Floats) -> StartFit | None:
    """Regress the last set's innovations on the other sets', which are the unknowns'. Each set is a row.

    The last row becomes the residuals, and the others S^(-½) times themselves. `prior_moments` are the
    products of the rows that a prior adds to the regression. Returns None if the moments are singular.
    """
    root, failed = linalg.lapack.dpotrf(innovations @ innovations.T + prior_moments, clean=True)
    if failed:
        return None
    squares = root[-1, -1] ** 2
    root[-1, -1] = 1.0  # so that the residuals keep their size
    innovations[:] = linalg.lapack.dtrtri(root)[0].T @ innovations
    return StartFit(squares, np.log(root.diagonal()).sum())


def start_estimates(moments: Floats) -> Floats:
    """Each set's GLS estimate of the unknowns, which need not all be identified.

    `moments` has the products of the unknowns' innovations with those of all sets, which end with them.
    """
    others = moments.shape[1] - len(moments)
    return np.asarray(moments[:, :others].T @ linalg.pinvh(moments[:, others:], rtol=_NULL))


def given_start(rows: Floats, estimates: Floats | None) -> Floats:
    """The other sets' rows, less what their estimated starts explain."""
    if estimates is None:
        return rows
    others = len(estimates)
    return rows[:others] - estimates @ rows[others:]
