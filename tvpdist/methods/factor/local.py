"""What a partition of regressions does: add up its moments, and, given the scores, give its results."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from tvpdist.arrays import Flags, Floats
from tvpdist.methods.factor import maps as factor_maps
from tvpdist.methods.factor.batch import Maps, RegressionBatch, Sweep, batches, readouts, responses
from tvpdist.methods.factor.coupled import Moments, Scores
from tvpdist.methods.factor.schedule import Leg, span_of
from tvpdist.methods.factor.smoothing import CommonErrors, smooth
from tvpdist.methods.protocol import Job, Model
from tvpdist.parallel.passes import Outcome
from tvpdist.store.sink import ColumnWriter


class Partition(NamedTuple):
    model: Model
    near_exact: Flags
    #: Where its columns of the results begin.
    equation: int
    coefficient: int
    #: Bytes for one batch.
    memory: int

    @property
    def factors(self) -> int:
        return self.model.noise.sigma.loadings.shape[1]  # type: ignore[union-attr]


def reduce(partition: Partition, legs: list[Leg]) -> Outcome:
    """The moments of the partition's regressions, but for the tight ones."""
    moments, span = Moments(legs, partition.factors), span_of(legs)
    for whole in batches(partition.model, span, partition.memory, np.flatnonzero(~partition.near_exact)):
        for leg, triangles, local in zip(legs, moments.triangles, moments.local, strict=True):
            batch = whole.during(leg.within(span))
            sweep = batch.sweep()
            maps, before = Maps(batch, sweep), leg.first - leg.start
            local += batch.local_llf(sweep)[before:]
            if before:
                factor_maps.add_packed(
                    triangles[0], _moments_before(before, batch, sweep, maps, partition.memory)
                )
            for triangle in triangles[1:]:
                rows = responses(maps.step(), batch.loadings, maps.period, batch.buffers, border=True)
                square = batch.buffers.take("square", rows.shape[1], rows.shape[1])
                blas.dsyrk(1.0, rows.T, c=square.T, overwrite_c=1)
                factor_maps.add_packed(triangle, square)
    return Outcome(sums=moments.values)


