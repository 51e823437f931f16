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

#: Seconds in which no checkpoint can be taken.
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
    restarts: int
    schedule: Spacings

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        (spaced, by_gains, spare), job = self.schedule, self.job
        if (every := sink.checkpoint_every) is not None:
            spaced, by_gains = self._within(spaced, every), by_gains and self._within(by_gains, every)
        notes: dict[str, int] = {}

        def attempt() -> None:
            driver = Driver(self.problem, self.engine(), sink, progress, self.stretch_length, self.restarts)
            if job.kind == "filter":
                run_filter(driver, job.se)
            else:
                Smoother(driver, job.se, Spacings(spaced, by_gains, spare), job.first).run()
            notes.update(arithmetic_notes(driver.covariance[job.first :]))

        self.executor.retrying(attempt, sink, progress)
        return notes

    def _within(self, spaced: Spacing, every: int) -> Spacing:
        """A sweep cannot be interrupted, so it must not be longer than the time between checkpoints."""
        if spaced.leaf <= every:
            return spaced
        periods = self.problem.periods - self.job.first
        return spacing(periods, every, max(spaced.snapshots, 2 * math.isqrt(periods // every) + 2))
