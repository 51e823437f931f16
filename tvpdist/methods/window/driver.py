"""Rolling through a sample, a stretch at a time. On workers, each task rolls several consecutive stretches.

A window depends on its own periods alone, so a checkpoint needs no state. It says how many periods are
done, and any method can take up from there, also when the panel has since grown.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.protocol import Model, Notes
from tvpdist.methods.window.checkpoint import ALGORITHM, window_checkpoint
from tvpdist.methods.window.costs import Choice, rebuild_seconds, roll_seconds
from tvpdist.methods.window.recursions import RECURSIONS, WindowRecursion
from tvpdist.parallel.executor import Executor
from tvpdist.parallel.partition import even_cuts
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink

if TYPE_CHECKING:
    from tvpdist.methods.window.lanes import LaneWindows

_STRETCH_SECONDS = 0.2
_TASK_SECONDS = 30.0
#: A few rebuilds say nothing about the periods to come.
_FREE_REBUILDS = 5


class Rolled(NamedTuple):
    """The results of the windows that end in some periods."""

    periods: range
    paths: Paths
    rebuilds: int


@dataclass(frozen=True)
class RollingJob:
    problem: Problem
    choice: Choice
    se: bool
    #: The method to report.
    method: str
    #: Why that method cannot be applied, if it cannot. Every window then counts as rebuilt.
    objection: str | None
    executor: Executor
    #: How many tasks to make, if not as planned.
    tasks: int | None = None

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        periods = self.problem.periods
        latest = sink.latest_of(ALGORITHM)
        position = {} if latest is None else latest.position
        done = min(position.get("done", 0), periods)
        rebuilds = position.get("rebuilds", 0)
        if done == periods and "method" in position:
            return self._notes(rebuilds) | {"method": position["method"]}
        if self.objection:
            progress.say(f"Every window is rebuilt by orthogonal transformations: {self.objection}")
        progress.stage("Rolling", periods, done)

        # Results come in any order, and count as done once all earlier ones have come.
        # Until then their last period's end and their rebuilds wait here, under their first period.
        waiting: dict[int, tuple[int, int]] = {}
        with closing(self._results(range(done, periods), sink.checkpoint_every)) as results:
            for rolled in results:
                before = done
                if rolled is not None:
                    stretch = rolled.periods
                    self.problem.deliver(sink, slice(stretch.start, stretch.stop), rolled.paths)
                    progress.advance(len(stretch))
                    waiting[stretch.start] = stretch.stop, self._rebuilds_in(rolled)
                while done in waiting:
                    done, count = waiting.pop(done)
                    rebuilds += count
                if sink.due(done - before) and done < periods:
                    self._commit(sink, done, rebuilds)
        self._commit(sink, done, rebuilds)
        return self._notes(rebuilds)

    def _rebuilds_in(self, rolled: Rolled) -> int:
        if not self.objection:
            return rolled.rebuilds
        # All but the first windows, which no period leaves.
        return len(range(max(rolled.periods.start, self.choice.window), rolled.periods.stop))

    def _notes(self, rebuilds: int) -> dict[str, Any]:
        return {"method": self.method, "rebuilds": rebuilds}

    def _commit(self, sink: ResultSink, done: int, rebuilds: int) -> None:
        sink.commit(window_checkpoint(done, **self._notes(rebuilds)))

    def _results(self, periods: range, every: int | None) -> Generator[Rolled | None, None, None]:
        """In any order, with a None now and then while workers are busy."""
        if not self.executor.remote:
            yield from _stretches(self.problem, self.choice, self.se, periods, every or periods.stop)
            return
        length = task_length(self.problem, self.choice, len(periods), self.executor.threads(), self.tasks)
        if every:
            length = min(length, math.ceil(self.choice.window / every) * every)
        tasks = ((None, periods[start : start + length]) for start in range(0, len(periods), length))
        model = self.problem.model
        shared = replace(model, panel=model.panel.select(slice(None))), self.choice, self.se
        with closing(self.executor.completed(_roll_task, tasks, shared)) as completed:
            for task in completed:
                yield None if task is None else task[1]


def task_length(problem: Problem, choice: Choice, periods: int, workers: int, tasks: int | None) -> int:
    """Long, because beginning a task costs a window's work; but not so long that a fault loses much."""
    longest = min(_TASK_SECONDS / roll_seconds(problem, choice), choice.stretch_length)
    if choice.method in ("orthogonal", "hyperbolic"):
        longest = max(longest, choice.window)
    return even_cuts(max(periods, 1), longest, workers, tasks)[1]


def _stretches(problem: Problem, choice: Choice, se: bool, periods: range, every: int) -> Iterator[Rolled]:
    """Stretches short enough to report progress and heed signals, cut also at multiples of `every`."""
    recursion = _recursion(problem, choice, periods)
    length = max(1, min(int(_STRETCH_SECONDS / roll_seconds(problem, choice)), choice.stretch_length))
    start = periods.start
    rebuilds = 0
    while start < periods.stop:
        next_checkpoint = (start // every + 1) * every
        stretch = range(start, min(periods.stop, start + length, next_checkpoint))
        paths, count = recursion.roll(stretch, se)
        yield Rolled(stretch, paths, count)
        start = stretch.stop
        rebuilds += count
        if start < periods.stop and _fallback_is_quicker(problem, choice, start - periods.start, rebuilds):
            assert choice.fallback is not None
            del recursion
            for rolled in _stretches(problem, choice.fallback, se, range(start, periods.stop), every):
                yield rolled._replace(rebuilds=len(rolled.periods))
            return


def _fallback_is_quicker(problem: Problem, choice: Choice, windows: int, rebuilds: int) -> bool:
    """Whether the rebuilds among so many windows have cost more than the chosen method saved."""
    if choice.fallback is None or rebuilds <= _FREE_REBUILDS:
        return False
    saved = (roll_seconds(problem, choice.fallback) - roll_seconds(problem, choice)) * windows
    return (rebuilds - _FREE_REBUILDS) * rebuild_seconds(problem, choice) > saved


def _recursion(problem: Problem, choice: Choice, periods: range) -> "WindowRecursion | LaneWindows":
    if choice.method != "lanes":
        return RECURSIONS[choice.method](problem, choice, periods)
    from tvpdist.methods.window.lanes import LaneWindows

    return LaneWindows(problem, choice)


def _roll_task(periods: range, shared: tuple[Model, Choice, bool]) -> Rolled:
    model, choice, se = shared
    stretches = list(_stretches(Problem(model), choice, se, periods, periods.stop))
    by_path = zip(*(rolled.paths for rolled in stretches), strict=True)
    paths = Paths(*(np.concatenate(parts) for parts in by_path))
    return Rolled(periods, paths, sum(rolled.rebuilds for rolled in stretches))
