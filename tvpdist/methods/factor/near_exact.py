"""Regressions that the factors explain almost, or quite, exactly.

Their weights in the moments would drown what the others say, or be infinite. The coordinator takes them
instead, as a square-root filter on the scores; the result is the prior for the other regressions.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from tvpdist.arrays import Flags, Floats
from tvpdist.methods.factor.batch import Maps, RegressionBatch, responses
from tvpdist.methods.factor.schedule import Leg
from tvpdist.noise import FactorCovariance

# The moments lose digits in proportion to the sum of the ratios of common to specific variance. That
# sum may reach the larger of a total and of an amount per regression.
_TOTAL_RATIO, _MEAN_RATIO = 1e6, 1e3
# Below this share of the common variance, a specific variance counts for nothing in the rank of Σ.
_NEGLIGIBLE = 1e-16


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


class Pinned(NamedTuple):
    """f = mean + root u with u ~ (0, I), given the tight regressions; and their log-likelihood."""

    mean: Floats
    root: Floats
    llf: float


def pin(batches: Iterable[RegressionBatch], leg: Leg, factors: int) -> Iterator[Pinned]:
    """What the tight regressions say at each end of a leg. The batches hold the leg's periods."""
    maps, local = [], np.zeros(leg.stop - leg.start)
    for batch in batches:
        sweep = batch.sweep()
        maps.append((Maps(batch, sweep), batch.loadings, batch.buffers))
        local += batch.local_llf(sweep)
    state = Pinned(np.empty(0), np.empty((0, 0)), 0.0)
    for t in range(leg.stop - leg.start):
        if leg.start + t >= leg.first:
            yield state
        root = np.eye((t + 1) * factors)
        root[: t * factors, : t * factors] = state.root
        state = Pinned(np.r_[state.mean, np.zeros(factors)], root, state.llf + local[t])
        for own, loadings, buffers in maps:
            state = _condition(state, responses(own.step(), loadings, t + 1, buffers, border=True))
    yield state


def _condition(state: Pinned, rows: Floats) -> Pinned:
    """Observe v = Z f + (white noise), for rows (v, Z), by the RQ of ((I, Z root), (0, root))."""
    count, order = len(rows), len(state.mean)
    surprise = rows[:, 0] - blas.dgemv(1.0, rows[:, 1:], state.mean)
    spread = blas.dgemm(1.0, state.root.T, rows[:, 1:].T)
    pivots, vectors, blocks, _ = lapack.dtpqrt(0, min(count, 32), np.eye(count), spread)
    gain, root, _ = lapack.dtpmqrt(0, vectors, blocks, np.zeros((count, order)), state.root.T, trans="T")
    white = blas.dtrsv(pivots, surprise, trans=1)
    llf = state.llf - 0.5 * np.square(white).sum() - np.log(abs(pivots.diagonal())).sum()
    return Pinned(state.mean + blas.dgemv(1.0, gain, white, trans=1), root.T, llf)
