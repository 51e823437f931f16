"""Smoothing a batch of regressions, given the scores of the whole sample."""

import numpy as np
from scipy.linalg import blas, lapack

from tvpdist.arrays import Flags, Floats
from tvpdist.methods.factor import maps as factor_maps
from tvpdist.methods.factor.batch import RegressionBatch, Sweep, readouts
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.coupled import Scores


class CommonErrors:
    """The estimates of each regression's common errors F_i f_t, and their covariance over time."""

    def __init__(self, scores: Scores, factors: int, se: bool) -> None:
        self.scores, self.se = scores, se
        #: Whether there is a covariance to allow for.
        self.uncertain = se and factors > 0
        if self.uncertain:
            periods = len(scores.mean) // factors
            upper = lapack.dlauum(scores.root(), overwrite_c=1)[0]
            blocks = (upper + np.triu(upper, 1).T).reshape(periods, factors, periods, factors)
            self._by_factors = blocks.transpose(1, 3, 0, 2).reshape(factors * factors, periods * periods)

    def means(self, loadings: Floats, periods: int) -> Floats:
        return np.einsum("ia,ta->it", loadings, self.scores.mean.reshape(periods, loadings.shape[1]))

    def covariances(self, loadings: Floats, near_exact: Flags, periods: int, buffers: Buffers) -> Floats:
        if not self.uncertain:
            return np.empty((len(loadings), periods, 0))
        pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
        covariances = buffers.take("covariances", len(loadings), periods, periods)
        blas.dgemm(
            1.0, self._by_factors.T, pairs.T, c=covariances.reshape(len(loadings), -1).T, overwrite_c=1
        )
        # A tight regression's covariance would be lost in the rounding of that sum; its root is not.
        for i in np.flatnonzero(near_exact):
            root = self.scores.whiten(np.kron(np.eye(periods), loadings[i]), buffers).T
            covariances[i] = blas.dgemm(1.0, root, root, trans_a=1)
        return covariances


def smooth(
    batch: RegressionBatch, forward: Sweep, common: CommonErrors, near_exact: Flags, memory: int
) -> tuple[Floats, Floats]:
    """The means and the variances of β and x β, each (regressions, T, k + 1)."""
    count, periods, k = batch.x.shape
    backward = batch.reversed().sweep()
    states = forward.states.at(slice(1, None))
    joined = batch.join(states, backward.states.at(slice(periods - 1, None, -1)))
    rows = readouts(states.designs, batch.x)
    gains, means = rows @ joined, np.empty((count, periods, k + 1))
    variances = np.square(rows @ states.roots).sum(axis=3) if common.se else np.zeros_like(means)
    y = batch.y - batch.scale * common.means(batch.loadings, periods)
    buffers, width = batch.buffers, 1 + 2 * periods * common.uncertain
    inputs, smoothed = buffers.take("inputs", periods, width), buffers.take("smoothed", periods, k + 1, width)
    most = max(1, min(16, memory // (32 * periods**2)))
    for first in range(0, count, most):
        some = slice(first, first + most)
        factor_maps.smooth(
            forward.transitions[some], backward.transitions[some], gains[some], batch.prior_means[some],
            y[some], batch.scale[some],
            common.covariances(batch.loadings[some], near_exact[some], periods, buffers),
            means[some], variances[some], inputs, smoothed,
        )  # fmt: skip
    return means, variances
