"""The second half of a step: given the shared errors, a partition's results and its next state."""

from collections.abc import Iterable

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg.blas import gemm
from tvpdist.methods.factor.batch import RegressionBatch
from tvpdist.methods.factor.compression import Compression
from tvpdist.methods.factor.coupled import SharedEstimate, Solution
from tvpdist.methods.factor.local_filter import folded, readouts
from tvpdist.methods.factor.maps import Maps
from tvpdist.methods.factor.schedule import FactorStep, FilterRun
from tvpdist.methods.factor.smoothing import SharedCovariance, SharedRoot, smooth
from tvpdist.methods.factor.state import Regressions, SharedState
from tvpdist.methods.factor.summing import SUMS
from tvpdist.methods.forgetting import Smoothed, smooth_back
from tvpdist.methods.protocol import Job
from tvpdist.methods.sums import Sums
from tvpdist.store.sink import Bundle, ColumnWriter, WrittenColumns


class PathColumns:
    """A partition's columns of the paths, in the rows that a step gives."""

    def __init__(self, regressions: Regressions, solution: Solution, job: Job) -> None:
        step = solution.step
        count = len(regressions.widths)
        size = len(regressions.drift_roots)
        #: The periods of the one-step errors, and those of the estimates.
        self.predicted = range(step.first, step.stop) if step.predicts else range(0)
        self.estimated = range(0)
        if step.filters:
            self.estimated = range(step.first, step.stop)
        elif step.smooths:
            self.estimated = range(max(step.start, job.first), step.stop)
        self.errors, self.errors_se = np.empty((2, len(self.predicted), count))
        self.params = np.empty((len(self.estimated), size))
        self.fitted = np.empty((len(self.estimated), count))
        self.bse = np.empty((len(self.estimated), size if job.se else 0))
        #: The partition's part of the sums, as `summing.py` describes it.
        self.totals = np.empty((0, 0, 0))
        if regressions.sums is not None:
            order = step.order(regressions.sharing.shocks)
            self.totals = np.zeros((len(self.estimated), regressions.sums.count, order))

    def record(self, batch: RegressionBatch, rows: int | slice, means: Floats, variances: Floats) -> None:
        """Take the means of β and x β, (..., regressions, k + 1), and the variances of β."""
        self.params[rows, batch.columns] = means[..., :-1]
        self.fitted[rows, batch.equations] = means[..., -1]
        if self.bse.size:
            self.bse[rows, batch.columns] = np.sqrt(variances)

    def smooth_from_filtered(self, regressions: Regressions, x: Floats, later: Bundle | None) -> Bundle:
        """Turn filtered estimates into smoothed ones under forgetting. Returns what earlier rows need."""
        offsets = np.append(0, np.cumsum(regressions.widths))
        x = x[-len(self.estimated) :]
        carried = None if later is None else Smoothed(later["params"], later["variances"])
        paths = self.params, self.bse, self.fitted
        params, variances = smooth_back(*paths, x, offsets, regressions.state_equation, carried)
        return {"params": params, "variances": variances}

    def deliver(self, writer: ColumnWriter, equation: int, coefficient: int) -> list[WrittenColumns]:
        """The partition's columns begin at this `equation` and `coefficient`."""

        def write(paths: dict[str, tuple[int, Floats]], periods: range) -> list[WrittenColumns]:
            return [writer.write(paths, slice(periods.start, periods.stop))] if periods else []

        if self.totals.shape[1]:
            return write({SUMS: (equation, self.totals)}, self.estimated)
        errors = {"errors": (equation, self.errors), "errors_se": (equation, self.errors_se)}
        estimates = {"params": (coefficient, self.params), "fitted": (equation, self.fitted)}
        if self.bse.size:
            estimates["bse"] = (coefficient, self.bse)
        return write(errors, self.predicted) + write(estimates, self.estimated)


def finish(
    batches: Iterable[RegressionBatch], regressions: Regressions, solution: Solution, job: Job, memory: int
) -> tuple[PathColumns, SharedState | None]:
    """The partition's results, and its next state if the step compresses."""
    step = solution.step
    compression = solution.compression
    columns = PathColumns(regressions, solution, job)
    size, widest = regressions.drift_roots.shape
    state = None if compression is None else SharedState.blank(size, widest, compression.rank)
    shared = _for_smoothing(regressions, solution, job.se)

    def wanted(path: Floats) -> Floats:
        """Of the step's periods in its direction, those that the job wants, in the order of time."""
        return path[step.direction][-len(columns.estimated) :]

    for batch in batches:
        sums = None if regressions.sums is None else regressions.sums.select(batch.columns.ravel())
        for run, estimates in zip(step.filter_runs, solution.filtered, strict=True):
            maps = Maps(batch.during(run.within(step.data_periods)))
            _filter(maps, step, run, estimates, sums, job.se, columns)
        # Only windows have several runs, and they neither compress nor smooth.
        if state is not None and compression is not None:
            state.place(batch.columns, _compressed(maps, compression, step.kind == "merge"))
        if shared is not None:
            near_exact = regressions.near_exact[batch.equations]
            means, variances = smooth(maps.batch, maps.filter, shared, near_exact, memory)
            columns.record(batch, slice(None), wanted(means.swapaxes(0, 1)), wanted(variances.swapaxes(0, 1)))
    if isinstance(shared, SharedRoot) and regressions.sums:
        columns.totals = wanted(shared.totals)
    return columns, state


