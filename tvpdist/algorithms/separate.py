"""Wide panels whose equations fall into separate blocks: each partition runs the dense algorithm on its own.

The partitions' final states are stacked, so a finished run is just like one that was never divided.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvpdist.algorithms import dense
from tvpdist.algorithms.course import Bookmark
from tvpdist.algorithms.job import Job, Model, Notes, Plan, Resources
from tvpdist.algorithms.partitions import Driver, Means, Outcome, Pass, even_cuts, footprint, part_of
from tvpdist.algorithms.problem import Problem
from tvpdist.data.panel import Panel
from tvpdist.engines.base import Saved
from tvpdist.engines.costs import SMOOTHING, period_seconds, state_bytes
from tvpdist.engines.local import load_whole, save_whole
from tvpdist.engines.system import Arrangement
from tvpdist.kernels.operations import Evidence, empty_state
from tvpdist.noise import FactorCovariance
from tvpdist.progress import Progress
from tvpdist.storage.journal import ColumnWriter, Journal, MemoryShelf, Shelf, path_shapes

if TYPE_CHECKING:
    from distributed import Client

ALGORITHM = "separate"
#: A partition can be checkpointed only when it ends. Longer work is left to the dense route.
_LONGEST_PARTITION = 60.0
#: With fewer equations in memory, going through time once is as quick, and keeps more states to return to.
_WIDE = 2000


def plan(model: Model, job: Job, resources: Resources) -> Plan | None:
    """None unless the job is better done by partitions of whole blocks."""
    sigma, panel = model.noise.sigma, model.panel
    if job.kind == "rolling" or (isinstance(sigma, FactorCovariance) and sigma.loadings.any()):
        return None
    count, each = len(panel.layout.widths), footprint(panel)
    means = Means.of(resources)
    wide = count * each > means.partition and (panel.lazy or count >= _WIDE)
    if not (wide or means.threads or resources.stripes):
        return None
    arrangement = Problem(model).arrangement
    if len(arrangement.blocks) == 2:
        return None
    seconds = period_seconds(arrangement) * len(panel) * (SMOOTHING if job.kind == "smooth" and job.se else 1)
    most = min(means.partition / each, count * 0.25 * _LONGEST_PARTITION / seconds)
    cuts = _between_blocks(even_cuts(count, most, means.threads, resources.stripes), arrangement)
    sizes = np.diff(cuts)
    # Blocks that are interleaved, large or few are left whole, or striped.
    if (
        len(sizes) < 2
        or sizes.max() * each > 2 * means.partition
        or 2 * len(sizes) < min(means.threads, count)
    ):
        return None
    first = arrangement.blocks[arrangement.block_sizes.argmax()]
    widest = int(np.searchsorted(cuts, first, "right")) - 1
    allowed = means.memory // 2
    heaviest = _own_plan(part_of(model, slice(cuts[widest], cuts[widest + 1])), job, allowed)
    if heaviest.memory > allowed or heaviest.seconds > _LONGEST_PARTITION:
        return None
    return Plan(
        route=f"{len(arrangement.blocks) - 1:,} separate blocks, {means.where}",
        run=_Setup(model, job, arrangement, cuts, allowed, resources.client).run,
        seconds=max(seconds / max(means.threads, 1), heaviest.seconds),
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
    state: Evidence | None


class _Orders(NamedTuple):
    job: Job
    #: The first period whose results are wanted.
    first: int
    memory: int
    writer: ColumnWriter
    shelf: Shelf


def _solve(partition: _Partition, orders: _Orders) -> Outcome:
    model, panel = partition.model, partition.model.panel
    arrangement, wanted = Problem(model).arrangement, slice(orders.first, len(panel))
    size, regressors, width = arrangement.shape
    journal = Journal(path_shapes(len(panel), len(panel.layout.widths), size))
    if partition.state is not None:
        design, target, factor = partition.state
        saved = save_whole(
            Evidence(design[:, :regressors], target, factor[:, :width]), arrangement, MemoryShelf()
        )
        start = Bookmark(len(arrangement.blocks) > 2, orders.first, {orders.first: saved})
        journal.commit(start.checkpoint(len(panel)))
    elif panel.lazy:
        model = replace(model, panel=Panel.from_flat(panel.layout, panel.time, *panel.read()))
    _own_plan(model, orders.job, orders.memory).run(journal, Progress(False))
    llf_obs, bookmark = journal.paths.pop("llf_obs")[wanted], Bookmark.read(journal.latest())
    assert bookmark is not None
    final = load_whole(bookmark.forward[len(panel)], arrangement)
    columns = {
        name: (partition.coefficient if name in ("params", "bse") else partition.equation, path[wanted])
        for name, path in journal.paths.items()
        if name != "bse" or orders.job.se
    }
    bundles = {f"rows-{partition.coefficient}": [orders.shelf.put(final._asdict())]}
    return Outcome([orders.writer.write(columns, wanted)], llf_obs, bundles)


@dataclass(frozen=True)
class _Setup:
    model: Model
    job: Job
    arrangement: Arrangement
    cuts: tuple[int, ...]
    memory: int
    client: "Client | None"

    def run(self, journal: Journal, progress: Progress) -> Notes:
        periods, offsets = len(self.model.panel), self.model.panel.layout.offsets
        resumed = self._resume(journal)
        if resumed is None:
            return {}
        state, first, rows = resumed
        start = load_whole(Saved(rows, state.bundles["start"]), self.arrangement) if rows else None
        shelf = journal.shelf or MemoryShelf()

        def partition(span: slice) -> _Partition:
            low, high = int(offsets[span.start]), int(offsets[span.stop])
            own = None if start is None else Evidence(*(array[low:high] for array in start))
            return _Partition(part_of(self.model, span), span.start, low, own)

        progress.stage("Filtering" if self.job.kind == "filter" else "Smoothing", self.cuts[-1], state.count)
        orders = _Orders(self.job, first, self.memory, journal.column_writer(), shelf)
        position = {"algorithm": ALGORITHM, "periods": periods, "first": first, "rows": rows}
        driver = Driver(self.cuts, partition, self.client, journal, progress)
        driver.visit(state, _solve, orders, position, periods - first)
        assert state.sums is not None
        journal.write(slice(first, periods), {"llf_obs": state.sums})
        way_back = None if self.job.kind == "filter" else {"form": "states", "periods": periods, "end": first}
        final = save_whole(self._stacked(state), self.arrangement, shelf)
        journal.commit(Bookmark(True, periods, {periods: final}, way_back).checkpoint(periods))
        return {}

    def _resume(self, journal: Journal) -> tuple[Pass, int, list[int]] | None:
        """The pass so far, its first period, and the cuts of the bundles "start"; None if all is done."""
        checkpoint, periods = journal.latest(), len(self.model.panel)
        if checkpoint is not None:
            position = checkpoint.position
            if position.get("algorithm") == ALGORITHM and position["periods"] == periods:
                return Pass.restored(checkpoint), position["first"], position["rows"]
        bookmark = Bookmark.read(checkpoint)
        if bookmark is not None and self.job.kind == "smooth":
            way_back = bookmark.smoother
            if way_back is not None and way_back["periods"] == periods and way_back["end"] <= self.job.first:
                return None
        elif bookmark is not None and bookmark.forward:
            done = max(bookmark.forward)
            if done == periods:
                return None
            if bookmark.separate:
                saved = bookmark.forward[done]
                return Pass(bundles={"start": saved.receipts}), done, list(saved.rows)
        return Pass(), self.job.first, []

    def _stacked(self, state: Pass) -> Evidence:
        whole = empty_state(*self.arrangement.shape)
        for name, receipts in state.bundles.items():
            if name.startswith("rows-"):
                low, bundle = int(name.removeprefix("rows-")), receipts[0].load()
                for field, array in whole._asdict().items():
                    part = bundle[field]
                    array[low:][tuple(map(slice, part.shape))] = part
        return whole
