"""Wide panels whose equations fall into separate blocks, solved by partitions of whole blocks.

The partitions' final states are stacked, so a finished run is just like one that was never divided.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Flags
from tvpdist.methods.dense.checkpoint import DenseCheckpoint, arithmetic_notes, flagged, stretches
from tvpdist.methods.dense.costs import job_seconds, merges_states, state_bytes
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.lanes import costs as lanes
from tvpdist.methods.dense.operations import empty_state
from tvpdist.methods.dense.packing import STATE_KEYS
from tvpdist.methods.dense.partition import Partition, dense_plan, empty_paths, placed_columns, written_paths
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.dense.whole import load_whole, save_whole
from tvpdist.methods.protocol import Job, Model, Notes, Plan
from tvpdist.noise import FactorCovariance
from tvpdist.panel.views import can_be_viewed
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.parallel.partition import even_cuts, footprint
from tvpdist.parallel.passes import Outcome, PartitionLoop, PassProgress
from tvpdist.progress import Progress
from tvpdist.store.sink import ArrayStore, ColumnWriter, MemoryArrayStore, ResultSink

ALGORITHM = "separate"
#: Seconds. A partition can be checkpointed only when it ends, so longer work is left to the dense route.
_LONGEST_PARTITION = 60.0
#: With fewer equations in memory, going through time once is as quick, and keeps more states to return to.
_WIDE = 2000


def plan(model: Model, job: Job, resources: Resources) -> Plan | None:
    """None unless the job is better done by partitions of whole blocks."""
    sigma = model.noise.sigma
    panel = model.panel
    if isinstance(sigma, FactorCovariance) and sigma.loadings.any():
        return None
    count = len(panel.layout.widths)
    each = footprint(panel)
    capacity = resources.capacity()
    wide = count * each > capacity.partition and (panel.lazy or count >= _WIDE)
    divided = wide or capacity.threads or resources.stripes
    if not divided and count < lanes.FEWEST:
        return None
    arrangement = Problem(model).arrangement
    if lanes.suits(model, arrangement):
        in_lanes = _plan_lanes(model, job, arrangement, resources)
        if in_lanes is not None:
            return in_lanes
    if not divided or len(arrangement.blocks) == 2:
        return None
    return _plan_dense_steps(model, job, arrangement, resources)


def _plan_dense_steps(model: Model, job: Job, arrangement: Arrangement, resources: Resources) -> Plan | None:
    """None if the blocks cannot be dealt into partitions that are small and quick enough."""
    count = len(arrangement.widths)
    each = footprint(model.panel)
    capacity = resources.capacity()
    seconds = job_seconds(arrangement, model, job)
    most = min(capacity.partition / each, count * 0.25 * _LONGEST_PARTITION / seconds)
    cuts = _between_blocks(even_cuts(count, most, capacity.threads, resources.stripes), arrangement)
    sizes = np.diff(cuts)
    # Blocks that are interleaved, large or few are left whole, or striped.
    if (
        len(sizes) < 2
        or sizes.max() * each > 2 * capacity.partition
        or 2 * len(sizes) < min(capacity.threads, count)
    ):
        return None
    # The partition with the largest block needs the most.
    first = arrangement.blocks[arrangement.block_sizes.argmax()]
    widest = int(np.searchsorted(cuts, first, "right")) - 1
    allowed = capacity.memory // 2
    heaviest = dense_plan(model.select(slice(cuts[widest], cuts[widest + 1])), job, allowed)
    if heaviest.memory > allowed or heaviest.seconds > _LONGEST_PARTITION:
        return None
    return Plan(
        route=f"{len(arrangement.blocks) - 1:,} separate blocks, {capacity.where}",
        run=_Setup(model, job, arrangement, cuts, allowed, resources.executor).run,
        seconds=max(seconds / max(capacity.threads, 1), heaviest.seconds),
        stripes=len(sizes),
        memory=max(heaviest.memory + int(sizes.max()) * each, 3 * state_bytes(arrangement)),
        disk=3 * state_bytes(arrangement),
        chunks=cuts,
    )


def _plan_lanes(model: Model, job: Job, arrangement: Arrangement, resources: Resources) -> Plan | None:
    division = lanes.divide(model.panel, arrangement, merges_states(model, job), resources)
    if division is None:
        return None
    capacity = resources.capacity()
    cuts = division.cuts
    setup = _Setup(model, job, arrangement, cuts, capacity.memory // 4, resources.executor, division.threads)
    return Plan(
        route=f"{len(arrangement.widths):,} separate blocks in vector lanes, {capacity.where}",
        run=setup.run,
        seconds=division.seconds,
        stripes=len(cuts) - 1,
        memory=division.memory + 3 * state_bytes(arrangement),
        disk=3 * state_bytes(arrangement),
        chunks=cuts,
    )


def _between_blocks(cuts: tuple[int, ...], arrangement: Arrangement) -> tuple[int, ...]:
    """Move each cut on to where no block has equations on both sides, in the user's order."""
    possible = arrangement.blocks
    if arrangement.order is not None:
        reach = np.append(0, np.maximum.accumulate(arrangement.order) + 1)
        possible = possible[reach[possible] == possible]
    return tuple(np.unique(possible[np.searchsorted(possible, cuts)]).tolist())


class _PlacedPartition(NamedTuple):
    partition: Partition
    #: Where its columns of the results begin.
    equation: int
    coefficient: int


class _Shared(NamedTuple):
    """What all partitions' tasks are given."""

    writer: ColumnWriter
    array_store: ArrayStore
    lane_threads: int


