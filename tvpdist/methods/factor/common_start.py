"""Many small regressions that share nothing but a part of their start, in vector lanes.

With β[1] = μ + δ + C γ and γ ~ (0, I), the regressions are separate given γ, and everything is linear in it
(de Jong's augmentation). So the job takes two passes over the partitions:

1. Each innovation is v + Vᵀγ, with the variance F. The sums of V Vᵀ / F and V v / F up to a period give γ's
   precision A and its mean there.
2. The filter or the smoother runs again, and adds γ's part to each result.

The run ends with the factor method's final state. Whatever cannot be done here is left to that method.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.dense.lanes import costs as lanes
from tvpdist.methods.dense.lanes.batch import Task
from tvpdist.methods.dense.lanes.periods import CommonStart
from tvpdist.methods.dense.lanes.solve import Solved, data_of, solve
from tvpdist.methods.dense.partition import empty_paths, lane_paths, placed_columns, written_paths
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import Paths, paths_for
from tvpdist.methods.factor.checkpoint import ALGORITHM as FACTOR_ALGORITHM
from tvpdist.methods.factor.checkpoint import Position
from tvpdist.methods.factor.partitioned_state import PartitionedState
from tvpdist.methods.factor.schedule import FINAL, Cursor
from tvpdist.methods.factor.state import SharedState
from tvpdist.methods.features import COMMON_START_LANES
from tvpdist.methods.protocol import Job, Model, Notes, Plan
from tvpdist.noise import FactorCovariance
from tvpdist.panel.views import can_be_viewed, viewed
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.parallel.passes import Outcome, PartitionLoop, PassProgress
from tvpdist.progress import Progress
from tvpdist.store.sink import ArrayRef, ArrayStore, Checkpoint, ColumnWriter, MemoryArrayStore, ResultSink

ALGORITHM = "common start"
#: Beyond this, A_jj (A⁻¹)_jj says that the normal equations for γ would cost the results their ninth digit.
_MOST_INFLATION = 1e7


class _Declined(Exception):
    """A regression has left its lane, or γ is ill conditioned."""


def plan(model: Model, job: Job, resources: Resources, otherwise: Callable[[], Plan]) -> Plan | None:
    """None unless the model suits. `otherwise` plans the job for the factor method's own steps."""
    prior = model.prior
    sigma = model.noise.sigma
    if prior is None or prior.common is None or job.kind == "rolling":
        return None
    rank = prior.common.shape[1]
    if not COMMON_START_LANES.takes(model.features) or rank > lanes.MOST_COEFFICIENTS:
        return None
    if isinstance(sigma, FactorCovariance) and sigma.loadings.any():
        return None
    separate = _given_common_start(model)
    arrangement = Problem(separate).arrangement
    if not lanes.suits(separate, arrangement):
        return None
    if (division := lanes.divide(model.panel, arrangement, job.kind == "smooth", resources, rank)) is None:
        return None
    state_bytes = 8 * arrangement.shape[0] * (2 * arrangement.shape[1] + 1 + rank)
    return Plan(
        route=f"a common start of rank {rank}, linear in G, in vector lanes, {resources.capacity().where}",
        run=_Setup(model, job, division, resources.executor, otherwise).run,
        seconds=division.seconds,
        stripes=len(division.cuts) - 1,
        memory=division.memory + 3 * state_bytes + 32 * len(model.panel) * rank**2,
        disk=3 * state_bytes,
        chunks=division.cuts,
    )


def _given_common_start(model: Model) -> Model:
    assert model.prior is not None
    return replace(model, prior=replace(model.prior, common=None))


def _run_lanes(model: Model, loop: str, paths: Paths, common: CommonStart, threads: int) -> Solved:
    y, x, first_columns = viewed(model.panel, slice(None))
    task = Task(loop, data_of(y, x, model.noise.scale), paths, common=common)
    return solve(model, task, Problem(_given_common_start(model)).start(), first_columns, threads)


def _moments(model: Model, threads: int) -> Outcome:
    """The first pass over a partition."""
    nothing = CommonStart(np.empty((0, 0)), np.empty((0, 0, 0)))
    solved = _run_lanes(model, "moments", paths_for(0, 0, 0, False, False, False), nothing, threads)
    return Outcome(sums=_sums(solved))


def _sums(solved: Solved) -> Floats:
    """NaN if a regression left its lane, which then shows in the total over partitions."""
    return np.full_like(solved.sums, np.nan) if len(solved.left) else solved.sums


def _posterior(moments: Floats) -> tuple[CommonStart, Floats]:
    """γ after each period, and what its change adds to that period's log-likelihood."""
    if not np.isfinite(moments).all():
        raise _Declined
    rank = moments.shape[1]
    totals = np.concatenate([np.zeros((1, rank, 1 + rank)), moments.cumsum(axis=0)])
    lower = totals[:, :, 1:]
    precisions = np.eye(rank) + lower + np.tril(lower, -1).mT
    try:
        factors = np.linalg.cholesky(precisions)
    except np.linalg.LinAlgError:
        raise _Declined from None
    roots = np.ascontiguousarray(np.triu(np.linalg.inv(factors).mT))
    if (np.square(roots).sum(axis=2) * precisions.diagonal(axis1=1, axis2=2)).max() > _MOST_INFLATION:
        raise _Declined
    means = -(roots @ (roots.mT @ totals[:, :, :1]))

    # p(y) = p(y | γ) p(γ | earlier periods) / p(γ | these too), at any γ; the lanes take the new mean.
    moves = factors[:-1].mT @ np.diff(means, axis=0)
    log_determinants = np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
    llf_obs = -0.5 * np.square(moves).sum(axis=(1, 2)) - np.diff(log_determinants)
    return CommonStart(np.ascontiguousarray(means[:, :, 0]), roots), llf_obs


