"""Wide panels whose equations fall into separate blocks: each partition runs the dense algorithm on its own.

The partitions' final states are stacked, so a finished run is just like one that was never divided.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags
from tvpdist.methods.dense import plan as dense
from tvpdist.methods.dense.checkpoint import DenseCheckpoint, arithmetic_notes, flagged, stretches
from tvpdist.methods.dense.costs import job_seconds, state_bytes
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.operations import empty_state
from tvpdist.methods.dense.packing import STATE_KEYS
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.dense.whole import load_whole, save_whole
from tvpdist.methods.protocol import Job, Model, Notes, Plan
from tvpdist.noise import FactorCovariance
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.parallel.partition import even_cuts, footprint
from tvpdist.parallel.passes import Outcome, PartitionLoop, PassProgress
from tvpdist.progress import Progress
from tvpdist.store.sink import ArrayStore, ColumnWriter, MemoryArrayStore, ResultSink, path_shapes

ALGORITHM = "separate"
#: A partition can be checkpointed only when it ends. Longer work is left to the dense route.
_LONGEST_PARTITION = 60.0
#: With fewer equations in memory, going through time once is as quick, and keeps more states to return to.
_WIDE = 2000


def plan(model: Model, job: Job, resources: Resources) -> Plan | None:
    """None unless the job is better done by partitions of whole blocks."""
    sigma, panel = model.noise.sigma, model.panel
    if isinstance(sigma, FactorCovariance) and sigma.loadings.any():
        return None
    count, each = len(panel.layout.widths), footprint(panel)
    capacity = resources.capacity()
    wide = count * each > capacity.partition and (panel.lazy or count >= _WIDE)
    if not (wide or capacity.threads or resources.stripes):
        return None
    arrangement = Problem(model).arrangement
    if len(arrangement.blocks) == 2:
        return None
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
    first = arrangement.blocks[arrangement.block_sizes.argmax()]
    widest = int(np.searchsorted(cuts, first, "right")) - 1
    allowed = capacity.memory // 2
    heaviest = _own_plan(model.select(slice(cuts[widest], cuts[widest + 1])), job, allowed)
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


def _between_blocks(cuts: tuple[int, ...], arrangement: Arrangement) -> tuple[int, ...]:
    """Move each cut on to where no block has equations on both sides, in the user's order."""
    possible = arrangement.blocks
    if arrangement.order is not None:
        reach = np.append(0, np.maximum.accumulate(arrangement.order) + 1)
        possible = possible[reach[possible] == possible]
    return tuple(np.unique(possible[np.searchsorted(possible, cuts)]).tolist())


def _own_plan(model: Model, job: Job, memory: int) -> Plan:
    return dense.plan_whole(Problem(model), job, Resources(), memory)


class _Partition(NamedTuple):
    model: Model
    #: Where its columns of the results begin.
    equation: int
    coefficient: int
    #: Its rows of the state that a filter goes on from.
    state: SqrtState | None


class _Orders(NamedTuple):
    job: Job
    #: The first period whose results are wanted.
    first: int
    memory: int
    writer: ColumnWriter
    array_store: ArrayStore


def _solve(partition: _Partition, orders: _Orders) -> Outcome:
    model, panel = partition.model, partition.model.panel
    arrangement, wanted = Problem(model).arrangement, slice(orders.first, len(panel))
    size, regressors, width = arrangement.shape
    sink = ResultSink(path_shapes(len(panel), len(panel.layout.widths), size))
    if partition.state is not None:
        R, z, L = partition.state
        saved = save_whole(SqrtState(R[:, :regressors], z, L[:, :width]), arrangement, MemoryArrayStore())
        start = DenseCheckpoint(len(arrangement.blocks) > 2, orders.first, {orders.first: saved})
        sink.commit(start.written(len(panel)))
    elif panel.lazy:
        model = replace(model, panel=Panel.from_flat(panel.layout, panel.time, *panel.read()))
    _own_plan(model, orders.job, orders.memory).run(sink, Progress(False))
    llf_obs, checkpoint = sink.paths.pop("llf_obs")[wanted], DenseCheckpoint.read(sink.latest())
    assert checkpoint is not None
    final = load_whole(checkpoint.forward[len(panel)], arrangement)
    columns = {
        name: (partition.coefficient if name in ("params", "bse") else partition.equation, path[wanted])
        for name, path in sink.paths.items()
        if name != "bse" or orders.job.se
    }
    rows = dict(zip(STATE_KEYS, final, strict=True), covariance=np.ravel([[0, 0], *checkpoint.covariance]))
    bundles = {f"rows-{partition.coefficient}": [orders.array_store.put(rows)]}
    return Outcome([orders.writer.write(columns, wanted)], llf_obs, bundles)


