"""A planned dense run, ready to start."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tvpdist.methods.dense.backward_pass import Smoother, Spacings
from tvpdist.methods.dense.checkpoint import arithmetic_notes
from tvpdist.methods.dense.driver import Driver
from tvpdist.methods.dense.forward_pass import run_filter
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.schedule import Spacing, spacing
from tvpdist.methods.dense.switching import SwitchingEngine
from tvpdist.methods.protocol import Job, Notes
from tvpdist.parallel.executor import Executor
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink

#: The seconds that a stretch of the smoother should take at most, since no checkpoint is taken within it.
LONGEST_STRETCH = 10.0
#: The bytes of the states that outlive a run in memory.
RESTART_BYTES = 32_000_000


@dataclass(frozen=True)
class Setup:
    """All that was decided about a dense run."""

    problem: Problem
    job: Job
    engine: Callable[[], SwitchingEngine]
    executor: Executor
    #: The most periods whose data and results are in memory at once.
    stretch_length: int
    #: How many forward states outlive the run; see `Driver`.
    restarts: int
    schedule: Spacings

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        job = self.job
        by_states, by_gains, spare = self.schedule
        if sink.checkpoint_every is not None:
            by_states = self._within(by_states, sink.checkpoint_every)
            if by_gains is not None:
                by_gains = self._within(by_gains, sink.checkpoint_every)
        notes: dict[str, int] = {}

        def attempt() -> None:
            driver = Driver(self.problem, self.engine(), sink, progress, self.stretch_length, self.restarts)
            if job.kind == "filter":
                run_filter(driver, job.se)
            else:
                Smoother(driver, job.se, Spacings(by_states, by_gains, spare), job.first).run()
            notes.update(arithmetic_notes(driver.covariance[job.first :]))

        self.executor.retrying(attempt, sink, progress)
        return notes

    def _within(self, spaced: Spacing, every: int) -> Spacing:
        """A stretch cannot be interrupted, so it must not be longer than the time between checkpoints."""
        if spaced.length <= every:
            return spaced
        periods = self.problem.periods - self.job.first
        return spacing(periods, every, max(spaced.snapshots, 2 * math.isqrt(periods // every) + 2))
