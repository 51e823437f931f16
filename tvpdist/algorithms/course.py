"""The bookkeeping of a dense run: it moves the filter on, and keeps states to resume or start again from.

A forward state is known by its position, the number of periods that it has seen. Besides those
that the algorithm needs, a few landmarks outlive the run, for `append`, `drop` and `revise`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from tvpdist.algorithms.problem import Problem
from tvpdist.engines.base import Contradiction, Engine, Saved
from tvpdist.progress import Progress
from tvpdist.storage.journal import Checkpoint, Journal, MemoryShelf, Shelf

ALGORITHM = "dense"


@dataclass
class Bookmark:
    """What a dense run's checkpoint says."""

    #: Whether the states keep separate blocks apart (see `Problem`).
    separate: bool
    #: The filter's results are written for this many periods.
    filtered: int = 0
    forward: dict[int, Saved] = field(default_factory=dict)
    #: The smoother's way back: its `form`, the sample's `periods`, and the `end` of what is left.
    smoother: Mapping[str, Any] | None = None
    backward: Saved | None = None

    def checkpoint(self, periods: int) -> Checkpoint:
        names = {at: "final" if at == periods else f"forward-{at}" for at in self.forward}
        states = {names[at]: saved for at, saved in self.forward.items()}
        if self.backward is not None:
            states["backward"] = self.backward
        position = {
            "algorithm": ALGORITHM,
            "separate": self.separate,
            "filtered": self.filtered,
            "forward": {name: at for at, name in names.items()},
            "rows": {name: list(saved.rows) for name, saved in states.items()},
            "smoother": self.smoother,
        }
        return Checkpoint(position, {name: saved.receipts for name, saved in states.items()})

    @staticmethod
    def read(checkpoint: Checkpoint | None) -> "Bookmark | None":
        if checkpoint is None or checkpoint.position.get("algorithm") != ALGORITHM:
            return None
        position = checkpoint.position
        states = {name: Saved(rows, checkpoint.bundles[name]) for name, rows in position["rows"].items()}
        forward = {at: states[name] for name, at in position["forward"].items()}
        return Bookmark(
            position["separate"], position["filtered"], forward, position["smoother"], states.get("backward")
        )


class Course:
    """`landmarks` is how many to keep; with -1 not even the final state is kept unless there is a store."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        journal: Journal,
        progress: Progress,
        stride: int,
        landmarks: int,
    ) -> None:
        self.problem, self.engine, self.journal, self.progress = problem, engine, journal, progress
        self._stride = min(stride, engine.stride)
        self.shelf: Shelf = journal.shelf or MemoryShelf()
        self._room = landmarks if journal.shelf is None else max(landmarks, 2)
        separate = len(problem.arrangement.blocks) > 2
        found = Bookmark.read(journal.latest())
        self.bookmark = found if found is not None and found.separate == separate else Bookmark(separate)
        self._landmarks = _thinned(sorted(self.bookmark.forward), max(self._room, 0) + 1)

    def state_at(self, position: int) -> Any:
        return self.engine.load(self.bookmark.forward[position]) if position else self.engine.start()

    def strides(self, start: int, stop: int) -> Iterator[slice]:
        """Cut a stretch of periods into pieces for the engine, also where a checkpoint was asked for."""
        every = self.journal.checkpoint_every or stop
        while start < stop:
            end = min(stop, start + self._stride, (start // every + 1) * every)
            yield slice(start, end)
            start = end

    def advance(self, state: Any, periods: slice, estimates: bool = False, se: bool = False) -> Any:
        """Filter the periods, and write their results unless that was done before."""
        y, x = self.problem.read(periods)
        try:
            paths = self.problem.paths(len(y), estimates, se)
            state, paths = self.engine.filter(state, y, x, periods.start == 0, paths)
        except Contradiction as broken:
            self.problem.refuse(periods.start + broken.period, broken.equation)
        if periods.stop > self.bookmark.filtered:
            self.problem.deliver(self.journal, periods, paths)
            self.bookmark.filtered = periods.stop
        self.progress.advance(len(y))
        return state

    def keep(self, position: int, state: Any) -> None:
        """Put a forward state on the shelf."""
        if position not in self.bookmark.forward:
            self.bookmark.forward[position] = self.engine.save(state, self.shelf)

    def wants_landmark(self, position: int) -> bool:
        """Copying a state out is not free, so landmarks lie well apart except near the end."""
        since = position - max(self._landmarks, default=0)
        return 2 * since >= min(self.problem.periods // 8, self.problem.periods - position)

    def offer_landmark(self, position: int, state: Any) -> None:
        final = position == self.problem.periods
        if self._room + final > 0 and position > max(self._landmarks, default=0):
            self.keep(position, state)
            self._landmarks = _thinned([*self._landmarks, position], self._room + final)

    def release(self, needed: set[int]) -> None:
        """Let go of the forward states that are neither `needed` nor landmarks."""
        for position in self.bookmark.forward.keys() - needed - set(self._landmarks):
            del self.bookmark.forward[position]

    def commit(self) -> None:
        self.journal.commit(self.bookmark.checkpoint(self.problem.periods))


def _thinned(positions: list[int], count: int) -> list[int]:
    """Drop those that leave the smallest gaps, keeping the last, and more of the recent than of the old."""
    while len(positions) > count:
        bounds = [0, *positions]
        gaps = [
            (after - before) / math.sqrt(bounds[-1] - before)
            for before, after in zip(bounds, bounds[2:], strict=False)
        ]
        del positions[gaps.index(min(gaps))]
    return positions
