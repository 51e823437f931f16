"""A model cut into partitions of its regressions, and the task that one of them does in a round trip."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.memory import require
from tvpdist.methods.factor.batch import Data, RegressionBatch, batch_bytes, batches
from tvpdist.methods.factor.coupled import Solution
from tvpdist.methods.factor.finishing import finish
from tvpdist.methods.factor.maps import longest_stretch
from tvpdist.methods.factor.near_exact import find_near_exact
from tvpdist.methods.factor.partitioned_state import StoredRows
from tvpdist.methods.factor.reducing import reduce
from tvpdist.methods.factor.schedule import FactorStep, Sharing
from tvpdist.methods.factor.state import Regressions
from tvpdist.methods.protocol import Job, Model
from tvpdist.methods.sums import Sums
from tvpdist.methods.time_step import TimeStep, time_step
from tvpdist.noise.factors import as_factors
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Capacity, Resources
from tvpdist.parallel.partition import even_cuts
from tvpdist.parallel.passes import Outcome
from tvpdist.store.sink import ArrayStore, Bundle, ColumnWriter

_MOMENTS_BYTES = 128_000_000
_BATCH_BYTES = 128_000_000
#: Copies of a step's moments that the coordinator may hold: two sums, an arrival, and the estimates twice.
_MOMENTS_COPIES = 5
#: The name under which a task reports the state that it has saved.
SAVED = "saved"


class Excerpt(NamedTuple):
    """A step's data for a partition. Lazy data are read by the task."""

    values: tuple[Floats, Floats] | Callable[[], tuple[Floats, Floats]]
    scale: Floats | None
    weights: Floats | None

    def read(self) -> Data:
        y, x = self.values() if callable(self.values) else self.values
        return Data(y, x, self.scale, self.weights)


@dataclass(frozen=True)
class Partition:
    """A task's own input."""

    regressions: Regressions
    #: Where its columns of the results begin.
    equation: int
    coefficient: int
    #: The data of `RoundTrip.solution` and of `RoundTrip.step`.
    finishing: Excerpt | None
    reducing: Excerpt | None
    #: The states that it needs: these from a store, and those `resident` as further arguments of the task.
    stored: Mapping[str, StoredRows]
    resident: tuple[str, ...]


@dataclass(frozen=True)
class RoundTrip:
    """What all partitions do in a round trip: finish one step, and begin the next."""

    job: Job
    solution: Solution | None
    step: FactorStep | None
    writer: ColumnWriter
    #: Where to save the state that finishing gives, if anywhere.
    array_store: ArrayStore | None
    #: Bytes for one batch.
    memory: int


def visit(partition: Partition, trip: RoundTrip, *resident: Bundle) -> tuple[Bundle | None, Outcome]:
    """A partition's task. Returns its rows of the next state, if there is one, and what it reports."""
    states = dict(zip(partition.resident, resident, strict=True))
    states |= {name: rows.load() for name, rows in partition.stored.items()}
    produced = None
    outcome = Outcome()
    if trip.solution is not None:
        produced, outcome = _finish(partition, trip, states)
        target = trip.solution.step.target
        if target is not None and produced is not None:
            states[target] = produced
            if trip.array_store is not None:
                outcome = outcome._replace(bundles={SAVED: [trip.array_store.put(produced)]})
    if trip.step is not None:
        outcome = outcome._replace(sums=_begin(partition, trip, states))
    return produced, outcome


def _finish(
    partition: Partition, trip: RoundTrip, states: Mapping[str, Bundle]
) -> tuple[Bundle | None, Outcome]:
    """Write the solved step's results. Returns what the step leaves for the next, and where they went."""
    assert trip.solution is not None and partition.finishing is not None
    regressions = partition.regressions
    step = trip.solution.step
    data = partition.finishing.read()
    all_batches = batches(regressions, data, step, states, trip.memory)
    columns, state = finish(all_batches, regressions, trip.solution, trip.job, trip.memory)
    produced = None if state is None else state.bundle()
    if step.kind == "fade":
        later = None if step.opposite is None else states[step.opposite]
        produced = columns.smooth_from_filtered(regressions, data.x, later)
    return produced, Outcome(columns.deliver(trip.writer, partition.equation, partition.coefficient))


def _begin(partition: Partition, trip: RoundTrip, states: Mapping[str, Bundle]) -> Floats:
    """The moments of the next step. The nearly exact regressions are left to the coordinator."""
    assert trip.step is not None and partition.reducing is not None
    regressions = partition.regressions
    data = partition.reducing.read()
    ordinary = batches(regressions, data, trip.step, states, trip.memory, ~regressions.near_exact)
    return reduce(ordinary, trip.step, regressions.sharing.shocks, trip.memory)


def report(partition: Partition, trip: RoundTrip) -> Outcome:
    """A visit that neither finds a state on its worker nor leaves one."""
    return visit(partition, trip)[1]


