"""The second half of a step: given the shared errors, a partition's results and its next state."""

from collections.abc import Iterable

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg.blas import gemm
from tvpdist.methods.factor.batch import Maps, RegressionBatch, folded, readouts
from tvpdist.methods.factor.compression import Compression
from tvpdist.methods.factor.coupled import Scores, Solution
from tvpdist.methods.factor.smoothing import SharedErrors, SharedRoot, smooth
from tvpdist.methods.factor.state import Regressions, SharedState
from tvpdist.methods.factor.summing import SUMS
from tvpdist.methods.forgetting import Smoothed, smooth_back
from tvpdist.methods.protocol import Job
from tvpdist.methods.sums import Sums
from tvpdist.store.sink import Bundle, ColumnWriter, WrittenColumns


class PathColumns:
    """A partition's columns of the paths, in the rows that a step gives."""

    def __init__(self, regressions: Regressions, solution: Solution, job: Job) -> None:
        step, count, size = solution.step, len(regressions.widths), len(regressions.drift_roots)
        smoothed, filtered = range(max(step.start, job.first), step.stop), range(step.first, step.stop)
        rows = {"filter": filtered, "fade": filtered, "whole": smoothed, "smooth": smoothed}
        self.predicted, self.estimated = (
            filtered if step.predicts else range(0),
            rows.get(step.kind, range(0)),
        )
        self.errors, self.errors_se = np.empty((2, len(self.predicted), count))
        self.params, self.fitted = (
            np.empty((len(self.estimated), size)),
            np.empty((len(self.estimated), count)),
        )
        self.bse = np.empty((len(self.estimated), size * job.se))
        #: The partition's part of the sums, as `summing.py` describes it.
        self.totals = np.empty((0, 0, 0))
        if regressions.sums is not None:
            order = step.order(regressions.sharing.shocks)
            self.totals = np.zeros((len(self.estimated), regressions.sums.count, order))

    def record(self, batch: RegressionBatch, rows: int | slice, means: Floats, variances: Floats) -> None:
        """Take the means of β and x β, (..., regressions, k + 1), and the variances of β."""
        self.params[rows, batch.columns], self.fitted[rows, batch.equations] = means[..., :-1], means[..., -1]
        if self.bse.size:
            self.bse[rows, batch.columns] = np.sqrt(variances)

    def fade(self, regressions: Regressions, x: Floats, later: Bundle | None) -> Bundle:
        """Turn filtered estimates into smoothed ones under forgetting. Returns what earlier rows need."""
        offsets, x = np.append(0, np.cumsum(regressions.widths)), x[-len(self.estimated) :]
        carried = None if later is None else Smoothed(later["params"], later["variances"])
        paths = self.params, self.bse, self.fitted
        params, variances = smooth_back(*paths, x, offsets, regressions.state_equation, carried)
        return {"params": params, "variances": variances}

    def deliver(self, writer: ColumnWriter, equation: int, coefficient: int) -> list[WrittenColumns]:
        """The partition's columns begin at this `equation` and `coefficient`."""
        if self.totals.shape[1]:
            rows = slice(self.estimated.start, self.estimated.stop)
            return [writer.write({SUMS: (equation, self.totals)}, rows)] if self.estimated else []
        errors = {"errors": (equation, self.errors), "errors_se": (equation, self.errors_se)}
        estimates = {"params": (coefficient, self.params), "fitted": (equation, self.fitted)}
        estimates |= {"bse": (coefficient, self.bse)} if self.bse.size else {}
        parts = (errors, self.predicted), (estimates, self.estimated)
        return [writer.write(paths, slice(rows.start, rows.stop)) for paths, rows in parts if rows]


