"""A model cut into partitions of its regressions, and the task that one of them does in a round trip."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.memory import require
from tvpdist.methods.factor.batch import Data, RegressionBatch, batch_bytes, batches, longest_stretch
from tvpdist.methods.factor.coupled import Solution
from tvpdist.methods.factor.finishing import finish
from tvpdist.methods.factor.holdings import StoredRows
from tvpdist.methods.factor.near_exact import find_near_exact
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

_ROUND_BYTES, _BATCH_BYTES = 128_000_000, 128_000_000
#: Copies of a round's moments that the coordinator may hold: two sums, an arrival, and scores twice.
_ROUND_COPIES = 5
#: The name under which a task reports the state that it has saved.
SAVED = "saved"


class Excerpt(NamedTuple):
    """A step's data for a partition. Lazy data are read by the task."""

    values: tuple[Floats, Floats] | Callable[[], tuple[Floats, Floats]]
    scale: Floats | None
    weights: Floats | None

    def read(self) -> Data:
        return Data(*(self.values() if callable(self.values) else self.values), self.scale, self.weights)


@dataclass(frozen=True)
class Partition:
    """A task's own input."""

    regressions: Regressions
    #: Where its columns of the results begin.
    equation: int
    coefficient: int
    #: The data of `Orders.solution` and of `Orders.step`.
    finishing: Excerpt | None
    reducing: Excerpt | None
    #: The states that it needs: these from a store, and those `resident` as further arguments of the task.
    stored: Mapping[str, StoredRows]
    resident: tuple[str, ...]


@dataclass(frozen=True)
class Orders:
    """What all partitions do in a round trip: finish one step, and begin the next."""

    job: Job
    solution: Solution | None
    step: FactorStep | None
    writer: ColumnWriter
    #: Where to save the state that finishing gives, if anywhere.
    array_store: ArrayStore | None
    #: Bytes for one batch.
    memory: int


def visit(partition: Partition, orders: Orders, *resident: Bundle) -> tuple[Bundle | None, Outcome]:
    """The partition's rows of the next state, if there is one, and what it reports."""
    regressions, solution, step, memory = partition.regressions, orders.solution, orders.step, orders.memory
    states = dict(zip(partition.resident, resident, strict=True))
    states |= {name: rows.load() for name, rows in partition.stored.items()}
    produced, outcome = None, Outcome()
    if solution is not None and partition.finishing is not None:
        solved, data = solution.step, partition.finishing.read()
        own = batches(regressions, data, solved, states, memory)
        columns, state = finish(own, regressions, solution, orders.job, memory)
        produced = state and state.bundle()
        if solved.kind == "fade":
            produced = columns.fade(regressions, data.x, states.get(solved.opposite or ""))
        outcome = Outcome(columns.deliver(orders.writer, partition.equation, partition.coefficient))
        del columns, data
        if solved.target is not None and produced is not None:
            states[solved.target] = produced
            if orders.array_store is not None:
                outcome = outcome._replace(bundles={SAVED: [orders.array_store.put(produced)]})
    if step is not None and partition.reducing is not None:
        own = batches(regressions, partition.reducing.read(), step, states, memory, ~regressions.near_exact)
        outcome = outcome._replace(sums=reduce(own, step, regressions.sharing.shocks, memory))
    return produced, outcome