def _solve(placed: _PlacedPartition, shared: _Shared) -> Outcome:
    """A partition's task: solve it, write its columns of the results, and store its final state."""
    partition = placed.partition
    layout = partition.model.panel.layout
    periods = len(partition.model.panel)
    if shared.lane_threads:
        room = empty_paths(partition.model)
        solution = partition.in_lanes(room, max(len(layout.widths) // 2, 1), shared.lane_threads)
    else:
        solution = partition.by_dense_steps()
    wanted = slice(partition.first, periods)
    columns = placed_columns(solution.paths, partition.job, wanted, placed.equation, placed.coefficient)
    rows = dict(zip(STATE_KEYS, solution.final, strict=True))
    rows["covariance"] = np.ravel([[0, 0], *solution.covariance])  # so that it is never empty
    bundles = {f"rows-{placed.coefficient}": [shared.array_store.put(rows)]}
    return Outcome([shared.writer.write(columns, wanted)], solution.paths["llf_obs"][wanted], bundles)


@dataclass(frozen=True)
class _Setup:
    model: Model
    job: Job
    arrangement: Arrangement
    cuts: tuple[int, ...]
    memory: int
    executor: Executor
    #: The threads that share a partition's lanes; 0 if it takes the dense steps.
    lane_threads: int = 0

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        periods = len(self.model.panel)
        resumed = self._resume(sink)
        latest = sink.latest()
        before = [] if latest is None else latest.position.get("covariance", [])
        covariance = flagged(before, periods)
        if resumed is None:
            return arithmetic_notes(covariance[self.job.first :])
        done, first, rows = resumed
        start = load_whole(Saved(rows, done.bundles["start"]), self.arrangement) if rows else None
        whole = Partition(self.model, self.job, first, start, self.memory)

        progress.stage("Filtering" if self.job.kind == "filter" else "Smoothing", self.cuts[-1], done.count)
        undivided = self.lane_threads and not self.executor.remote and can_be_viewed(self.model.panel)
        paths = sink.in_place(written_paths(self.job)) if undivided else None
        if paths:
            final = whole.in_lanes(paths, self.cuts[1], self.lane_threads, progress.advance).final
            covariance[first:] = False
        else:
            position = {"algorithm": ALGORITHM, "periods": periods, "first": first, "rows": rows}
            self._visit(whole, done, position | {"covariance": before}, sink, progress)
            final, everywhere = self._stacked(done)
            covariance[first:] = everywhere[first:]

        saved = save_whole(final, self.arrangement, sink.array_store or MemoryArrayStore())
        backward_pass = None
        if self.job.kind != "filter":
            backward_pass = {"form": "states", "periods": periods, "end": first}
        finished = DenseCheckpoint(
            separate=True,
            filtered=periods,
            forward={periods: saved},
            smoother=backward_pass,
            covariance=stretches(covariance),
        )
        sink.commit(finished.written(periods))
        return arithmetic_notes(covariance[self.job.first :])

    def _visit(
        self,
        whole: Partition,
        done: PassProgress,
        position: Mapping[str, Any],
        sink: ResultSink,
        progress: Progress,
    ) -> None:
        """Solve the partitions that are not `done` yet."""
        offsets = self.model.panel.layout.offsets
        periods = slice(whole.first, len(self.model.panel))

        def placed(equations: slice) -> _PlacedPartition:
            rows = slice(int(offsets[equations.start]), int(offsets[equations.stop]))
            start = None if whole.state is None else SqrtState(*(array[rows] for array in whole.state))
            partition = replace(whole, model=self.model.select(equations), state=start)
            return _PlacedPartition(partition, equations.start, rows.start)

        shared = _Shared(sink.column_writer(), sink.array_store or MemoryArrayStore(), self.lane_threads)
        loop = PartitionLoop(self.cuts, placed, self.executor, sink, progress)
        loop.visit(done, _solve, shared, position, periods.stop - periods.start)
        assert done.sums is not None
        sink.write(periods, {"llf_obs": done.sums})

    def _resume(self, sink: ResultSink) -> tuple[PassProgress, int, list[int]] | None:
        """The pass so far, its first period, and the cuts of the bundles "start"; None if all is done."""
        latest = sink.latest()
        periods = len(self.model.panel)
        if latest is not None and latest.algorithm == ALGORITHM and latest.position["periods"] == periods:
            return PassProgress.restored(latest), latest.position["first"], latest.position["rows"]
        checkpoint = DenseCheckpoint.read(latest)
        if checkpoint is not None and self.job.kind == "smooth":
            backward_pass = checkpoint.smoother
            if (
                backward_pass is not None
                and backward_pass["periods"] == periods
                and backward_pass["end"] <= self.job.first
            ):
                return None
        elif checkpoint is not None and checkpoint.forward:
            done = max(checkpoint.forward)
            if done == periods:
                return None
            if checkpoint.separate:
                saved = checkpoint.forward[done]
                return PassProgress(bundles={"start": saved.refs}), done, list(saved.rows)
        return PassProgress(), self.job.first, []

    def _stacked(self, done: PassProgress) -> tuple[SqrtState, Flags]:
        """The partitions' last states as one, and the periods that all of them took in covariance form."""
        whole = empty_state(*self.arrangement.shape)
        everywhere = np.ones(len(self.model.panel), bool)
        for name, refs in done.bundles.items():
            if not name.startswith("rows-"):
                continue
            low = int(name.removeprefix("rows-"))
            bundle = refs[0].load()
            covariance = np.reshape(bundle.get("covariance", np.empty(0)), (-1, 2)).astype(int)
            everywhere &= flagged(covariance.tolist(), len(everywhere))
            R, z, L = (bundle[key] for key in STATE_KEYS)
            rows = slice(low, low + len(z))
            whole.R[rows, : R.shape[1]] = R
            whole.z[rows] = z
            whole.L[rows, : L.shape[1]] = L
        return whole, everywhere