def _finish(
    model: Model, job: Job, common: CommonStart, paths: Mapping[str, Floats], threads: int
) -> tuple[Floats, SharedState]:
    """The second pass. Returns the log-likelihood given γ, NaN if a regression left, and the last state."""
    solved = _run_lanes(model, job.kind, lane_paths(paths, slice(None), job.se), common, threads)
    R, z, L = solved.state
    state = SharedState(R, z + solved.responses @ common.means[-1], L, solved.responses @ common.roots[-1])
    return _sums(solved), state


class _SecondPass(NamedTuple):
    """What all partitions are given for the second pass."""

    job: Job
    common: CommonStart
    threads: int
    writer: ColumnWriter
    array_store: ArrayStore


def _finish_partition(placed: tuple[Model, int, int], shared: _SecondPass) -> Outcome:
    model, equation, coefficient = placed
    paths = empty_paths(model)
    llf_obs, state = _finish(model, shared.job, shared.common, paths, shared.threads)
    wanted = slice(shared.job.first, len(model.panel))
    written = shared.writer.write(placed_columns(paths, shared.job, wanted, equation, coefficient), wanted)
    name = f"rows-{coefficient}-{coefficient + len(state.z)}"
    return Outcome([written], llf_obs, {name: [shared.array_store.put(state.bundle())]})


@dataclass(frozen=True)
class _Setup:
    model: Model
    job: Job
    division: lanes.Division
    executor: Executor
    otherwise: Callable[[], Plan]

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        if self._has_state(sink.latest_of(FACTOR_ALGORITHM)):
            return self.otherwise().run(sink, progress)
        in_memory = not self.executor.remote and can_be_viewed(self.model.panel)
        paths = sink.in_place(written_paths(self.job)) if in_memory else None
        try:
            llf_obs, refs_by_rows = self._whole(paths) if paths else self._by_partitions(sink, progress)
            if np.isnan(llf_obs).any():
                raise _Declined
        except _Declined:
            return self.otherwise().run(sink, progress)

        periods = len(self.model.panel)
        sink.write(slice(self.job.first, periods), {"llf_obs": llf_obs[self.job.first :]})
        assert self.model.prior is not None and self.model.prior.common is not None
        rank = self.model.prior.common.shape[1]
        cursor = Cursor(periods, self.job.first if self.job.kind == "smooth" else periods)
        ended = Position(cursor, {FINAL: PartitionedState(rank, refs_by_rows)}, rank=rank)
        position, bundles = ended.recorded(self.job, periods, MemoryArrayStore())
        sink.commit(Checkpoint(position | {"finished": []}, bundles))
        return {"tolerance": self.job.tolerance, "rank": rank}

    def _has_state(self, checkpoint: Checkpoint | None) -> bool:
        """Whether the factor method has a state from which it need not go over the whole sample."""
        if checkpoint is None or not checkpoint.position.get("states"):
            return False
        return self.job.kind == "filter" or checkpoint.position["periods"] == len(self.model.panel)

    def _whole(self, paths: Mapping[str, Floats]) -> tuple[Floats, dict[tuple[int, int], ArrayRef]]:
        threads = self.division.threads
        common, llf_obs = _posterior(np.asarray(_moments(self.model, threads).sums))
        given_common, state = _finish(self.model, self.job, common, paths, threads)
        return llf_obs + given_common, {(0, len(state.z)): MemoryArrayStore().put(state.bundle())}

    def _by_partitions(
        self, sink: ResultSink, progress: Progress
    ) -> tuple[Floats, dict[tuple[int, int], ArrayRef]]:
        """The second pass is told from the first by its bundle "moments"."""
        model = self.model
        cuts = self.division.cuts
        threads = self.division.threads
        periods = len(model.panel)
        array_store = sink.array_store or MemoryArrayStore()
        position: dict[str, Any] = {"algorithm": ALGORITHM, "periods": periods}
        latest = sink.latest_of(ALGORITHM)
        state = PassProgress()
        if latest is not None and latest.position["periods"] == periods:
            state = PassProgress.restored(latest)

        if "moments" not in state.bundles:
            progress.stage("Estimating the common start", cuts[-1], state.count)
            loop = PartitionLoop(cuts, model.select, self.executor, sink, progress)
            loop.visit(state, _moments, threads, position, periods)
            state = PassProgress(bundles={"moments": [array_store.put({"moments": np.asarray(state.sums)})]})
        common, llf_obs = _posterior(state.bundles["moments"][0].load()["moments"])

        def placed(equations: slice) -> tuple[Model, int, int]:
            return model.select(equations), equations.start, int(model.panel.layout.offsets[equations.start])

        progress.stage("Smoothing" if self.job.kind == "smooth" else "Filtering", cuts[-1], state.count)
        shared = _SecondPass(self.job, common, threads, sink.column_writer(), array_store)
        loop = PartitionLoop(cuts, placed, self.executor, sink, progress)
        loop.visit(state, _finish_partition, shared, position, periods)
        refs_by_rows = {}
        for name, refs in state.bundles.items():
            if name.startswith("rows-"):
                _, low, high = name.split("-")
                refs_by_rows[int(low), int(high)] = refs[0]
        return llf_obs + np.asarray(state.sums), refs_by_rows