def finish(
    batches: Iterable[RegressionBatch], regressions: Regressions, solution: Solution, job: Job, memory: int
) -> tuple[PathColumns, SharedState | None]:
    """The partition's results, and its next state if the step compresses."""
    step, compression = solution.step, solution.compression
    columns = PathColumns(regressions, solution, job)
    size, widest = regressions.drift_roots.shape
    state = compression and SharedState.blank(size, widest, compression.rank)
    shared: SharedErrors | SharedRoot | None = None
    if solution.smoothed and (regressions.sharing.steps or regressions.sums):
        shared = SharedRoot(solution.smoothed, step, regressions.sharing, job.se, regressions.sums)
    elif solution.smoothed:
        shared = SharedErrors(solution.smoothed, step, regressions.sharing.factors, job.se)
    for whole in batches:
        sums = regressions.sums and regressions.sums.select(whole.columns.ravel())
        for number, leg in enumerate(step.legs):
            maps = Maps(whole.during(leg.within(step.span)))
            maps.skip(leg.first - leg.start)
            for end, scores in zip(leg.ends, solution.scores[number], strict=False):
                if (
                    step.kind in ("filter", "fade")
                    and end > step.first
                    and maps.period <= (step.window or end)
                ):
                    row = end - 1 - step.first
                    if sums is None:
                        columns.record(whole, row, *_estimate(maps, scores, job.se))
                    else:
                        _add_sums(maps, scores, sums, columns.totals[row])
                if end < leg.stop and step.predicts and sums is None:
                    cells = end - step.first, whole.equations
                    columns.errors[cells], columns.errors_se[cells] = _predict(maps, scores)
                elif end < leg.stop:
                    maps.skip(1)
        if state and compression:
            state.place(whole.columns, _compressed(maps, compression, step.kind == "merge"))
        if shared:
            paths = smooth(maps.batch, maps.sweep, shared, regressions.near_exact[whole.equations], memory)
            in_order = (path.transpose(1, 0, 2)[:: -1 if step.backward else 1] for path in paths)
            columns.record(whole, slice(None), *(path[-len(columns.estimated) :] for path in in_order))
    if isinstance(shared, SharedRoot) and regressions.sums:
        columns.totals = shared.totals[:: -1 if step.backward else 1][-len(columns.estimated) :]
    return columns, state


def _compressed(maps: Maps, compression: Compression, merged: bool) -> SharedState:
    """The state after the stretch, given all regressions. Dropped columns join each one's own noise."""
    R, L, weights = maps.end(merged)
    rows, (transform, rank) = maps.rows(weights), compression
    out = maps.batch.buffers.take("compressed", len(rows), transform.shape[1])
    gemm(1.0, rows, False, transform, False, 0.0, out)
    z, kept, dropped = np.split(out.reshape(*R.shape[:2], -1), [1, 1 + rank], axis=2)
    return SharedState(R, maps.unit * z[:, :, 0], folded(L, dropped), kept)


def _variances(responses: Floats, scores: Scores, batch: RegressionBatch) -> Floats:
    """What the shared errors add to the variance of each row of `responses`, which are overwritten."""
    white = scores.whiten(responses, batch.buffers)
    return np.einsum("ij,ij->i", white, white)


def _estimate(maps: Maps, scores: Scores, se: bool) -> tuple[Floats, Floats]:
    """β and x β after the last period that `maps` has taken in, and the variances of β."""
    batch, states, t, targets = maps.batch, maps.sweep.states, maps.period, maps.targets()
    rows = readouts(states.designs[:, t], batch.x[:, t - 1])
    means = maps.unit * np.einsum("ijk,ik->ij", rows, batch.discount(targets, scores.mean))
    if not se:
        return means, np.empty(0)
    own = np.square(rows[:, :-1] @ states.roots[:, t]).sum(axis=2)
    coefficients = np.matmul(rows[:, :-1], targets, out=batch.buffers.take("coefficients", *targets.shape))
    return means, own + _variances(batch.responses(coefficients, t), scores, batch).reshape(own.shape)


def _add_sums(maps: Maps, scores: Scores, sums: Sums, totals: Floats) -> None:
    """Add the batch's part of the sums, after the last period that `maps` has taken in."""
    batch, states, t = maps.batch, maps.sweep.states, maps.period
    rows = readouts(states.designs[:, t], batch.x[:, t - 1])[:, :-1]
    totals[:, 0] += sums.of_variances(np.square(rows @ states.roots[:, t]).sum(axis=2).ravel())
    responses = sums.of(batch.responses(rows @ maps.targets(), t))
    totals[:, 1 : 1 + responses.shape[1]] += scores.whiten(responses, batch.buffers)


def _predict(maps: Maps, scores: Scores) -> tuple[Floats, Floats]:
    """Take in the next period. Returns its prediction errors, and their standard deviations."""
    batch, t = maps.batch, maps.period
    innovations, spreads = maps.step(), maps.sweep.spreads[:, t]
    responses = batch.responses(innovations, t)
    errors = maps.unit * (innovations[:, 0, 0] - np.einsum("ij,j->i", responses, scores.mean))
    past = _variances(responses, scores, batch)
    error, steps = np.split(innovations[:, 0, maps.width(t) :], [1], axis=1)
    present = np.square(error * batch.loadings).sum(axis=1) + np.square(steps).sum(axis=1)
    return spreads * errors, spreads * np.sqrt(1.0 + past + present)
