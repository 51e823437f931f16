"""The bookkeeping of a dense run: it moves the filter on, and keeps states to resume or start again from.

A forward state is known by its position, the number of periods that it has seen. Besides those that the
algorithm needs, a few outlive the run, for `append`, `drop` and `revise`. These are the restarts.
"""

import math
from collections.abc import Iterator

from tvpdist.methods.dense.checkpoint import ALGORITHM, DenseCheckpoint, flagged, stretches
from tvpdist.methods.dense.costs import restart_gap
from tvpdist.methods.dense.engine import Contradiction
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import Paths, errors_only
from tvpdist.methods.dense.switching import Switched, SwitchingEngine
from tvpdist.progress import Progress
from tvpdist.store.sink import ArrayStore, MemoryArrayStore, ResultSink


class Driver:
    """`restarts` is how many to keep; with -1 not even the final state is kept unless there is a store."""

    def __init__(
        self,
        problem: Problem,
        engine: SwitchingEngine,
        sink: ResultSink,
        progress: Progress,
        stretch_length: int,
        restarts: int,
    ) -> None:
        self.problem = problem
        self.engine = engine
        self.sink = sink
        self.progress = progress
        self.stretch_length = min(stretch_length, engine.stretch_length)
        self.array_store: ArrayStore = sink.array_store or MemoryArrayStore()
        self._most_restarts = restarts if sink.array_store is None else max(restarts, 2)
        separate = len(problem.arrangement.blocks) > 2
        found = DenseCheckpoint.read(sink.latest_of(ALGORITHM))
        if found is None or found.separate != separate:
            found = DenseCheckpoint(separate)
        self.checkpoint = found
        self._restarts = thinned(sorted(self.checkpoint.forward), max(self._most_restarts, 0) + 1)
        #: Which periods' results came from the covariance form.
        self.covariance = flagged(self.checkpoint.covariance, problem.periods)

    def state_at(self, position: int) -> Switched:
        """A copy of the checkpoint's forward state at this position, or at 0 the start."""
        return self.engine.load(self.checkpoint.forward[position]) if position else self.engine.start()

    def stretches(self, start: int, stop: int) -> Iterator[slice]:
        """Cut the periods start:stop into stretches for the engine, also where a checkpoint is due."""
        every = self.sink.checkpoint_every or stop
        while start < stop:
            next_checkpoint = (start // every + 1) * every
            end = min(stop, start + self.stretch_length, next_checkpoint)
            yield slice(start, end)
            start = end

    def advance(self, state: Switched, periods: slice, estimates: bool = False, se: bool = False) -> Switched:
        """Filter the periods, and write their results unless that was done before."""
        y, x = self.problem.read(periods)
        paths = self.problem.paths(len(y), estimates, se)
        sigmas = self.problem.sigmas(periods)
        try:
            state, paths = self.engine.filter(state, y, x, periods.start == 0, paths, sigmas)
        except Contradiction as broken:
            self.problem.refuse(periods.start + broken.period, broken.equation)
        if periods.stop > self.checkpoint.filtered:
            self.problem.deliver(self.sink, periods, paths)
            self.checkpoint.filtered = periods.stop
        if estimates:
            self.covariance[periods] = state.taken
        return state

    def deliver_errors(self, start: int, paths: Paths) -> None:
        """Write the prediction errors of some periods from `start` on, unless that was done before."""
        stop = start + len(paths.llf_obs)
        if stop > self.checkpoint.filtered:
            self.problem.deliver(self.sink, slice(start, stop), errors_only(paths))
            self.checkpoint.filtered = stop

    def keep(self, position: int, state: Switched) -> None:
        """Write a forward state to the array store."""
        if position not in self.checkpoint.forward:
            self.checkpoint.forward[position] = self.engine.save(state, self.array_store)

    def wants_restart(self, position: int) -> bool:
        """Copying a state out is not free, so restarts lie well apart except near the end."""
        since = position - max(self._restarts, default=0)
        periods = self.problem.periods
        if 2 * since < min(periods // 8, periods - position):
            return False
        return since >= restart_gap(self.problem.arrangement)

    def offer_restart(self, position: int, state: Switched) -> None:
        """Make the state a restart if it is the latest so far. The final state is one more than the limit."""
        most = self._most_restarts
        if position == self.problem.periods:
            most += 1
        if most > 0 and position > max(self._restarts, default=0):
            self.keep(position, state)
            self._restarts = thinned([*self._restarts, position], most)

    def release(self, needed: set[int]) -> None:
        """Drop the forward states that are neither `needed` nor restarts."""
        for position in self.checkpoint.forward.keys() - needed - set(self._restarts):
            del self.checkpoint.forward[position]

    def commit(self) -> None:
        self.checkpoint.covariance = stretches(self.covariance)
        self.sink.commit(self.checkpoint.written(self.problem.periods))


def thinned(positions: list[int], count: int) -> list[int]:
    """Drop from the sorted `positions`, in place, those that leave the smallest gaps, until `count` are left.

    The last one stays, and more of the recent than of the old.
    """
    while len(positions) > count:
        bounds = [0, *positions]
        gaps = [
            (after - before) / math.sqrt(bounds[-1] - before)
            for before, after in zip(bounds, bounds[2:], strict=False)
        ]
        del positions[gaps.index(min(gaps))]
    return positions
