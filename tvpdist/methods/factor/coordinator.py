"""Running a schedule: a round trip to the partitions for each step, with checkpoints between tasks."""

from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpdist.methods.factor.batch import RegressionBatch
from tvpdist.methods.factor.checkpoint import Position, Solved
from tvpdist.methods.factor.coupled import Moments, Solution, solve
from tvpdist.methods.factor.division import SAVED, Division, Partition, RoundTrip, report, visit
from tvpdist.methods.factor.partitioned_state import PartitionedState
from tvpdist.methods.factor.schedule import FINAL, FactorStep, Schedule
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
    schedule: Schedule
    position: Position
    sink: ResultSink
    progress: Progress
    _pool: Pool | None = None

    def run(self) -> Position:
        """Go on to the schedule's end. Only the final state, if there is one, is then left."""
        position = self.position
        self.progress.stage("Smoothing" if self.job.kind == "smooth" else "Filtering", _UNITS, self._units())
        while True:
            solution = None if position.solved is None else self._solve(position.solved)
            if not position.reports.finished:  # a round trip that is resumed has its step already
                self._choose_step()
            if position.solved is None and position.step is None:
                return position
            self._round_trip(solution)
            del solution
            self._move_on()

    def commit(self) -> None:
        position = self.position
        array_store = self.sink.array_store or MemoryArrayStore()
        for state in position.states.values():
            if self._pool is not None and not state.saved:
                state.save(self._pool, array_store)
        record, bundles = position.recorded(self.job, len(self.division.sizes.model.panel), array_store)
        sums = {name: refs for name, refs in position.reports.bundles.items() if name == "sums"}
        position.reports.bundles = {**bundles, **sums}
        position.reports.commit(self.sink, record)

    def _solve(self, solved: Solved) -> Solution:
        """Estimate the step's shared errors, write its likelihood, and make room for its next state."""
        step = solved.step
        position = self.position
        sizes = self.division.sizes
        moments = Moments(step, sizes.shocks, solved.sums)
        size = int(sizes.model.panel.layout.offsets[-1])
        tolerance = self.schedule.tolerance(step)
        solution = solve(moments, self._near_exact_batches(step), size, tolerance, sizes.time_step)
        if solved.compression is None:
            solved.compression = solution.compression
        if step.target is not None:
            rank = solved.compression.rank if solved.compression else 0
            position.states.setdefault(step.target, PartitionedState(rank))
            position.rank = max(position.rank, rank)
        if step.predicts:
            self.sink.write(slice(step.first, step.stop), {"llf_obs": solution.llf_obs})
        return solution._replace(compression=solved.compression)

    def _near_exact_batches(self, step: FactorStep) -> list[RegressionBatch]:
        sizes = self.division.sizes
        equations = np.flatnonzero(sizes.regressions.near_exact)
        if not len(equations):
            return []
        rows = np.asarray(sizes.model.panel.layout.columns_of(equations))
        states = {name: self.position.states[name].fetch(rows, self._pool) for name in step.inputs}
        return list(self.division.batches_of(equations, step, states))

    def _choose_step(self) -> None:
        position = self.position
        cursor = position.cursor.after(position.finishing, self.job.first)
        ranks = {name: state.rank for name, state in position.states.items()}
        position.step = self.schedule.following(cursor, ranks)
        if position.step is not None:  # the plan could only estimate the rank
            self.division.sizes.require(position.step, position.step.rank, self.division.cuts[1])

    def _move_on(self) -> None:
        """After a round trip, the step that it began is the one to finish."""
        position = self.position
        position.cursor = position.cursor.after(position.finishing, self.job.first)
        position.solved = None
        if position.step is not None:
            position.solved = Solved(position.step, np.asarray(position.reports.sums))
        position.step = None
        position.reports = PassProgress()
        self._release()

    def _release(self) -> None:
        """Drop the states that are of no more use, and free the workers of those that are saved."""
        position = self.position
        in_use = position.solved.step.inputs if position.solved else set()
        for name, state in list(position.states.items()):
            if name in in_use:
                continue
            if not self.schedule.keeps(name, position.cursor):
                del position.states[name]
            elif state.saved:
                state.handles.clear()

    def _round_trip(self, solution: Solution | None) -> None:
        position = self.position
        division = self.division
        target = None if solution is None else solution.step.target
        array_store, stays = self._placement(target)
        writer = self.sink.column_writer()
        trip = RoundTrip(self.job, solution, position.step, writer, array_store, division.sizes.batch_memory)
        steps = [step for step in (position.finishing, position.step) if step is not None]
        inputs = sorted({name for step in steps for name in step.inputs if name != target})
        periods = max(step.length for step in steps)
        remaining = list(position.reports.remaining(division.cuts))

        resident = stays or any(position.states[name].handles for name in inputs)
        if resident:
            arrivals = self._in_pool(remaining, trip, inputs, stays)
        else:
            arrivals = self._anywhere(remaining, trip, inputs)
        with closing(arrivals):
            for arrival in arrivals:
                arrived = arrival is not None
                if arrival is not None:
                    self._accept(*arrival, target)
                del arrival
                last = arrived and position.reports.count == division.cuts[-1]
                # Where states must be saved for it, only a whole round trip counts towards a checkpoint.
                counts = last if resident else arrived
                # Only a commit frees the stored states that are of no more use.
                if self.sink.due(periods if counts else 0) or (last and self._lives_in_store(target)):
                    self.commit()

    def _placement(self, target: str | None) -> tuple[ArrayStore | None, bool]:
        """Where the tasks save the next state, and whether it stays with them."""
        array_store = self.sink.array_store
        if target is None:
            return None, False
        # A round trip that was resumed may have cuts that no other has.
        if target == FINAL or self.position.reports.finished or self._lives_in_store(target):
            return array_store or MemoryArrayStore(), False
        if self.schedule.keeps(target, self.position.cursor):
            return array_store, True
        return None, True

    def _lives_in_store(self, name: str | None) -> bool:
        """Whether the state, with the one before it, is too much for the workers to hold."""
        if name is None or self.sink.array_store is None:
            return False
        sizes = self.division.sizes
        share = sizes.state_bytes(self.position.states[name].rank) / max(sizes.capacity.threads, 1)
        return 2 * share > self.division.at_rest

    def _partition(
        self, equations: slice, trip: RoundTrip, inputs: list[str]
    ) -> tuple[Partition, list[Handle]]:
        """A task's own input, and the handles of the states that its worker has already."""
        rows = self.division.columns(equations)
        handles = {}
        stored = {}
        for name in inputs:
            state = self.position.states[name]
            if (rows.start, rows.stop) in state.handles:
                _, handles[name] = state.handles[rows.start, rows.stop]
            else:
                stored[name] = state.stored(rows)
        return self.division.partition(equations, trip, stored, tuple(handles)), list(handles.values())

    def _anywhere(
        self, remaining: list[slice], trip: RoundTrip, inputs: list[str]
    ) -> Generator[Arrival | None]:
        """Any worker may take any partition. Yields None while it waits."""
        tasks = ((equations, self._partition(equations, trip, inputs)[0]) for equations in remaining)
        with closing(self.division.resources.executor.completed(report, tasks, trip)) as results:
            for result in results:
                yield None if result is None else (*result, None)
                del result

    def _in_pool(
        self, remaining: list[slice], trip: RoundTrip, inputs: list[str], stays: bool
    ) -> Generator[Arrival | None]:
        """Each partition goes to the worker that has its states. Only a few reports exist at a time."""
        executor = self.division.resources.executor
        if self._pool is None:
            self._pool = executor.pool(self.division.at_rest)
        pool = self._pool
        pool.deal()
        copies = pool.scatter([trip] * min(pool.seats(), len(remaining)))
        running: deque[tuple[slice, int, Any, Handle]] = deque()
        waiting = deque(enumerate(remaining))
        most = max(2 * executor.threads(), 1)
        while waiting or running:
            while waiting and len(running) < most:
                stripe, equations = waiting.popleft()
                partition, handles = self._partition(equations, trip, inputs)
                copy = copies[stripe % len(copies)]
                task = pool.submit(stripe, visit, pool.put(stripe, partition), copy, *handles)
                running.append((equations, stripe, *pool.split(stripe, task)))
                del partition, task
            equations, stripe, state, outcome = running.popleft()
            outcome = pool.gather([outcome])[0]
            held = (stripe, state) if stays else None
            yield equations, outcome, held
            del state, outcome, held

    def _accept(
        self, equations: slice, outcome: Outcome, held: tuple[int, Handle] | None, target: str | None
    ) -> None:
        for written in outcome.written_columns:
            self.sink.accept(written)
        if target is not None:
            state = self.position.states[target]
            rows = self.division.columns(equations)
            if held is not None:
                state.handles[rows.start, rows.stop] = held
            if SAVED in outcome.bundles:
                state.refs[rows.start, rows.stop] = outcome.bundles[SAVED][0]
        self.position.reports.add(equations, outcome._replace(bundles={}))
        self.progress.advance(max(self._units() - self.progress.done, 0))

    def _units(self) -> int:
        """Each row counts once for either half of its step, and again on a smoother's backward pass."""
        position = self.position
        first = self.job.first
        periods = len(self.division.sizes.model.panel)
        finishing = 0 if position.finishing is None else position.finishing.length
        begun = 0 if position.step is None else position.step.length
        rows: float = 2 * (position.cursor.done - first) + finishing
        rows += (finishing + begun) * position.reports.count / self.division.cuts[-1]
        total = 2 * (periods - first)
        if self.schedule.goes_back:
            rows += 2 * (periods - position.cursor.smoothed)
            total *= 2
        return min(int(_UNITS * rows / max(total, 1)), _UNITS)
