"""The smoother (Algorithm 3.3): merge(forward_t, drift(backward_t+1)), the backward filter being the
filter on reversed time. Means alone come cheaper from the forward filter's gains.
"""

from typing import Any, cast

import numpy as np

from tvpdist.algorithms.course import Course
from tvpdist.algorithms.schedule import Spacing, Step, steps
from tvpdist.engines.base import Contradiction, Saved
from tvpdist.engines.costs import SMOOTHING
from tvpdist.engines.local import LocalEngine
from tvpdist.kernels.disturbance import Adjoint
from tvpdist.kernels.loops import Paths


class Smoother:
    """`form` is "states", or "gains" on an engine that holds whole states."""

    def __init__(self, course: Course, form: str, se: bool, spaced: Spacing) -> None:
        self.course, self.engine, self.form, self.se, self.spaced = course, course.engine, form, se, spaced
        # A sweep by states starts from its first period's own forward state; by gains, from the one before.
        self.lead = int(form == "states")
        self.live: dict[int, Any] = {}
        self.anchors = {0, *course.bookmark.forward}
        self.end = course.problem.periods
        self.backward: Any = None

    def run(self, first: int) -> None:
        course = self.course
        self._resume()
        if self.end <= first:
            return
        whole = self._work(list(steps([-self.lead], first, course.problem.periods, self.spaced)))
        remaining = list(steps((at - self.lead for at in self.anchors), first, self.end, self.spaced))
        work = self._work(remaining)
        course.progress.stage("Smoothing", max(whole, work), max(whole - work, 0))
        for step in remaining:
            if step.sweep:
                self._sweep(step.start, step.stop)
            else:
                self._set_anchor(step.start + self.lead, step.stop + self.lead)
            if step.sweep and course.journal.due(step.stop - step.start) and self.end > first:
                self._commit()
        self.live, self.anchors, self.backward = {}, set(), None
        self._commit()

    def _set_anchor(self, start: int, stop: int) -> None:
        course = self.course
        state = self.engine.copy(self.live[start]) if start in self.live else course.state_at(start)
        for stride in course.strides(start, stop):
            state = course.advance(state, stride)
            if course.journal.due(stride.stop - stride.start):
                course.keep(stride.stop, state)
                self._commit(stride.stop)
        self.live[stop] = state
        self.anchors.add(stop)
        if course.journal.shelf is None and course.wants_landmark(stop):
            course.offer_landmark(stop, state)
            course.release(self.anchors - self.live.keys())

    def _sweep(self, start: int, stop: int) -> None:
        course, problem, position = self.course, self.course.problem, start + self.lead
        state = self.live.pop(position) if position in self.live else course.state_at(position)
        y, x = problem.read(slice(start, stop))
        paths = problem.paths(len(y), True, self.se)
        try:
            if self.form == "gains":
                engine = cast(LocalEngine, self.engine)
                state, self.backward, paths = engine.smooth_means(
                    state, self.backward, y, x, start == 0, paths
                )
            else:
                backward = self.engine.blank() if self.backward is None else self.backward
                state, self.backward, paths = self.engine.smooth(state, backward, y, x, paths)
        except Contradiction as broken:
            problem.refuse(start + broken.period, broken.equation)
        nothing = np.empty(0)
        problem.deliver(course.journal, slice(start, stop), Paths(*paths[:3], nothing, nothing, nothing))
        if stop > course.bookmark.filtered:
            errors = (path[self.lead :] for path in paths[3:])
            problem.deliver(course.journal, slice(position, stop), Paths(nothing, nothing, nothing, *errors))
            course.bookmark.filtered = stop
        if stop == problem.periods:
            course.offer_landmark(stop, state)
        self.end = start
        self.anchors.discard(position)
        course.progress.advance(self._work([Step(True, start, stop)]))

    def _work(self, some: list[Step]) -> int:
        """In filtered periods."""
        sweep = int(SMOOTHING) - 1 if self.form == "states" else 1
        return sum((step.stop - step.start) * (sweep if step.sweep else 1) for step in some)

    def _resume(self) -> None:
        bookmark = self.course.bookmark
        way_back, saved = bookmark.smoother, bookmark.backward
        if way_back is None or way_back["periods"] != self.end:
            return
        if saved is None:
            self.end = way_back["end"]
        elif way_back["form"] == self.form:
            self.end = way_back["end"]
            self.backward = self.engine.load(saved) if self.form == "states" else _load_adjoint(saved)

    def _commit(self, *passing: int) -> None:
        """Anchors go to the shelf, and are read back from it when their turn comes."""
        course, bookmark = self.course, self.course.bookmark
        for position in sorted(self.live):
            course.keep(position, self.live[position])
            course.offer_landmark(position, self.live.pop(position))
        course.release({*self.anchors, *passing})
        bookmark.smoother = {"form": self.form, "periods": course.problem.periods, "end": self.end}
        if self.backward is None:
            bookmark.backward = None
        elif self.form == "states":
            bookmark.backward = self.engine.save(self.backward, course.shelf)
        else:
            bookmark.backward = Saved(
                [0, len(self.backward.params)], [course.shelf.put(self.backward._asdict())]
            )
        course.commit()


def _load_adjoint(saved: Saved) -> Adjoint:
    bundle = saved.receipts[0].load()
    return Adjoint(*(np.array(bundle[name]) for name in Adjoint._fields))
