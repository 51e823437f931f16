"""The whole state of every period in turn, by orthogonal steps in this process.

A job gives each coefficient's standard error. What needs covariances in every period reads these states.
"""

import math
from collections.abc import Iterator

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.dense.engine import Contradiction
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.state_at import whole_problem
from tvpdist.methods.protocol import Job, Model
from tvpdist.methods.sums import Sums
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress

#: What the states of one merge and its workspace take, counted in states.
_STATES_IN_USE = 7


def states_held(model: Model, job: Job) -> int:
    """A smoother keeps a state for each stretch of √T periods, and all those of one stretch."""
    if job.kind != "smooth":
        return _STATES_IN_USE
    return _STATES_IN_USE + 2 * (math.isqrt(len(model.panel)) + 1)


class EveryState:
    """No method changes a state that it is given, or one that it has handed out."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.engine = problem.local_engine()

    def posterior(self, state: SqrtState) -> DensePosterior:
        return DensePosterior(self.problem.arrangement, state)

    def filtered(self, state: SqrtState, periods: range, opening: bool) -> tuple[SqrtState, Paths]:
        """The state after these periods, and their one-step errors in the kernels' units."""
        stretch = slice(periods.start, periods.stop)
        y, x = self.problem.read(stretch)
        paths = self.problem.paths(len(y), estimates=False, se=False)
        sigmas = self.problem.sigmas(stretch)
        try:
            return self.engine.filter(self.engine.copy(state), y, x, opening, paths, sigmas)
        except Contradiction as broken:
            self.problem.refuse(periods[broken.period], broken.equation)

    def predicted(self, state: SqrtState) -> SqrtState:
        """One period later, before its data."""
        arrangement = self.problem.arrangement
        y = np.full((1, len(arrangement.widths)), np.nan)
        x = np.zeros((1, arrangement.shape[0]))
        paths = self.problem.paths(1, estimates=False, se=False)
        predicted, _ = self.engine.filter(self.engine.copy(state), y, x, False, paths)
        return predicted

    def window(self, at: int, length: int) -> SqrtState:
        """The state of the window of `length` periods that ends with period `at`."""
        return self.filtered(self.engine.start(), range(max(at + 1 - length, 0), at + 1), opening=True)[0]

    def forward(self, state: SqrtState, periods: range) -> Iterator[tuple[int, SqrtState]]:
        """The filter's states, from the `state` before the first of these periods."""
        for t in periods:
            state = self.filtered(state, range(t, t + 1), opening=t == 0)[0]
            yield t, state

    def forward_last_first(self, first: int) -> Iterator[tuple[int, SqrtState]]:
        """The filter's states, from the sample's last period back to `first`."""
        periods = self.problem.periods
        length = math.isqrt(periods) + 1
        stretches = [range(start, min(start + length, periods)) for start in range(0, periods, length)]
        state = self.engine.start()
        kept = []
        for stretch in stretches:
            if stretch.stop > first:
                kept.append((stretch, state))
            state = self.filtered(state, stretch, opening=stretch.start == 0)[0]
        while kept:
            stretch, state = kept.pop()
            for t, filtered in reversed(list(self.forward(state, stretch))):
                if t >= first:
                    yield t, filtered

    def smoothed(self, first: int) -> Iterator[tuple[int, SqrtState]]:
        """The smoother's states, from the sample's last period back to `first`."""
        backward = self.engine.blank()
        for t, forward in self.forward_last_first(first):
            state, backward = self.problem.smoothed(self.engine, forward, backward, t)
            yield t, state

    def of_job(self, job: Job) -> Iterator[tuple[int, SqrtState]]:
        periods = range(self.problem.periods)
        if job.window:
            return ((t, self.window(t, job.window)) for t in periods)
        if job.kind == "smooth":
            return self.smoothed(job.first)
        return self.forward(self.engine.start(), periods)


def sum_variances(model: Model, job: Job, sums: Sums, resources: Resources, progress: Progress) -> Floats:
    """See `Method.sum_variances`."""
    states = EveryState(whole_problem(model, states_held(model, job)))
    posteriors = ((t, states.posterior(state)) for t, state in states.of_job(job))
    return sums.variances_along(posteriors, model, job, progress)