@dataclass(frozen=True)
class _Setup:
    model: Model
    job: Job
    arrangement: Arrangement
    cuts: tuple[int, ...]
    memory: int
    executor: Executor

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        periods, offsets = len(self.model.panel), self.model.panel.layout.offsets
        resumed = self._resume(sink)
        latest = sink.latest()
        before = [] if latest is None else latest.position.get("covariance", [])
        covariance = flagged(before, periods)
        if resumed is None:
            return arithmetic_notes(covariance[self.job.first :])
        state, first, rows = resumed
        start = load_whole(Saved(rows, state.bundles["start"]), self.arrangement) if rows else None
        array_store = sink.array_store or MemoryArrayStore()

        def partition(span: slice) -> _Partition:
            low, high = int(offsets[span.start]), int(offsets[span.stop])
            own = None if start is None else SqrtState(*(array[low:high] for array in start))
            return _Partition(self.model.select(span), span.start, low, own)

        progress.stage("Filtering" if self.job.kind == "filter" else "Smoothing", self.cuts[-1], state.count)
        orders = _Orders(self.job, first, self.memory, sink.column_writer(), array_store)
        position = {
            "algorithm": ALGORITHM,
            "periods": periods,
            "first": first,
            "rows": rows,
            "covariance": before,
        }
        driver = PartitionLoop(self.cuts, partition, self.executor, sink, progress)
        driver.visit(state, _solve, orders, position, periods - first)
        assert state.sums is not None
        sink.write(slice(first, periods), {"llf_obs": state.sums})
        way_back = None if self.job.kind == "filter" else {"form": "states", "periods": periods, "end": first}
        whole, everywhere = self._stacked(state)
        final, covariance[first:] = save_whole(whole, self.arrangement, array_store), everywhere[first:]
        sink.commit(
            DenseCheckpoint(True, periods, {periods: final}, way_back, None, stretches(covariance)).written(
                periods
            )
        )
        return arithmetic_notes(covariance[self.job.first :])

    def _resume(self, sink: ResultSink) -> tuple[PassProgress, int, list[int]] | None:
        """The pass so far, its first period, and the cuts of the bundles "start"; None if all is done."""
        latest, periods = sink.latest(), len(self.model.panel)
        if latest is not None and latest.algorithm == ALGORITHM and latest.position["periods"] == periods:
            return PassProgress.restored(latest), latest.position["first"], latest.position["rows"]
        checkpoint = DenseCheckpoint.read(latest)
        if checkpoint is not None and self.job.kind == "smooth":
            way_back = checkpoint.smoother
            if way_back is not None and way_back["periods"] == periods and way_back["end"] <= self.job.first:
                return None
        elif checkpoint is not None and checkpoint.forward:
            done = max(checkpoint.forward)
            if done == periods:
                return None
            if checkpoint.separate:
                saved = checkpoint.forward[done]
                return PassProgress(bundles={"start": saved.refs}), done, list(saved.rows)
        return PassProgress(), self.job.first, []

    def _stacked(self, state: PassProgress) -> tuple[SqrtState, Flags]:
        """The partitions' last states as one, and the periods that all of them took in covariance form."""
        whole, everywhere = empty_state(*self.arrangement.shape), np.ones(len(self.model.panel), bool)
        for name, refs in state.bundles.items():
            if name.startswith("rows-"):
                low, bundle = int(name.removeprefix("rows-")), refs[0].load()
                own = np.reshape(bundle.get("covariance", np.empty(0)), (-1, 2)).astype(int)
                everywhere &= flagged(own.tolist(), len(everywhere))
                for field, array in zip(STATE_KEYS, whole, strict=True):
                    part = bundle[field]
                    array[low:][tuple(map(slice, part.shape))] = part
        return whole, everywhere
