"""Regressions that the factors explain almost, or quite, exactly.

Their weights in the moments would drown what the others say, or be infinite. The coordinator takes them
instead, as a square-root filter on the shared errors; the result is the prior for the other regressions.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from tvpdist.arrays import Flags, Floats
from tvpdist.methods.factor.batch import RegressionBatch
from tvpdist.methods.factor.maps import Maps
from tvpdist.methods.factor.schedule import FilterRun
from tvpdist.noise import FactorCovariance

# The moments lose digits in proportion to the sum of the ratios of common to specific variance. That
# sum may reach the larger of a total and of an amount per regression.
_TOTAL_RATIO = 1e6
_MEAN_RATIO = 1e3
# Below this share of the common variance, a specific variance counts for nothing in the rank of Σ.
_NEGLIGIBLE = 1e-16
_ROWS_AT_ONCE = 128


def find_near_exact(sigma: FactorCovariance) -> Flags | None:
    """Which regressions to keep out of the moments; None if Σ is singular, and so constrains the data."""
    common = np.square(sigma.loadings).sum(axis=1)
    exact = sigma.specific <= _NEGLIGIBLE * common
    if exact.any():
        if exact.sum() > sigma.loadings.shape[1] or not common[exact].all():
            return None
        directions = sigma.loadings[exact] / np.sqrt(common[exact, None])
        if np.linalg.svd(directions, compute_uv=False)[-1] < 1e-5:
            return None
    ratios = np.divide(common, sigma.specific, out=np.full(len(common), np.inf), where=~exact)
    order = np.argsort(ratios, kind="stable")
    near_exact = np.empty(len(common), bool)
    near_exact[order] = np.cumsum(ratios[order]) > max(_TOTAL_RATIO, _MEAN_RATIO * len(common))
    return near_exact


class NearExactPrior(NamedTuple):
    """ξ = mean + root u with u ~ (0, I), given the nearly exact regressions. See also `SharedEstimate`."""

    mean: Floats
    root: Floats
    log_det: float = 0.0
    squares: float = 0.0

    def widened(self, count: int) -> "NearExactPrior":
        """With `count` more errors, of which nothing is known yet."""
        old = len(self.mean)
        root = np.eye(old + count)
        root[:old, :old] = self.root
        return self._replace(mean=np.r_[self.mean, np.zeros(count)], root=root)


class NearExact:
    """Their filter on ξ. The batches hold one `FilterRun`, and start with `rank` shared columns."""

    def __init__(self, batches: Iterable[RegressionBatch], rank: int) -> None:
        self._maps = [Maps(batch) for batch in batches]
        self._state = NearExactPrior(np.zeros(rank), np.eye(rank))
        self.local_llf = np.sum([maps.batch.local_llf(maps.filter) for maps in self._maps], axis=0)

    def along(self, run: FilterRun) -> Iterator[NearExactPrior]:
        """What they say at each end of the run."""
        for t in range(run.stop - run.start):
            if run.start + t >= run.first:
                yield self._state
            state = self._state.widened(self._maps[0].batch.shocks)
            for maps in self._maps:
                state = _condition(state, maps.innovations())
            self._state = state
        yield self._state

    def merged(self) -> NearExactPrior:
        """After `along`, what they say once merged with the opposite state."""
        _, opposite_columns = self._maps[0].batch.opposite_inputs()
        state = self._state.widened(opposite_columns.shape[2])
        for maps in self._maps:
            state = _condition(state, maps.merge_innovations())
        return state

    def whitened(self, merged: bool) -> Floats:
        """After `along`, their rows of the next state's U."""
        rows = [maps.whitened(merged)[:, 1:].copy() for maps in self._maps]
        return np.vstack(rows) if rows else np.empty((0, 0))


def _condition(state: NearExactPrior, rows: Floats) -> NearExactPrior:
    """Observe v = Z ξ + (white noise), for rows (v, Z), by the RQ of ((I, Z root), (0, root))."""
    for some in np.array_split(rows, math.ceil(len(rows) / _ROWS_AT_ONCE)):
        count = len(some)
        order = len(state.mean)
        innovations = some[:, 0] - blas.dgemv(1.0, some[:, 1:], state.mean)
        responses = blas.dgemm(1.0, state.root.T, some[:, 1:].T)
        pivots, vectors, blocks, _ = lapack.dtpqrt(0, min(count, 32), np.eye(count), responses)
        gain, root, _ = lapack.dtpmqrt(0, vectors, blocks, np.zeros((count, order)), state.root.T, trans="T")
        white = blas.dtrsv(pivots, innovations, trans=1)
        mean = state.mean + blas.dgemv(1.0, gain, white, trans=1)
        log_det = state.log_det + 2 * np.log(abs(pivots.diagonal())).sum()
        state = NearExactPrior(mean, root.T, log_det, state.squares + np.square(white).sum())
    return state