def _moments_before(periods: int, batch: RegressionBatch, sweep: Sweep, maps: Maps, memory: int) -> Floats:
    """The moments of the first `periods` together: Σ M_i ⊗ F_i F_iᵀ with its border, as a lower triangle."""
    factors = batch.loadings.shape[1]
    bordered = np.zeros((1 + periods * factors,) * 2)
    products = np.zeros((periods * (periods + 1), factors * factors), order="F")
    for some, own in maps.leap(periods, max(1, min(64, memory // (32 * periods**2)))):
        loadings = batch.loadings[some]
        bordered[0, 0] += np.square(own[:, :, 0]).sum()
        if factors:
            factor_maps.gram(sweep.transitions[some], batch.scale[some], own)
            bordered[1:, 0] += np.einsum("it,ia->ta", own[:, :, 0], loadings).ravel()
            pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(own), -1)
            blas.dgemm(1.0, own.reshape(len(own), -1).T, pairs.T, 1.0, products, trans_b=1, overwrite_c=1)
    by_period = products.T.reshape(factors, factors, periods, periods + 1)[..., 1:].transpose(2, 0, 3, 1)
    bordered[1:, 1:] = by_period.reshape(periods * factors, periods * factors)
    return bordered


@dataclass(frozen=True)
class Solution:
    """The scores that a round's `rows` need, and what to make of them."""

    job: Job
    rows: range
    legs: list[Leg]
    scores: list[list[Scores]]
    #: Whether the round ends the sample of a smoother.
    smooths: bool
    writer: ColumnWriter


class _Results:
    """A partition's columns of the paths."""

    def __init__(self, partition: Partition, solution: Solution) -> None:
        self.partition, self.solution = partition, solution
        layout, rows = partition.model.panel.layout, solution.rows
        self.estimated = range(solution.job.first, rows.stop) if solution.smooths else rows
        self.errors, self.errors_se = np.empty((2, len(rows), len(layout.widths)))
        height = len(self.estimated) if solution.smooths or solution.job.kind != "smooth" else 0
        self.params, self.fitted = (
            np.empty((height, layout.offsets[-1])),
            np.empty((height, len(layout.widths))),
        )
        self.bse = np.empty((height * solution.job.se, layout.offsets[-1]))

    @cached_property
    def common(self) -> CommonErrors:
        return CommonErrors(self.solution.scores[-1][-1], self.partition.factors, self.solution.job.se)

    def record(self, batch: RegressionBatch, rows: int | slice, means: Floats, variances: Floats) -> None:
        """Take (..., regressions, k + 1) values of β and x β."""
        self.params[rows, batch.columns], self.fitted[rows, batch.equations] = means[..., :-1], means[..., -1]
        if self.bse.size:
            self.bse[rows, batch.columns] = np.sqrt(variances[..., : batch.columns.shape[1]])

    def deliver(self) -> Outcome:
        equation, coefficient, write = (
            self.partition.equation,
            self.partition.coefficient,
            self.solution.writer.write,
        )
        errors = {"errors": (equation, self.errors), "errors_se": (equation, self.errors_se)}
        written_columns = [write(errors, slice(self.solution.rows.start, self.solution.rows.stop))]
        if self.params.size:
            estimates = {"params": (coefficient, self.params), "fitted": (equation, self.fitted)}
            estimates |= {"bse": (coefficient, self.bse)} if self.bse.size else {}
            written_columns.append(write(estimates, slice(self.estimated.start, self.estimated.stop)))
        return Outcome(written_columns)


def finish(partition: Partition, solution: Solution) -> Outcome:
    """Write the partition's results for a round."""
    job, rows, span = solution.job, solution.rows, span_of(solution.legs)
    results = _Results(partition, solution)
    for whole in batches(partition.model, span, partition.memory):
        for leg, along in zip(solution.legs, solution.scores, strict=True):
            batch = whole.during(leg.within(span))
            sweep = batch.sweep()
            maps = Maps(batch, sweep)
            maps.skip(leg.first - leg.start)
            for end, scores in zip(leg.ends, along, strict=True):
                if job.kind != "smooth" and end > rows.start and maps.period <= (job.window or end):
                    results.record(
                        batch, end - 1 - rows.start, *_estimate(batch, sweep, maps, scores, job.se)
                    )
                if end < leg.stop:
                    cells = end - rows.start, batch.equations
                    results.errors[cells], results.errors_se[cells] = _predict(batch, sweep, maps, scores)
            if solution.smooths:
                paths = smooth(
                    batch, sweep, results.common, partition.near_exact[batch.equations], partition.memory
                )
                results.record(
                    batch, slice(None), *(path[:, job.first :].transpose(1, 0, 2) for path in paths)
                )
    return results.deliver()


def _variance_from_scores(maps: Floats, batch: RegressionBatch, scores: Scores, periods: int) -> Floats:
    white = scores.whiten(responses(maps, batch.loadings, periods, batch.buffers), batch.buffers)
    return np.einsum("ij,ij->i", white, white).reshape(maps.shape[:2])


def _estimate(
    batch: RegressionBatch, sweep: Sweep, maps: Maps, scores: Scores, se: bool
) -> tuple[Floats, Floats]:
    """β and x β after the last period that `maps` has taken in, and the variances of β."""
    t, targets = maps.period, maps.targets()
    rows = readouts(sweep.states.designs[:, t], batch.x[:, t - 1])
    means = np.einsum("ijk,ik->ij", rows, scores.discount(targets, batch.loadings))
    if not se:
        return means, np.empty(0)
    own = np.square(rows[:, :-1] @ sweep.states.roots[:, t]).sum(axis=2)
    coefficients = np.matmul(rows[:, :-1], targets, out=batch.buffers.take("coefficients", *targets.shape))
    return means, own + _variance_from_scores(coefficients, batch, scores, t)


def _predict(batch: RegressionBatch, sweep: Sweep, maps: Maps, scores: Scores) -> tuple[Floats, Floats]:
    """Take in the next period. Returns its prediction errors, and their standard deviations."""
    t = maps.period
    innovations, spreads = maps.step(), sweep.spreads[:, t]
    past = _variance_from_scores(innovations, batch, scores, t)[:, 0]
    present = np.square(innovations[:, 0, -1:] * batch.loadings).sum(axis=1)
    errors = scores.discount(innovations, batch.loadings)[:, 0]
    return spreads * errors, spreads * np.sqrt(1.0 + past + present)
