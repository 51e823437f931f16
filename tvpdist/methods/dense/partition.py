"""Solving one partition of a panel of separate blocks: in lanes if it suits them, or by the dense steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense import plan as dense
from tvpdist.methods.dense.checkpoint import DenseCheckpoint
from tvpdist.methods.dense.costs import merges_states
from tvpdist.methods.dense.mixing import mix_paths
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.whole import load_whole, save_whole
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
    """Views of these periods, as the lanes take them: `bse` has no columns unless it is wanted."""
    views = Paths(*(paths[name][periods] for name in PATHS))
    return views if se else views._replace(bse=np.empty((len(views.params), 0)))


def placed_columns(
    paths: Mapping[str, Floats], job: Job, periods: slice, equation: int, coefficient: int
) -> dict[str, tuple[int, Floats]]:
    """For a `ColumnWriter`: the paths of a partition that begins at this equation and this coefficient."""
    return {
        name: (coefficient if name in BY_COEFFICIENT else equation, paths[name][periods])
        for name in written_paths(job)
        if name != "llf_obs"
    }


def dense_plan(model: Model, job: Job, memory: int) -> Plan:
    """A partition's own plan, with whole states in `memory` bytes."""
    return dense.plan_whole(Problem(model), job, Resources(), memory)


@dataclass(frozen=True)
class Partition:
    """Some regressions that nothing ties to the others, as a model of their own, and their job."""

    model: Model
    job: Job
    #: The first period whose results are wanted.
    first: int
    #: The state that a filter goes on from in that period. It may have spare columns.
    state: SqrtState | None
    #: The bytes that the dense steps may use.
    memory: int

    def by_dense_steps(self) -> Solution:
        """Run the dense method on the partition, in memory."""
        model = self.model
        panel = self.model.panel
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
        dense_plan(model, self.job, self.memory).run(sink, Progress(False))
        checkpoint = DenseCheckpoint.read(sink.latest())
        assert checkpoint is not None
        final = load_whole(checkpoint.forward[len(panel)], arrangement)
        return Solution(sink.paths, final, checkpoint.covariance)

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

        model = self.model
        job = self.job
        periods = slice(0 if self.state is None else self.first, None)
        y, x, first_columns = viewed(model.panel, periods)
        scale = None if model.noise.scale is None else model.noise.scale[periods]
        views = lane_paths(paths, periods, job.se)

        merges = merges_states(model, job)
        loop = "smooth" if merges else "filter"
        task = Task(
            loop, data_of(y, x, scale), views, opening=periods.start == 0, growth=model.state_equation.growth
        )
        start = Problem(model).start() if self.state is None else self.state
        final, left, llf_obs, _ = solve(model, task, start, first_columns, threads, report)
        views.llf_obs[:] = llf_obs
        if job.kind == "smooth" and not merges:
            with np.errstate(all="ignore"):  # in the columns of those that left their lanes
                mix_paths(model, views)

        for some in spans(even_cuts(len(left), most)):
            self._solve_apart(left[some], paths, final)
            if report is not None:
                report(some.stop - some.start)
        return Solution(paths, final, [])

    def _solve_apart(self, equations: Ints, paths: Mapping[str, Floats], final: SqrtState) -> None:
        """Solve these regressions by the dense steps, and put what they give among the others'."""
        rows = self.model.panel.layout.columns_of(equations)
        state = None if self.state is None else SqrtState(*(array[rows] for array in self.state))
        found = replace(self, model=self.model.select(equations), state=state).by_dense_steps()
        wanted = slice(self.first, None)
        for name, path in found.paths.items():
            if name == "llf_obs":
                paths[name][wanted] += path[wanted]
            else:
                columns = rows if name in BY_COEFFICIENT else equations
                paths[name][wanted, columns] = path[wanted]
        final.R[rows, : found.final.R.shape[1]] = found.final.R
        final.z[rows] = found.final.z
        final.L[rows, : found.final.L.shape[1]] = found.final.L