def report(partition: Partition, orders: Orders) -> Outcome:
    """A visit that neither finds a state on its worker nor leaves one."""
    return visit(partition, orders)[1]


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
    def round_memory(self) -> int:
        return min(_ROUND_BYTES, self.capacity.memory // (3 * _ROUND_COPIES))

    @property
    def longest_stretch(self) -> int:
        return longest_stretch(self.time_step, len(self.model.panel))

    def state_bytes(self, rank: int) -> int:
        size, widest = self.regressions.drift_roots.shape
        return 8 * size * (1 + 2 * widest + rank)

    def regression_bytes(self, step: FactorStep, rank: int) -> int:
        """One regression's data, results and states in a task, if the step leaves a state of this `rank`."""
        widest, periods = self.regressions.drift_roots.shape[1], step.span.stop - step.span.start
        columns = 2 * rank * step.compresses + step.rank + 2 * step.opposite_rank
        return 8 * (periods * (5 * widest + 7) + widest * columns)

    def cuts(self, step: FactorStep, rank: int, stripes: int | None) -> tuple[int, ...]:
        """Every partition sends a round's moments, so where these are large there are few partitions."""
        capacity, moments = self.capacity, 8 * sum(step.sizes(self.shocks))
        room = max(capacity.partition, min(capacity.memory // 5, 2 * moments))
        most = room / self.regression_bytes(step, rank)
        return even_cuts(len(self.regressions.widths), most, capacity.threads, stripes)

    def needed(self, step: FactorStep, rank: int, size: int) -> int:
        """The busiest process's bytes in a step with partitions of this `size`, but for states at rest."""
        regressions, order = self.regressions, step.order(self.shocks)
        periods, near_exact = step.span.stop - step.span.start, int(regressions.near_exact.sum())
        one = batch_bytes(step, regressions.drift_roots.shape[1], self.sharing)
        batch = max(one, min(self.batch_memory, size * one)) + near_exact * one
        squares = 8 * max(order, periods) ** 2 * (9 if near_exact else 7 if step.compresses else 5)
        moments = 8 * sum(step.sizes(self.shocks))
        if self.sums is not None:
            squares += 24 * periods * self.sums.count * order
        return _ROUND_COPIES * moments + size * self.regression_bytes(step, rank) + batch + squares

    def require(self, step: FactorStep, rank: int, size: int) -> int:
        needed, shared = self.needed(step, rank, size), step.order(self.shocks) - 1
        what = f"this job, with {shared:,} shared errors at a time and stripes of {size:,} regressions,"
        remedy = "allow more with memory=, or use a larger tolerance=, fewer factors or more stripes"
        require(needed, self.capacity.limit, what, remedy)
        return needed


@dataclass(frozen=True)
class Division:
    sizes: Sizes
    cuts: tuple[int, ...]
    resources: Resources
    #: Bytes for the states at rest in one process.
    at_rest: int
    _panels: dict[tuple[int, int], Panel] = field(default_factory=dict)

    def columns(self, span: slice) -> slice:
        offsets = self.sizes.model.panel.layout.offsets
        return slice(int(offsets[span.start]), int(offsets[span.stop]))

    def partition(
        self, span: slice, orders: Orders, stored: Mapping[str, StoredRows], resident: tuple[str, ...]
    ) -> Partition:
        columns, steps = self.columns(span), (orders.solution and orders.solution.step, orders.step)
        finishing, reducing = (step and self._excerpt(span, step.span) for step in steps)
        regressions = self.sizes.regressions.select(span, columns)
        return Partition(regressions, span.start, columns.start, finishing, reducing, stored, resident)

    def batches_of(
        self, equations: Ints, step: FactorStep, states: Mapping[str, Bundle]
    ) -> Iterator[RegressionBatch]:
        """Some regressions in this process, given their rows of the states."""
        model = self.sizes.model
        regressions = self.sizes.regressions.select(equations, model.panel.layout.columns_of(equations))
        data = Data(*model.panel.read(step.span, equations), *self._scales(step.span, equations))
        return batches(regressions, data, step, states, self.sizes.batch_memory)

    def _scales(self, periods: slice, equations: slice | Ints) -> tuple[Floats | None, Floats | None]:
        """Copies of these errors' scale and specific weights."""
        noise = self.sizes.model.noise
        scale, weights = (
            None if whole is None else np.array(whole[periods][:, equations])
            for whole in (noise.scale, noise.specific_weights)
        )
        return scale, weights

    def _excerpt(self, span: slice, periods: slice) -> Excerpt:
        panel = self.sizes.model.panel
        scales = self._scales(periods, span)
        if not self.resources.executor.remote:
            return Excerpt(partial(panel.read, periods, span), *scales)
        if not panel.lazy:
            return Excerpt(panel.read(periods, span), *scales)
        if (key := (span.start, span.stop)) not in self._panels:
            self._panels[key] = panel.select(span)
        return Excerpt(partial(self._panels[key].read, periods), *scales)
