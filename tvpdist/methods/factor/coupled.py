"""The one part of a step that couples the regressions: estimating the shared errors ξ.

Given ξ, the regressions' standardised innovations v = Z ξ + (white noise) are independent. So all that
they say about ξ is in the *moments* (v, Z)ᵀ(v, Z), which add up over regressions and periods. ξ has the
state's shared columns first and then the shocks by period, and triangles are packed by columns, so
the moments of a shorter run of periods are a prefix.
"""

from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, rq

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.methods.factor import maps as kernels
from tvpdist.methods.factor.batch import RegressionBatch, growth
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.compression import Compression, allowance, compress, spectrum
from tvpdist.methods.factor.near_exact import NearExact, Pinned
from tvpdist.methods.factor.schedule import FactorStep
from tvpdist.methods.time_step import TimeStep


class Moments:
    """The sums over regressions for a step, as views of one vector.

    For each leg `triangles` has the moments of its periods up to `first`, then those of each later
    period. `local` has the likelihood terms that do not involve the data, for the later periods. `merge` has
    the moments of the merge with the opposite state, and `carried` those of the next state's whitened rows.
    `tallies` has the observations, the sum of `Maps.retained`, and the regressions.
    """

    def __init__(self, step: FactorStep, shocks: int, values: Floats | None = None) -> None:
        self.step = step
        self.shocks = shocks
        sizes = step.sizes(shocks)
        self.values = np.zeros(sum(sizes)) if values is None else values
        views = iter(np.split(self.values, np.cumsum(sizes)[:-1]))
        self.triangles = [[next(views) for _ in leg.ends] for leg in step.legs]
        self.local = [next(views) for _ in step.legs]
        self.merge, self.carried, self.tallies = views


class Scores(NamedTuple):
    """ξ ~ N(mean, A⁻¹) given the data, where A = I + ZᵀZ = UᵀU."""

    mean: Floats
    #: U, or its inverse, packed.
    triangle: Floats
    inverted: bool
    #: The parts of minus twice the log-likelihood that involve A, and the data.
    log_det: float
    squares: float

    def unpacked(self) -> Floats:
        return lapack.dtpttr(len(self.mean), self.triangle)[0]

    def whiten(self, responses: Floats, buffers: Buffers) -> Floats:
        """Overwrite responses to ξ with responses to independent unit errors: responses U⁻¹."""
        if not responses.size:
            return responses
        apply = blas.dtrmm if self.inverted else blas.dtrsm
        lower = buffers.take("square", len(self.mean), len(self.mean))
        kernels.unpack(np.require(self.triangle, requirements="W"), lower)
        return apply(1.0, lower.T, responses.T, trans_a=1, overwrite_b=1).T

    def root(self) -> Floats:
        """U⁻¹."""
        if not len(self.mean):
            return np.empty((0, 0))
        return self.unpacked() if self.inverted else lapack.dtrtri(self.unpacked(), overwrite_c=1)[0]


class Solution(NamedTuple):
    """What the partitions need to finish a step."""

    step: FactorStep
    #: At each end of each leg; none if the step has no rows to filter.
    scores: list[list[Scores]]
    #: Given the whole sample, if the step smooths.
    smoothed: Scores | None
    compression: Compression | None
    #: The log density of each of the step's rows, given the periods before it.
    llf_obs: Floats


