"""Running a schedule: a round trip to the partitions for each step, with checkpoints between tasks."""

from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpdist.methods.factor.checkpoint import Solved, Standing
from tvpdist.methods.factor.coupled import Moments, Solution, solve
from tvpdist.methods.factor.division import SAVED, Division, Orders, Partition, report, visit
from tvpdist.methods.factor.holdings import Holding
from tvpdist.methods.factor.schedule import FINAL, Itinerary
from tvpdist.methods.protocol import Job
from tvpdist.parallel.passes import Outcome, PassProgress
from tvpdist.parallel.pools import Handle, Pool
from tvpdist.progress import Progress
from tvpdist.store.sink import ArrayStore, MemoryArrayStore, ResultSink

#: Progress is told in thousandths of the job.
_UNITS = 1000

#: A finished task: its regressions, what it reports, and where it left its rows of the next state.
Arrival = tuple[slice, Outcome, tuple[int, Handle] | None]


@dataclass
class Coordinator:
    division: Division
    job: Job
    schedule: Itinerary
    standing: Standing
    sink: ResultSink
    progress: Progress
    _pool: Pool | None = None

    def run(self) -> Standing:
        """Go on to the schedule's end. Only the final state, if there is one, is then left."""
        standing, name = self.standing, "Smoothing" if self.job.kind == "smooth" else "Filtering"
        self.progress.stage(name, _UNITS, self._units())
        while True:
            solution = None if standing.solved is None else self._solve(standing.solved)
            if not standing.trip.finished:
                self._choose_step()
            if standing.solved is None and standing.step is None:
                return standing
            self._round_trip(solution)
            del solution
            standing.cursor = standing.cursor.after(standing.finishing, self.job.first)
            standing.solved = standing.step and Solved(standing.step, np.asarray(standing.trip.sums))
            standing.step, standing.trip = None, PassProgress()
            self._release()

    def commit(self) -> None:
        standing, array_store = self.standing, self.sink.array_store or MemoryArrayStore()
        for holding in standing.states.values():
            if self._pool is not None and not holding.saved:
                holding.save(self._pool, array_store)
        position, bundles = standing.recorded(self.job, len(self.division.sizes.model.panel), array_store)
        sums = {name: refs for name, refs in standing.trip.bundles.items() if name == "sums"}
        standing.trip.bundles = {**bundles, **sums}
        standing.trip.commit(self.sink, position)

    def _solve(self, solved: Solved) -> Solution:
        step, standing, sizes = solved.step, self.standing, self.division.sizes
        layout, near_exact = sizes.model.panel.layout, np.flatnonzero(sizes.regressions.near_exact)
        batches = []
        if len(near_exact):
            rows = np.asarray(layout.columns_of(near_exact))
            states = {name: standing.states[name].fetch(rows, self._pool) for name in step.inputs}
            batches = list(self.division.batches_of(near_exact, step, states))
        moments, tolerance = Moments(step, sizes.shocks, solved.sums), self.schedule.tolerance(step)
        solution = solve(moments, batches, int(layout.offsets[-1]), tolerance, sizes.time_step)
        solved.compression = solved.compression or solution.compression
        if step.target is not None:
            rank = solved.compression.rank if solved.compression else 0
            standing.states.setdefault(step.target, Holding(rank))
            standing.rank = max(standing.rank, rank)
        if step.predicts:
            self.sink.write(slice(step.first, step.stop), {"llf_obs": solution.llf_obs})
        return solution._replace(compression=solved.compression)

    def _choose_step(self) -> None:
        standing = self.standing
        cursor = standing.cursor.after(standing.finishing, self.job.first)
        ranks = {name: holding.rank for name, holding in standing.states.items()}
        standing.step = step = self.schedule.following(cursor, ranks)
        if step is not None:  # the plan could only estimate the rank
            self.division.sizes.require(step, step.rank, self.division.cuts[1])

    def _release(self) -> None:
        """Forget the states that are of no more use, and let the workers forget those that are saved."""
        standing = self.standing
        in_use = standing.solved.step.inputs if standing.solved else set()
        for name, holding in list(standing.states.items()):
            if name not in in_use and not self.schedule.keeps(name, standing.cursor):
                del standing.states[name]
            elif name not in in_use and holding.saved:
                holding.handles.clear()

    def _round_trip(self, solution: Solution | None) -> None:
        standing, sink, division = self.standing, self.sink, self.division
        target, step, trip = solution and solution.step.target, standing.step, standing.trip
        array_store, stays = self._placement(target)
        orders = Orders(
            self.job, solution, step, sink.column_writer(), array_store, division.sizes.batch_memory
        )
        steps = [own for own in (solution and solution.step, step) if own is not None]
        inputs = sorted(set().union(*(own.inputs for own in steps)) - {target})
        spans, periods = list(trip.remaining(division.cuts)), max(own.length for own in steps)
        resident = stays or any(standing.states[name].handles for name in inputs)
        if resident:
            arrivals = self._in_pool(spans, orders, inputs, stays)
        else:
            arrivals = self._anywhere(spans, orders, inputs)
        with closing(arrivals):
            for arrival in arrivals:
                if arrival is not None:
                    self._accept(*arrival, target)
                # Where states must be saved for it, only a whole round trip counts towards a checkpoint.
                last = arrival is not None and trip.count == division.cuts[-1]
                counts = last or (arrival is not None and not resident)
                del arrival
                # Only a commit frees the stored states that are of no more use.
                if sink.due(periods if counts else 0) or (last and self._lives_in_store(target)):
                    self.commit()

    def _placement(self, target: str | None) -> tuple[ArrayStore | None, bool]:
        """Where the tasks save the next state, and whether it stays with them."""
        standing, array_store = self.standing, self.sink.array_store
        if target is None:
            return None, False
        # A round trip that was resumed may have cuts that no other has.
        if target == FINAL or standing.trip.finished or self._lives_in_store(target):
            return array_store or MemoryArrayStore(), False
        return array_store if self.schedule.keeps(target, standing.cursor) else None, True

    def _lives_in_store(self, name: str | None) -> bool:
        """Whether the state, with the one before it, is too much for the workers to hold."""
        if name is None or self.sink.array_store is None:
            return False
        sizes = self.division.sizes
        share = sizes.state_bytes(self.standing.states[name].rank) / max(sizes.capacity.threads, 1)
        return 2 * share > self.division.at_rest

    def _partition(self, span: slice, orders: Orders, inputs: list[str]) -> tuple[Partition, list[Handle]]:
        rows, states = self.division.columns(span), self.standing.states
        held = {name: states[name].handles.get((rows.start, rows.stop)) for name in inputs}
        handles = {name: found[1] for name, found in held.items() if found is not None}
        stored = {name: states[name].stored(rows) for name in inputs if name not in handles}
        return self.division.partition(span, orders, stored, tuple(handles)), list(handles.values())

    def _anywhere(self, spans: list[slice], orders: Orders, inputs: list[str]) -> Generator[Arrival | None]:
        tasks = ((span, self._partition(span, orders, inputs)[0]) for span in spans)
        with closing(self.division.resources.executor.completed(report, tasks, orders)) as results:
            for result in results:
                yield result and (*result, None)
                del result

    def _in_pool(
        self, spans: list[slice], orders: Orders, inputs: list[str], stays: bool
    ) -> Generator[Arrival | None]:
        """Each partition goes to the worker that has its states. Only a few reports exist at a time."""
        executor = self.division.resources.executor
        pool = self._pool = self._pool or executor.pool(self.division.at_rest)
        pool.deal()
        shared = pool.scatter([orders] * min(pool.seats(), len(spans)))
        running: deque[tuple[slice, int, Any, Handle]] = deque()
        waiting, most = deque(enumerate(spans)), max(2 * executor.threads(), 1)
        while waiting or running:
            while waiting and len(running) < most:
                stripe, span = waiting.popleft()
                partition, handles = self._partition(span, orders, inputs)
                arguments = pool.put(stripe, partition), shared[stripe % len(shared)], *handles
                running.append((span, stripe, *pool.split(stripe, pool.submit(stripe, visit, *arguments))))
                del partition, arguments
            span, stripe, state, outcome = running.popleft()
            outcome = pool.gather([outcome])[0]
            yield span, outcome, (stripe, state) if stays else None
            del state, outcome

    def _accept(
        self, span: slice, outcome: Outcome, held: tuple[int, Handle] | None, target: str | None
    ) -> None:
        standing, rows = self.standing, self.division.columns(span)
        for written in outcome.written_columns:
            self.sink.accept(written)
        if target is not None and held is not None:
            standing.states[target].handles[rows.start, rows.stop] = held
        if target is not None and SAVED in outcome.bundles:
            standing.states[target].refs[rows.start, rows.stop] = outcome.bundles[SAVED][0]
        standing.trip.add(span, outcome._replace(bundles={}))
        self.progress.advance(max(self._units() - self.progress.done, 0))

    def _units(self) -> int:
        """Each row counts once for either half of its step, and again on a smoother's way back."""
        standing, job, periods = self.standing, self.job, len(self.division.sizes.model.panel)
        solved, step = (own.length if own else 0 for own in (standing.finishing, standing.step))
        rows: float = 2 * (standing.cursor.done - job.first) + solved
        rows += (solved + step) * standing.trip.count / self.division.cuts[-1]
        total = 2 * (periods - job.first)
        if job.kind == "smooth" and self.schedule.goes_back:
            rows, total = rows + 2 * (periods - standing.cursor.smoothed), 2 * total
        return min(int(_UNITS * rows / max(total, 1)), _UNITS)
