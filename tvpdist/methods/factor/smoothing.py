"""Smoothing a batch of regressions through a stretch, given what the whole sample says of ξ."""

import numpy as np
from scipy.linalg import lapack

from tvpdist.arrays import Flags, Floats
from tvpdist.linalg.blas import gemm
from tvpdist.methods.factor.batch import RegressionBatch
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.coupled import SharedEstimate
from tvpdist.methods.factor.local_filter import LocalFilter, readouts
from tvpdist.methods.factor.schedule import FactorStep, Sharing
from tvpdist.methods.factor.smoothing_by_columns import Totals, smooth_columns
from tvpdist.methods.factor.two_filters import Filters, smooth_means, smooth_variances
from tvpdist.methods.sums import Sums


class SharedCovariance:
    """ξ by its mean and covariance, as `two_filters.py` takes it. There must be no common steps.

    ξ is the errors of the start's shared columns, the scores, and the errors of the opposite state's columns.
    They reach a regression through the z at the stretch's two *ends*, and as F_i f_t in each period.
    """

    def __init__(self, estimate: SharedEstimate, step: FactorStep, factors: int, se: bool) -> None:
        periods = step.stop - step.start
        stop = step.rank + periods * factors
        self.se = se
        self._estimate = estimate
        self._periods = periods
        # The three parts of ξ.
        self._start = slice(step.rank)
        self._scores = slice(step.rank, stop)
        self._opposite = slice(stop, None)
        self._ends_share = step.rank + step.opposite_rank > 0
        if se:
            root = estimate.root()
            upper = lapack.dlauum(root, overwrite_c=1)[0] if root.size else root
            self._covariance = np.ascontiguousarray(upper + np.triu(upper, 1).T)
            blocks = self._covariance[self._scores, self._scores].reshape(periods, factors, periods, factors)
            by_factors = blocks.transpose(1, 3, 0, 2).reshape(factors * factors, periods * periods)
            self._by_factors = np.ascontiguousarray(by_factors)

    def cleaned(self, batch: RegressionBatch) -> tuple[Floats, Floats]:
        """The z at both ends, and y, less the estimates of their shared parts."""
        mean = self._estimate.mean
        start = batch.start.state
        opposite = batch.opposite.state
        at_start = start.z - np.einsum("ijm,m->ij", start.U, mean[self._start])
        at_opposite = opposite.z - np.einsum("ijm,m->ij", opposite.U, mean[self._opposite])
        scores = mean[self._scores].reshape(self._periods, batch.loadings.shape[1])
        y = batch.y - batch.scale * np.einsum("ia,ta->it", batch.loadings, scores)
        return np.hstack([at_start, at_opposite]), y

    def edges(self, batch: RegressionBatch) -> Floats:
        """The covariances of the ends' shared parts with themselves, and then with each period's F_i f_t."""
        count, periods, k = batch.x.shape
        if not self._ends_share:
            return np.empty((count, 0, periods))
        start = batch.start.state.U
        opposite = batch.opposite.state.U
        edges = np.empty((count, 2 * k, 2 * k + periods))

        def fill(rows: slice, U: Floats, part: slice, skipped: int) -> None:
            """One end's rows, from U Cov(`part` of ξ, ξ) without its first `skipped` columns."""
            columns = self._covariance[part, skipped:]
            flat = batch.buffers.take("responses", count * k, columns.shape[1])
            gemm(1.0, U.reshape(count * k, len(columns)), False, columns, False, 0.0, flat)
            products = flat.reshape(count, k, flat.shape[1])
            bounds = [self._scores.start - skipped, self._scores.stop - skipped]
            with_start, with_scores, with_opposite = np.split(products, bounds, axis=2)
            by_period = with_scores.reshape(count, k, periods, batch.loadings.shape[1])
            edges[:, rows, 2 * k :] = (by_period @ batch.loadings[:, None, :, None])[..., 0]
            edges[:, rows, k : 2 * k] = with_opposite @ opposite.mT
            if not skipped:
                edges[:, rows, :k] = with_start @ start.mT

        fill(slice(k), start, self._start, skipped=0)
        # The covariance of the two ends is known by symmetry.
        fill(slice(k, None), opposite, self._opposite, skipped=self._scores.start)
        edges[:, k:, :k] = edges[:, :k, k : 2 * k].mT
        return edges

    def covariances(self, loadings: Floats, buffers: Buffers) -> Floats:
        """The covariance over time of each regression's F_i f_t."""
        count = len(loadings)
        periods = self._periods
        covariances = buffers.take("covariances", count, periods, periods)
        pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(count, -1)
        gemm(1.0, pairs, False, self._by_factors, False, 0.0, covariances.reshape(count, -1))
        return covariances

    def from_root(self, batch: RegressionBatch, i: int) -> tuple[Floats, Floats]:
        """A nearly exact regression's `edges` and `covariances`, which those sums lose in rounding."""
        k = batch.x.shape[2]
        lead = 2 * k if self._ends_share else 0
        rows = np.zeros((lead + self._periods, len(self._estimate.mean)))
        if lead:
            rows[:k, self._start] = batch.start.state.U[i]
            rows[k:lead, self._opposite] = batch.opposite.state.U[i]
        rows[lead:, self._scores] = np.kron(np.eye(self._periods), batch.loadings[i])
        root = self._estimate.whiten(rows, batch.buffers)
        covariance = np.empty((len(rows),) * 2)
        gemm(1.0, root, False, root, True, 0.0, covariance)
        return covariance[:lead], covariance[lead:, lead:]