def solve(
    moments: Moments, batches: list[RegressionBatch], size: int, tolerance: float, time_step: TimeStep
) -> Solution:
    """From the moments and the `batches` of nearly exact regressions, in a system of `size` coefficients."""
    step, solved, llf_obs = moments.step, [], []
    for leg, triangles, local in zip(step.legs, moments.triangles, moments.local, strict=True):
        pins = NearExact([batch.during(leg.within(step.span)) for batch in batches], step.rank)
        total, along = np.zeros_like(triangles[-1]), []
        priors = pins.along(leg) if batches else repeat(None)
        local = local + pins.local_llf[leg.first - leg.start :] if batches else local
        for order, triangle, prior in zip(step.orders(leg, moments.shocks), triangles, priors, strict=False):
            total[: len(triangle)] += triangle
            # Multiplying by a triangle is enough faster than solving with it to repay inverting it.
            along.append(_scores(order, total[: len(triangle)], prior, inverted=size > 2 * order))
        solved.append(along)
        log_dets, squares = np.diff([(scores.log_det, scores.squares) for scores in along], axis=0).T
        weights = np.square(growth(time_step, leg.stop - leg.start))
        llf_obs.append(local - 0.5 * (log_dets + squares / weights[leg.first - leg.start :]))
    own = whole = solved[-1][-1]
    if step.merges:
        both = moments.merge.copy()
        both[: len(total)] += total
        whole = _scores(step.order(moments.shocks), both, pins.merged() if batches else None, inverted=True)
    compression = None
    if step.compresses:
        merged = step.kind == "merge"
        scores = whole if merged else own
        gram = _gram(moments, scores)
        observed, retained, count = moments.tallies
        misfit = scores.squares / weights.mean() / max(observed, 1)
        allowed = allowance(tolerance, step.stop - step.start, misfit, retained / max(count, 1))
        compression = compress(scores.mean, scores.root(), gram, pins.whitened(merged), allowed, size)
    return Solution(
        step,
        solved if step.first < step.stop else [[]],
        whole if step.kind in ("whole", "smooth") else None,
        compression,
        np.concatenate(llf_obs),
    )


def eigenvalues(moments: Moments) -> Floats:
    """Those of UᵀU after a leap, before any column is dropped."""
    scores = _scores(moments.step.order(moments.shocks), moments.triangles[0][0], None, inverted=True)
    return spectrum(scores.root(), _gram(moments, scores))[0]


def _gram(moments: Moments, scores: Scores) -> Floats:
    return lapack.dtpttr(len(scores.mean) + 1, moments.carried)[0][1:, 1:]


def _scores(order: int, packed: Floats, prior: Pinned | None, inverted: bool) -> Scores:
    bordered = lapack.dtpttr(order, packed)[0]
    return (
        _free_scores(bordered, inverted) if prior is None or order == 1 else _pinned_scores(bordered, prior)
    )


def _free_scores(bordered: Floats, inverted: bool) -> Scores:
    squares, cross, information = bordered[0, 0], bordered[0, 1:], np.asfortranarray(bordered[1:, 1:])
    if not len(cross):
        return Scores(np.empty(0), np.empty(0), True, 0.0, squares)
    information[np.diag_indices_from(information)] += 1.0
    root, failed = lapack.dpotrf(information, overwrite_a=1, clean=0)
    if failed or not np.isfinite(root[-1, -1] + squares):
        raise InputError(
            "the likelihood overflows: the data are too large for the noise that was given; "
            "check the units of y, x, sigma and drift"
        )
    white = blas.dtrsv(root, cross, trans=1)
    squares -= np.square(white).sum()
    log_det = 2 * np.log(root.diagonal()).sum()
    mean = blas.dtrsv(root, white)
    if inverted:
        root = lapack.dtrtri(root, overwrite_c=1)[0]
    return Scores(mean, lapack.dtrttp(root)[0], inverted, log_det, squares)


def _pinned_scores(bordered: Floats, prior: Pinned) -> Scores:
    """Solve for u in ξ = mean + root u, whose rows are (v - Z mean, Z root)."""
    change = np.eye(len(bordered), order="F")
    change[1:, 0], change[1:, 1:] = -prior.mean, prior.root
    changed = blas.dgemm(1.0, change, blas.dsymm(1.0, bordered, change), trans_a=1)
    free = _free_scores(changed, inverted=True)
    root = rq(blas.dtrmm(1.0, free.unpacked(), prior.root, side=1), mode="r", check_finite=False)
    mean = prior.mean + blas.dgemv(1.0, prior.root, free.mean)
    return Scores(
        mean, lapack.dtrttp(root)[0], True, prior.log_det + free.log_det, prior.squares + free.squares
    )
