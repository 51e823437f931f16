"""Rolling through a sample: in pieces in this process, or in stretches on workers.

A window depends on its own periods alone, so a checkpoint needs no state. It says how many periods are
done, and any method can take up from there, also when the panel has since grown.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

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

_PIECE_SECONDS = 0.2
_STRETCH_SECONDS = 30.0
#: A few rebuilds say nothing about the periods to come.
_FREE_REBUILDS = 5

#: Some periods, their results, and how many of their windows were rebuilt.
Rolled = tuple[range, Paths, int]


@dataclass(frozen=True)
class Roll:
    problem: Problem
    choice: Choice
    se: bool
    #: The method to report, and why every window must be rebuilt if it cannot be applied.
    method: str
    obstacle: str | None
    executor: Executor
    #: How many stretches to make, if not as planned.
    stretches: int | None = None

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        latest, periods = sink.latest_of(ALGORITHM), self.problem.periods
        position = {} if latest is None else latest.position
        done, rebuilds = min(position.get("done", 0), periods), position.get("rebuilds", 0)
        if done == periods and "method" in position:
            return self._notes(rebuilds) | {"method": position["method"]}
        if self.obstacle:
            progress.say(f"Every window is rebuilt by orthogonal transformations: {self.obstacle}")
        progress.stage("Rolling", periods, done)
        left, ahead = range(done, periods), dict[int, tuple[int, int]]()
        with closing(self._results(left, sink.checkpoint_every)) as results:
            for result in results:
                before = done
                if result is not None:
                    piece, paths, count = result
                    self.problem.deliver(sink, slice(piece.start, piece.stop), paths)
                    progress.advance(len(piece))
                    if self.obstacle:
                        count = len(range(max(piece.start, self.choice.window), piece.stop))
                    ahead[piece.start] = piece.stop, count
                while done in ahead:
                    done, count = ahead.pop(done)
                    rebuilds += count
                if sink.due(done - before) and done < periods:
                    self._commit(sink, done, rebuilds)
        self._commit(sink, done, rebuilds)
        return self._notes(rebuilds)

    def _notes(self, rebuilds: int) -> dict[str, Any]:
        return {"method": self.method, "rebuilds": rebuilds}

    def _commit(self, sink: ResultSink, done: int, rebuilds: int) -> None:
        sink.commit(window_checkpoint(done, **self._notes(rebuilds)))

    def _results(self, left: range, every: int | None) -> Generator[Rolled | None, None, None]:
        """In any order, with a None now and then while workers are busy."""
        if not self.executor.remote:
            yield from _pieces(self.problem, self.choice, self.se, left, every or left.stop)
            return
        model, workers = self.problem.model, self.executor.threads()
        length = stretch_length(self.problem, self.choice, len(left), workers, self.stretches)
        if every:
            length = min(length, math.ceil(self.choice.window / every) * every)
        stretches = ((None, left[start : start + length]) for start in range(0, len(left), length))
        shared = replace(model, panel=model.panel.select(slice(None))), self.choice, self.se
        with closing(self.executor.completed(_whole_stretch, stretches, shared)) as tasks:
            for task in tasks:
                yield None if task is None else task[1]


def stretch_length(
    problem: Problem, choice: Choice, periods: int, workers: int, stretches: int | None
) -> int:
    """Long, because taking up a stretch costs a window's work; but not so long that a fault loses much."""
    longest = min(_STRETCH_SECONDS / roll_seconds(problem, choice), choice.piece)
    if choice.method in ("orthogonal", "hyperbolic"):
        longest = max(longest, choice.window)
    return even_cuts(max(periods, 1), longest, workers, stretches)[1]


def _pieces(problem: Problem, choice: Choice, se: bool, stretch: range, every: int) -> Iterator[Rolled]:
    """Pieces short enough to report progress and heed signals, cut also at multiples of `every`."""
    recursion = _recursion(problem, choice, stretch)
    start = stretch.start
    rebuilds = 0
    seconds = roll_seconds(problem, choice)
    length = max(1, min(int(_PIECE_SECONDS / seconds), choice.piece))
    while start < stretch.stop:
        piece = range(start, min(stretch.stop, start + length, (start // every + 1) * every))
        paths, count = recursion.roll(piece, se)
        yield piece, paths, count
        start, rebuilds = piece.stop, rebuilds + count
        if choice.fallback is not None and rebuilds > _FREE_REBUILDS and start < stretch.stop:
            saved = (roll_seconds(problem, choice.fallback) - seconds) * (start - stretch.start)
            if (rebuilds - _FREE_REBUILDS) * rebuild_seconds(problem, choice) > saved:
                del recursion
                for piece, paths, _ in _pieces(
                    problem, choice.fallback, se, range(start, stretch.stop), every
                ):
                    yield piece, paths, len(piece)
                return


def _recursion(problem: Problem, choice: Choice, stretch: range) -> "WindowRecursion | LaneWindows":
    if choice.method != "lanes":
        return RECURSIONS[choice.method](problem, choice, stretch)
    from tvpdist.methods.window.lanes import LaneWindows

    return LaneWindows(problem, choice)


def _whole_stretch(stretch: range, shared: tuple[Model, Choice, bool]) -> Rolled:
    model, choice, se = shared
    _, parts, counts = zip(*_pieces(Problem(model), choice, se, stretch, stretch.stop), strict=True)
    return stretch, Paths(*(np.concatenate(path) for path in zip(*parts, strict=True))), sum(counts)