class SharedRoot:
    """ξ as the columns that `smoothing_by_columns.py` takes: minus its mean, and then a root."""

    def __init__(
        self, estimate: SharedEstimate, step: FactorStep, sharing: Sharing, se: bool, sums: Sums | None
    ) -> None:
        periods = step.stop - step.start
        columns = -estimate.mean[:, None]
        if se or sums:
            columns = np.ascontiguousarray(np.hstack([columns, estimate.root()]))
        stop = step.rank + periods * sharing.shocks
        steps = sharing.steps if step.merges else 0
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
        sides = [(ends[0], batch.start.state, self._start), (ends[1], batch.opposite.state, self._opposite)]
        for end, state, columns in sides:
            np.matmul(state.U.reshape(count * k, len(columns)), columns, out=end)
            end[:, 0] += state.z.ravel()
        totals = Totals(np.empty((0, 0)), np.empty((0, 0), np.int64), self.totals)
        if self._sums:
            totals = Totals(self._sums.weights[batch.columns], self._sums.groups[batch.columns], self.totals)
        smooth_columns(filters, ends, batch.loadings, self._shocks, means, variances, totals)


def smooth(
    batch: RegressionBatch,
    forward: LocalFilter,
    shared: SharedCovariance | SharedRoot,
    near_exact: Flags,
    memory: int,
) -> tuple[Floats, Floats]:
    """The means of β and x β, (regressions, periods, k + 1), and the variances of β if they are wanted."""
    count, periods, k = batch.x.shape
    backward = batch.reversed().filter()
    states = forward.states.at(slice(1, None))
    gains = batch.merge(states, backward.states.at(slice(periods - 1, None, -1)))
    filters = Filters(
        forward=forward.updates,
        backward=backward.updates,
        gains=gains,
        L=states.L,
        readouts=readouts(states.R, batch.x),
        ends=np.empty((0, 0)),
        y=batch.y,
        scale=batch.scale,
    )
    means = np.empty((count, periods, k + 1))
    variances = np.zeros((count, periods, k if shared.se else 0))
    if isinstance(shared, SharedRoot):
        shared.smooth(batch, filters, means, variances)
        return means, variances
    ends, y = shared.cleaned(batch)
    filters = filters._replace(ends=ends, y=y)
    smooth_means(filters, means)
    if shared.se:
        _fill_variances(batch, filters, shared, near_exact, memory, variances)
    return means, variances


def _fill_variances(
    batch: RegressionBatch,
    filters: Filters,
    shared: SharedCovariance,
    near_exact: Flags,
    memory: int,
    variances: Floats,
) -> None:
    """A few regressions at a time, since each needs a covariance between all the stretch's periods."""
    count, periods, k = batch.x.shape
    edges = shared.edges(batch)
    later = batch.buffers.take("later", periods, k, periods + 2 * k)
    in_cache = max(16, 2**17 // periods**2)
    most = max(1, min(in_cache, memory // (32 * periods**2)))
    for first in range(0, count, most):
        some = slice(first, first + most)
        common = shared.covariances(batch.loadings[some], batch.buffers)
        for i in np.flatnonzero(near_exact[some]).tolist():
            edges[first + i], common[i] = shared.from_root(batch, first + i)
        their_filters = Filters(*(part[some] for part in filters))
        smooth_variances(their_filters, edges[some], common, later, variances[some])