def _for_smoothing(
    regressions: Regressions, solution: Solution, se: bool
) -> SharedCovariance | SharedRoot | None:
    """ξ in the form that the step's smoother takes, if it has one."""
    sharing = regressions.sharing
    if solution.smoothed is None:
        return None
    if sharing.steps or regressions.sums:
        return SharedRoot(solution.smoothed, solution.step, sharing, se, regressions.sums)
    return SharedCovariance(solution.smoothed, solution.step, sharing.factors, se)


def _filter(
    maps: Maps,
    step: FactorStep,
    run: FilterRun,
    estimates: list[SharedEstimate],
    sums: Sums | None,
    se: bool,
    columns: PathColumns,
) -> None:
    """Take `maps` through the run, and put its filtered estimates and one-step errors into `columns`."""
    batch = maps.batch
    maps.skip(run.first - run.start)
    for end, estimate in zip(run.ends, estimates, strict=False):
        # The periods before `end` have been taken in, and `estimate` is ξ given them.
        row = end - step.first
        within_window = step.window is None or maps.period <= step.window
        if step.filters and row > 0 and within_window:
            if sums is None:
                columns.record(batch, row - 1, *_coefficients(maps, estimate, se))
            else:
                _add_sums(maps, estimate, sums, columns.totals[row - 1])
        if end == run.stop:
            break
        if step.predicts and sums is None:
            errors, errors_se = _predict(maps, estimate)
            columns.errors[row, batch.equations] = errors
            columns.errors_se[row, batch.equations] = errors_se
        else:
            maps.skip(1)


def _compressed(maps: Maps, compression: Compression, merged: bool) -> SharedState:
    """The state after the stretch, given all regressions. Dropped columns join each one's own noise."""
    R, L, weights = maps.end(merged)
    transform, rank = compression
    rows = maps.rows(weights)
    out = maps.batch.buffers.take("compressed", len(rows), transform.shape[1])
    gemm(1.0, rows, False, transform, False, 0.0, out)
    z, kept, dropped = np.split(out.reshape(*R.shape[:2], -1), [1, 1 + rank], axis=2)
    return SharedState(R, maps.unit * z[:, :, 0], folded(L, dropped), kept)


def _variances(responses: Floats, estimate: SharedEstimate, batch: RegressionBatch) -> Floats:
    """What the shared errors add to the variance of each row of `responses`, which are overwritten."""
    white = estimate.whiten(responses, batch.buffers)
    return np.einsum("ij,ij->i", white, white)


def _coefficients(maps: Maps, estimate: SharedEstimate, se: bool) -> tuple[Floats, Floats]:
    """β and x β after the last period that `maps` has taken in, and the variances of β."""
    batch = maps.batch
    states = maps.filter.states
    t = maps.period
    z = maps.of_z()
    rows = readouts(states.R[:, t], batch.x[:, t - 1])
    means = maps.unit * np.einsum("ijk,ik->ij", rows, batch.values_given(z, estimate.mean))
    if not se:
        return means, np.empty(0)
    local = np.square(rows[:, :-1] @ states.L[:, t]).sum(axis=2)
    coefficients = np.matmul(rows[:, :-1], z, out=batch.buffers.take("coefficients", *z.shape))
    shared = _variances(batch.responses(coefficients, t), estimate, batch)
    return means, local + shared.reshape(local.shape)


def _add_sums(maps: Maps, estimate: SharedEstimate, sums: Sums, totals: Floats) -> None:
    """Add the batch's part of the sums, after the last period that `maps` has taken in."""
    batch = maps.batch
    states = maps.filter.states
    t = maps.period
    rows = readouts(states.R[:, t], batch.x[:, t - 1])[:, :-1]
    totals[:, 0] += sums.of_variances(np.square(rows @ states.L[:, t]).sum(axis=2).ravel())
    responses = sums.of(batch.responses(rows @ maps.of_z(), t))
    totals[:, 1 : 1 + responses.shape[1]] += estimate.whiten(responses, batch.buffers)


def _predict(maps: Maps, estimate: SharedEstimate) -> tuple[Floats, Floats]:
    """Take in the next period. Returns its prediction errors, and their standard deviations."""
    batch = maps.batch
    t = maps.period
    innovations = maps.step()
    innovation_sd = maps.filter.innovation_sd[:, t]
    responses = batch.responses(innovations, t)
    errors = maps.unit * (innovations[:, 0, 0] - np.einsum("ij,j->i", responses, estimate.mean))
    # Of unit variance given ξ, an innovation gains variance from ξ so far and from this period's shocks.
    past = _variances(responses, estimate, batch)
    error, steps = np.split(innovations[:, 0, maps.width(t) :], [1], axis=1)
    present = np.square(error * batch.loadings).sum(axis=1) + np.square(steps).sum(axis=1)
    return innovation_sd * errors, innovation_sd * np.sqrt(1.0 + past + present)
