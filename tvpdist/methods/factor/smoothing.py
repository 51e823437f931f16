"""Smoothing a batch of regressions through a stretch, given what the whole sample says of ξ."""

import numpy as np
from scipy.linalg import lapack

from tvpdist.arrays import Flags, Floats
from tvpdist.linalg.blas import gemm
from tvpdist.methods.factor.batch import RegressionBatch, Sweep, readouts
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.coupled import Scores
from tvpdist.methods.factor.schedule import FactorStep, Sharing
from tvpdist.methods.factor.smoothing_by_columns import Totals, smooth_columns
from tvpdist.methods.factor.two_filters import Filters, smooth_means, smooth_variances
from tvpdist.methods.sums import Sums


class SharedErrors:
    """ξ is the errors of the start's shared columns, the scores, and those of the opposite state's columns.

    They reach a regression through the 2k targets at the stretch's ends, and as F_i f_t in each period.
    """

    def __init__(self, scores: Scores, step: FactorStep, factors: int, se: bool) -> None:
        self.scores, self.se, self._periods = scores, se, step.stop - step.start
        periods, stop = self._periods, step.rank + self._periods * factors
        self._start, self._scores, self._opposite = (
            slice(step.rank),
            slice(step.rank, stop),
            slice(stop, None),
        )
        self._ends_share = step.rank + step.opposite_rank > 0
        if se:
            upper = lapack.dlauum(scores.root(), overwrite_c=1)[0] if len(scores.mean) else scores.root()
            self._covariance = np.ascontiguousarray(upper + np.triu(upper, 1).T)
            blocks = self._covariance[self._scores, self._scores].reshape(periods, factors, periods, factors)
            by_factors = blocks.transpose(1, 3, 0, 2).reshape(factors * factors, periods * periods)
            self._by_factors = np.ascontiguousarray(by_factors)

    def cleaned(self, batch: RegressionBatch) -> tuple[Floats, Floats]:
        """The targets at both ends, and y, less the estimates of their shared parts."""
        mean, sides = self.scores.mean, ((batch.start, self._start), (batch.opposite, self._opposite))
        ends = [state.z - np.einsum("ijm,m->ij", state.U, mean[part]) for (state, _), part in sides]
        scores = mean[self._scores].reshape(self._periods, batch.loadings.shape[1])
        return np.hstack(ends), batch.y - batch.scale * np.einsum("ia,ta->it", batch.loadings, scores)

    def edges(self, batch: RegressionBatch) -> Floats:
        """The covariances of the targets' shared parts with themselves and with those of y."""
        count, periods, k = batch.x.shape
        if not self._ends_share:
            return np.empty((count, 0, periods))
        edges, start, opposite = (
            np.empty((count, 2 * k, 2 * k + periods)),
            batch.start.state.U,
            batch.opposite.state.U,
        )
        for rows, shared, part in (
            (slice(k), start, self._start),
            (slice(k, None), opposite, self._opposite),
        ):
            left = part.start or 0
            # The covariance is symmetric, so the second side leaves out the columns of the first.
            columns = self._covariance[part, self._scores.start if left else 0 :]
            flat = batch.buffers.take("responses", count * k, columns.shape[1])
            gemm(1.0, shared.reshape(count * k, len(columns)), False, columns, False, 0.0, flat)
            products = flat.reshape(count, k, flat.shape[1])
            with_start, with_scores, with_opposite = np.split(
                products,
                np.array([self._scores.start, self._scores.stop]) - self._scores.start * bool(left),
                2,
            )
            by_period = with_scores.reshape(count, k, periods, batch.loadings.shape[1])
            edges[:, rows, 2 * k :] = (by_period @ batch.loadings[:, None, :, None])[..., 0]
            edges[:, rows, k : 2 * k] = with_opposite @ opposite.transpose(0, 2, 1)
            if not left:
                edges[:, rows, :k] = with_start @ start.transpose(0, 2, 1)
        edges[:, k:, :k] = edges[:, :k, k : 2 * k].transpose(0, 2, 1)
        return edges

    def covariances(self, loadings: Floats, buffers: Buffers) -> Floats:
        """The covariance over time of each regression's F_i f_t."""
        count, periods = len(loadings), self._periods
        covariances = buffers.take("covariances", count, periods, periods)
        pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(count, -1)
        gemm(1.0, pairs, False, self._by_factors, False, 0.0, covariances.reshape(count, -1))
        return covariances

    def from_root(self, batch: RegressionBatch, i: int) -> tuple[Floats, Floats]:
        """A nearly exact regression's `edges` and `covariances`, which those sums lose in rounding."""
        k = batch.x.shape[2]
        lead = 2 * k * self._ends_share
        rows = np.zeros((lead + self._periods, len(self.scores.mean)))
        if lead:
            rows[:k, self._start] = batch.start.state.U[i]
            rows[k:lead, self._opposite] = batch.opposite.state.U[i]
        rows[lead:, self._scores] = np.kron(np.eye(self._periods), batch.loadings[i])
        root, covariance = self.scores.whiten(rows, batch.buffers), np.empty((len(rows),) * 2)
        gemm(1.0, root, False, root, True, 0.0, covariance)
        return covariance[:lead], covariance[lead:, lead:]


