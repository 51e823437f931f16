"""Solving one partition of a panel of separate blocks: in lanes if it suits them, or by the dense steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense import plan as dense
from tvpdist.methods.dense.checkpoint import DenseCheckpoint
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.whole import load_whole, save_whole
from tvpdist.methods.forgetting import smooth_back
from tvpdist.methods.protocol import Job, Model, Plan
from tvpdist.panel.panel import Panel
from tvpdist.panel.views import viewed
from tvpdist.parallel.executor import Resources
from tvpdist.parallel.partition import even_cuts, spans
from tvpdist.progress import Progress
from tvpdist.store.sink import PATHS, MemoryArrayStore, ResultSink, path_shapes

#: The paths that have a column for each coefficient.
BY_COEFFICIENT = ("params", "bse")


class Solution(NamedTuple):
    #: For all periods, though only those from the partition's `first` on need be filled.
    paths: Mapping[str, Floats]
    final: SqrtState
    #: The stretches of periods that went in covariance form.
    covariance: list[list[int]]


def written_paths(job: Job) -> list[str]:
    return [name for name in PATHS if name != "bse" or job.se]


def empty_paths(model: Model) -> dict[str, Floats]:
    layout = model.panel.layout
    shapes = path_shapes(len(model.panel), len(layout.widths), int(layout.offsets[-1]))
    return {name: np.empty(shape) for name, shape in shapes.items()}


def lane_paths(paths: Mapping[str, Floats], periods: slice, se: bool) -> Paths:
    """As the lanes take them."""
    own = Paths(*(paths[name][periods] for name in PATHS))
    return own if se else own._replace(bse=np.empty((len(own.params), 0)))


def placed_columns(
    paths: Mapping[str, Floats], job: Job, periods: slice, equation: int, coefficient: int
) -> dict[str, tuple[int, Floats]]:
    """For a `ColumnWriter`: the paths of a partition that begins at this equation and this coefficient."""
    return {
        name: (coefficient if name in BY_COEFFICIENT else equation, paths[name][periods])
        for name in written_paths(job)
        if name != "llf_obs"
    }


def own_plan(model: Model, job: Job, memory: int) -> Plan:
    return dense.plan_whole(Problem(model), job, Resources(), memory)


@dataclass(frozen=True)
class Partition:
    model: Model
    job: Job
    #: The first period whose results are wanted.
    first: int
    #: The state that a filter goes on from in that period. It may have spare columns.
    state: SqrtState | None
    #: The bytes that the dense steps may use.
    memory: int

    def by_dense_steps(self) -> Solution:
        model, panel = self.model, self.model.panel
        arrangement = Problem(model).arrangement
        size, regressors, width = arrangement.shape
        sink = ResultSink(path_shapes(len(panel), len(panel.layout.widths), size))
        if self.state is not None:
            R, z, L = self.state
            saved = save_whole(SqrtState(R[:, :regressors], z, L[:, :width]), arrangement, MemoryArrayStore())
            start = DenseCheckpoint(len(arrangement.blocks) > 2, self.first, {self.first: saved})
            sink.commit(start.written(len(panel)))
        elif panel.lazy:
            model = replace(model, panel=Panel.from_flat(panel.layout, panel.time, *panel.read()))
        own_plan(model, self.job, self.memory).run(sink, Progress(False))
        checkpoint = DenseCheckpoint.read(sink.latest())
        assert checkpoint is not None
        return Solution(
            sink.paths, load_whole(checkpoint.forward[len(panel)], arrangement), checkpoint.covariance
        )

    def in_lanes(
        self,
        paths: Mapping[str, Floats],
        most: int,
        threads: int = 1,
        report: Callable[[int], None] | None = None,
    ) -> Solution:
        """Fill `paths`. The regressions that leave their lanes take the dense steps, `most` at a time."""
        from tvpdist.methods.dense.lanes.batch import Task
        from tvpdist.methods.dense.lanes.solve import data_of, solve

        model, job = self.model, self.job
        equation = model.state_equation
        periods = slice(0 if self.state is None else self.first, None)
        y, x, first_columns = viewed(model.panel, periods)
        scale = None if model.noise.scale is None else model.noise.scale[periods]
        own = lane_paths(paths, periods, job.se)

        merges = job.kind == "smooth" and equation.reversible
        loop = "smooth" if merges else "filter"
        task = Task(loop, data_of(y, x, scale), own, periods.start == 0, equation.growth)
        start = Problem(model).start() if self.state is None else self.state
        final, left, llf_obs, _ = solve(model, task, start, first_columns, threads, report)
        own.llf_obs[:] = llf_obs
        if job.kind == "smooth" and not merges:
            _smooth_filtered(model, own)

        for span in spans(even_cuts(len(left), most)):
            self._paste(left[span], paths, final)
            if report is not None:
                report(span.stop - span.start)
        return Solution(paths, final, [])

    def _paste(self, equations: Ints, paths: Mapping[str, Floats], final: SqrtState) -> None:
        """Solve these regressions by the dense steps, and put what they give among the others'."""
        rows = self.model.panel.layout.columns_of(equations)
        state = None if self.state is None else SqrtState(*(array[rows] for array in self.state))
        found = replace(self, model=self.model.select(equations), state=state).by_dense_steps()
        wanted = slice(self.first, None)
        for name, path in found.paths.items():
            if name == "llf_obs":
                paths[name][wanted] += path[wanted]
            else:
                paths[name][wanted, rows if name in BY_COEFFICIENT else equations] = path[wanted]
        final.R[rows, : found.final.R.shape[1]] = found.final.R
        final.z[rows] = found.final.z
        final.L[rows, : found.final.L.shape[1]] = found.final.L


def _smooth_filtered(model: Model, paths: Paths) -> None:
    """Where there is no backward filter, the smoother needs only the filter's paths."""
    panel = model.panel
    length = max(1, 1_000_000 // paths.params.shape[1])
    later = None
    for start in reversed(range(0, len(panel), length)):
        some = slice(start, start + length)
        x = panel.read_raw(some)[1]
        with np.errstate(all="ignore"):  # in the columns of those that left their lanes
            estimates = paths.params[some], paths.bse[some], paths.fitted[some]
            later = smooth_back(*estimates, x, panel.layout.offsets, model.state_equation, later)
