"""The one part of a step that couples the regressions: estimating the shared errors ξ.

Given ξ, the regressions' standardised innovations v = Z ξ + (white noise) are independent. So all that
they say about ξ is in the *moments* (v, Z)ᵀ(v, Z), which add up over regressions and periods. ξ has the
state's shared columns first and then the shocks by period, and triangles are packed by columns, so
the moments of a stretch's first periods are a prefix.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, rq

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.methods.factor import map_kernels as kernels
from tvpdist.methods.factor.batch import RegressionBatch
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.compression import Allowance, Compression, allowance, compress, spectrum
from tvpdist.methods.factor.maps import growth
from tvpdist.methods.factor.near_exact import NearExact, NearExactPrior
from tvpdist.methods.factor.schedule import FactorStep, FilterRun
from tvpdist.methods.time_step import TimeStep


class Moments:
    """The sums over regressions for a step, as views of one vector.

    - `triangles` has for each `FilterRun` the moments of its periods before `first`, then each later one's.
    - `local` has those later periods' terms of the likelihood that do not involve the data.
    - `merge` has the moments of the merge with the opposite state.
    - `next_state` has those of the next state's whitened rows.
    - `tallies` has the number of observations, the sum of `Maps.retained`, and the number of regressions.
    """

    def __init__(self, step: FactorStep, shocks: int, values: Floats | None = None) -> None:
        self.step = step
        self.shocks = shocks
        sizes = step.sizes(shocks)
        self.values = np.zeros(sum(sizes)) if values is None else values
        views = iter(np.split(self.values, np.cumsum(sizes)[:-1]))
        self.triangles = [[next(views) for _ in run.ends] for run in step.filter_runs]
        self.local = [next(views) for _ in step.filter_runs]
        self.merge, self.next_state, self.tallies = views


class SharedEstimate(NamedTuple):
    """ξ ~ N(mean, A⁻¹) given the data, where A = I + ZᵀZ = BᵀB with B upper triangular."""

    mean: Floats
    #: B, or its inverse, packed.
    triangle: Floats
    inverted: bool
    #: The parts of minus twice the log-likelihood that involve A, and the data.
    log_det: float
    squares: float

    def unpacked(self) -> Floats:
        return lapack.dtpttr(len(self.mean), self.triangle)[0]

    def whiten(self, responses: Floats, buffers: Buffers) -> Floats:
        """Overwrite responses to ξ with responses to independent unit errors: responses B⁻¹."""
        if not responses.size:
            return responses
        apply = blas.dtrmm if self.inverted else blas.dtrsm
        lower = buffers.take("square", len(self.mean), len(self.mean))
        kernels.unpack(np.require(self.triangle, requirements="W"), lower)
        return apply(1.0, lower.T, responses.T, trans_a=1, overwrite_b=1).T

    def root(self) -> Floats:
        """B⁻¹."""
        if not len(self.mean):
            return np.empty((0, 0))
        return self.unpacked() if self.inverted else lapack.dtrtri(self.unpacked(), overwrite_c=1)[0]


class Solution(NamedTuple):
    """What the partitions need to finish a step."""

    step: FactorStep
    #: At each end of each `FilterRun`; none if the step has no rows to filter.
    filtered: list[list[SharedEstimate]]
    #: Given the whole sample, if the step smooths.
    smoothed: SharedEstimate | None
    compression: Compression | None
    #: The log density of each of the step's rows, given the periods before it.
    llf_obs: Floats


def solve(
    moments: Moments, batches: list[RegressionBatch], size: int, tolerance: float, time_step: TimeStep
) -> Solution:
    """From the moments and the `batches` of nearly exact regressions, in a system of `size` coefficients."""
    step = moments.step
    filtered = []
    llf_obs = []
    for run, triangles, local in zip(step.filter_runs, moments.triangles, moments.local, strict=True):
        near_exact = NearExact([batch.during(run.within(step.data_periods)) for batch in batches], step.rank)
        priors: Iterator[NearExactPrior | None] = repeat(None)
        if batches:
            priors = near_exact.along(run)
            local = local + near_exact.local_llf[run.first - run.start :]
        total = np.zeros_like(triangles[-1])
        estimates = []
        for order, triangle, prior in zip(step.orders(run, moments.shocks), triangles, priors, strict=False):
            total[: len(triangle)] += triangle
            # Multiplying by a triangle is enough faster than solving with it to repay inverting it.
            estimates.append(_estimate(order, total[: len(triangle)], prior, inverted=size > 2 * order))
        filtered.append(estimates)
        llf_obs.append(local + _coupled_llf(estimates, run, time_step))

    # Only windows have several runs, and they neither merge nor compress.
    at_end = filtered[-1][-1]
    given_all = at_end
    if step.merges:
        both = moments.merge.copy()
        both[: len(total)] += total
        prior = near_exact.merged() if batches else None
        given_all = _estimate(step.order(moments.shocks), both, prior, inverted=True)
    compression = None
    if step.compresses:
        merged = step.kind == "merge"
        estimate = given_all if merged else at_end
        allowed = _allowance(moments, estimate, tolerance, time_step)
        gram = _gram(moments, estimate)
        compression = compress(
            estimate.mean, estimate.root(), gram, near_exact.whitened(merged), allowed, size
        )
    return Solution(
        step=step,
        filtered=filtered if step.first < step.stop else [[]],
        smoothed=given_all if step.smooths else None,
        compression=compression,
        llf_obs=np.concatenate(llf_obs),
    )


def _coupled_llf(estimates: list[SharedEstimate], run: FilterRun, time_step: TimeStep) -> Floats:
    """The rest of each period's log-likelihood, from the estimates before and after it."""
    log_dets = np.diff([estimate.log_det for estimate in estimates])
    squares = np.diff([estimate.squares for estimate in estimates])
    weights = np.square(growth(time_step, run.stop - run.start))
    return -0.5 * (log_dets + squares / weights[run.first - run.start :])