class SharedRoot:
    """ξ as the columns that `smoothing_by_columns.py` takes: minus its mean, and then a root."""

    def __init__(
        self, scores: Scores, step: FactorStep, sharing: Sharing, se: bool, sums: Sums | None
    ) -> None:
        periods = step.stop - step.start
        columns = -scores.mean[:, None]
        if se or sums:
            columns = np.ascontiguousarray(np.hstack([columns, scores.root()]))
        stop = step.rank + periods * sharing.shocks
        steps = sharing.steps * step.merges
        self.se = se
        self._sums = sums
        self._start = columns[: step.rank]
        self._opposite = columns[stop + steps :]
        self._shocks = np.zeros((periods + 1, sharing.shocks, columns.shape[1]))
        self._shocks[:-1] = columns[step.rank : stop].reshape(self._shocks[:-1].shape)
        self._shocks[-1, sharing.factors : sharing.factors + steps] = columns[stop : stop + steps]
        #: The sums over the batches so far, in the step's direction.
        self.totals = np.zeros((periods, sums.count, columns.shape[1]) if sums else (0, 0, 0))

    def smooth(self, batch: RegressionBatch, filters: Filters, means: Floats, variances: Floats) -> None:
        count, _, k = batch.x.shape
        ends = batch.buffers.take("responses", 2, count * k, self._shocks.shape[2])
        for end, (state, _), columns in zip(
            ends, (batch.start, batch.opposite), (self._start, self._opposite), strict=True
        ):
            np.matmul(state.U.reshape(count * k, len(columns)), columns, out=end)
            end[:, 0] += state.z.ravel()
        totals = Totals(np.empty((0, 0)), np.empty((0, 0), np.int64), self.totals)
        if self._sums:
            totals = Totals(self._sums.weights[batch.columns], self._sums.groups[batch.columns], self.totals)
        smooth_columns(filters, ends, batch.loadings, self._shocks, means, variances, totals)


def smooth(
    batch: RegressionBatch, forward: Sweep, shared: SharedErrors | SharedRoot, near_exact: Flags, memory: int
) -> tuple[Floats, Floats]:
    """The means of β and x β, (regressions, periods, k + 1), and the variances of β if they are wanted."""
    count, periods, k = batch.x.shape
    backward, states = batch.reversed().sweep(), forward.states.at(slice(1, None))
    gains = batch.join(states, backward.states.at(slice(periods - 1, None, -1)))
    merged = gains, states.roots, readouts(states.designs, batch.x)
    filters = Filters(
        forward.transitions, backward.transitions, *merged, np.empty((0, 0)), batch.y, batch.scale
    )
    means, variances = np.empty((count, periods, k + 1)), np.zeros((count, periods, k * shared.se))
    if isinstance(shared, SharedRoot):
        shared.smooth(batch, filters, means, variances)
        return means, variances
    ends, y = shared.cleaned(batch)
    filters = filters._replace(ends=ends, y=y)
    smooth_means(filters, means)
    if not shared.se:
        return means, variances
    edges, later = shared.edges(batch), batch.buffers.take("later", periods, k, periods + 2 * k)
    most = max(1, min(max(16, 2**17 // periods**2), memory // (32 * periods**2)))
    for first in range(0, count, most):
        some = slice(first, first + most)
        common = shared.covariances(batch.loadings[some], batch.buffers)
        for i in np.flatnonzero(near_exact[some]).tolist():
            edges[first + i], common[i] = shared.from_root(batch, first + i)
        smooth_variances(
            Filters(*(part[some] for part in filters)), edges[some], common, later, variances[some]
        )
    return means, variances