@dataclass(frozen=True)
class Sizes:
    """What a model's steps need of memory."""

    model: Model
    capacity: Capacity
    sums: Sums | None = None

    @cached_property
    def regressions(self) -> Regressions:
        sigma = as_factors(self.model.noise.sigma)
        assert sigma is not None
        near_exact = find_near_exact(sigma)
        assert near_exact is not None
        return replace(Regressions.of(self.model, sigma, near_exact), sums=self.sums)

    @cached_property
    def time_step(self) -> TimeStep:
        return time_step(self.model.state_equation)

    @property
    def sharing(self) -> Sharing:
        return self.regressions.sharing

    @property
    def shocks(self) -> int:
        return self.sharing.shocks

    @property
    def batch_memory(self) -> int:
        return min(_BATCH_BYTES, self.capacity.memory // 5)

    @property
    def moments_memory(self) -> int:
        return min(_MOMENTS_BYTES, self.capacity.memory // (3 * _MOMENTS_COPIES))

    @property
    def longest_stretch(self) -> int:
        return longest_stretch(self.time_step, len(self.model.panel))

    def state_bytes(self, rank: int) -> int:
        size, widest = self.regressions.drift_roots.shape
        return 8 * size * (1 + 2 * widest + rank)

    def regression_bytes(self, step: FactorStep, rank: int) -> int:
        """One regression's data, results and states in a task, if the step leaves a state of this `rank`."""
        widest = self.regressions.drift_roots.shape[1]
        periods = step.data_periods.stop - step.data_periods.start
        columns = step.rank + 2 * step.opposite_rank
        if step.compresses:
            columns += 2 * rank
        return 8 * (periods * (5 * widest + 7) + widest * columns)

    def cuts(self, step: FactorStep, rank: int, stripes: int | None) -> tuple[int, ...]:
        """Every partition sends a step's moments, so where these are large there are few partitions."""
        capacity = self.capacity
        moments = step.moments_bytes(self.shocks)
        room = max(capacity.partition, min(capacity.memory // 5, 2 * moments))
        most = room / self.regression_bytes(step, rank)
        return even_cuts(len(self.regressions.widths), most, capacity.threads, stripes)

    def needed(self, step: FactorStep, rank: int, size: int) -> int:
        """The busiest process's bytes in a step with partitions of this `size`, but for states at rest."""
        regressions = self.regressions
        order = step.order(self.shocks)
        periods = step.data_periods.stop - step.data_periods.start
        near_exact = int(regressions.near_exact.sum())
        one = batch_bytes(step, regressions.drift_roots.shape[1], self.sharing)
        batch = max(one, min(self.batch_memory, size * one)) + near_exact * one
        matrices = 7 if step.compresses else 5
        if near_exact:
            matrices = 9
        squares = 8 * max(order, periods) ** 2 * matrices
        moments = step.moments_bytes(self.shocks)
        if self.sums is not None:
            squares += 24 * periods * self.sums.count * order
        return _MOMENTS_COPIES * moments + size * self.regression_bytes(step, rank) + batch + squares

    def require(self, step: FactorStep, rank: int, size: int) -> int:
        needed = self.needed(step, rank, size)
        shared = step.order(self.shocks) - 1
        what = f"this job, with {shared:,} shared errors at a time and stripes of {size:,} regressions,"
        remedy = "allow more with memory=, or use a larger tolerance=, fewer factors or more stripes"
        require(needed, self.capacity.limit, what, remedy)
        return needed


@dataclass(frozen=True)
class Division:
    """A model with its partitions, which begin at the regressions `cuts`."""

    sizes: Sizes
    cuts: tuple[int, ...]
    resources: Resources
    #: Bytes for the states at rest in one process.
    at_rest: int
    _panels: dict[tuple[int, int], Panel] = field(default_factory=dict)

    def columns(self, equations: slice) -> slice:
        offsets = self.sizes.model.panel.layout.offsets
        return slice(int(offsets[equations.start]), int(offsets[equations.stop]))

    def partition(
        self, equations: slice, trip: RoundTrip, stored: Mapping[str, StoredRows], resident: tuple[str, ...]
    ) -> Partition:
        columns = self.columns(equations)
        finishing = None
        if trip.solution is not None:
            finishing = self._excerpt(equations, trip.solution.step.data_periods)
        reducing = None
        if trip.step is not None:
            reducing = self._excerpt(equations, trip.step.data_periods)
        regressions = self.sizes.regressions.select(equations, columns)
        return Partition(regressions, equations.start, columns.start, finishing, reducing, stored, resident)

    def batches_of(
        self, equations: Ints, step: FactorStep, states: Mapping[str, Bundle]
    ) -> Iterator[RegressionBatch]:
        """Some regressions in this process, given their rows of the states."""
        model = self.sizes.model
        regressions = self.sizes.regressions.select(equations, model.panel.layout.columns_of(equations))
        data = Data(
            *model.panel.read(step.data_periods, equations), *self._scales(step.data_periods, equations)
        )
        return batches(regressions, data, step, states, self.sizes.batch_memory)

    def _scales(self, periods: slice, equations: slice | Ints) -> tuple[Floats | None, Floats | None]:
        """Copies of these errors' scale and specific weights."""

        def cut(values: Floats | None) -> Floats | None:
            return None if values is None else np.array(values[periods][:, equations])

        noise = self.sizes.model.noise
        return cut(noise.scale), cut(noise.specific_weights)

    def _excerpt(self, equations: slice, periods: slice) -> Excerpt:
        panel = self.sizes.model.panel
        scales = self._scales(periods, equations)
        if not self.resources.executor.remote:
            return Excerpt(partial(panel.read, periods, equations), *scales)
        if not panel.lazy:
            return Excerpt(panel.read(periods, equations), *scales)
        key = equations.start, equations.stop
        if key not in self._panels:
            self._panels[key] = panel.select(equations)
        return Excerpt(partial(self._panels[key].read, periods), *scales)