def _allowance(
    moments: Moments, estimate: SharedEstimate, tolerance: float, time_step: TimeStep
) -> Allowance:
    """What the step's compression may drop."""
    periods = moments.step.stop - moments.step.start
    observed, retained, count = moments.tallies
    misfit = estimate.squares / np.square(growth(time_step, periods)).mean() / max(observed, 1)
    return allowance(tolerance, periods, misfit, retained / max(count, 1))


def eigenvalues(moments: Moments) -> Floats:
    """Those of the next state's UᵀU before any column is dropped, for a step that gives that state alone."""
    estimate = _estimate(moments.step.order(moments.shocks), moments.triangles[0][0], None, inverted=True)
    values, _ = spectrum(estimate.root(), _gram(moments, estimate))
    return values


def _gram(moments: Moments, estimate: SharedEstimate) -> Floats:
    """The squares of the next state's whitened responses to ξ, as an upper triangle."""
    return lapack.dtpttr(len(estimate.mean) + 1, moments.next_state)[0][1:, 1:]


def _estimate(order: int, packed: Floats, prior: NearExactPrior | None, inverted: bool) -> SharedEstimate:
    """ξ from the `packed` moments. Without a `prior` from nearly exact regressions, ξ ~ (0, I) beforehand."""
    bordered = lapack.dtpttr(order, packed)[0]
    if prior is None or order == 1:
        return _from_unit_prior(bordered, inverted)
    return _from_prior(bordered, prior)


def _from_unit_prior(bordered: Floats, inverted: bool) -> SharedEstimate:
    """Solve (I + ZᵀZ) ξ = Zᵀv by a Cholesky factorisation."""
    squares = bordered[0, 0]
    cross = bordered[0, 1:]
    information = np.asfortranarray(bordered[1:, 1:])
    if not len(cross):
        return SharedEstimate(np.empty(0), np.empty(0), True, 0.0, squares)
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
    return SharedEstimate(mean, lapack.dtrttp(root)[0], inverted, log_det, squares)


def _from_prior(bordered: Floats, prior: NearExactPrior) -> SharedEstimate:
    """Solve for u in ξ = mean + root u, whose rows are (v - Z mean, Z root)."""
    change = np.eye(len(bordered), order="F")
    change[1:, 0] = -prior.mean
    change[1:, 1:] = prior.root
    changed = blas.dgemm(1.0, change, blas.dsymm(1.0, bordered, change), trans_a=1)
    of_u = _from_unit_prior(changed, inverted=True)
    root = rq(blas.dtrmm(1.0, of_u.unpacked(), prior.root, side=1), mode="r", check_finite=False)
    mean = prior.mean + blas.dgemv(1.0, prior.root, of_u.mean)
    return SharedEstimate(
        mean, lapack.dtrttp(root)[0], True, prior.log_det + of_u.log_det, prior.squares + of_u.squares
    )
