"""A constrained job: a pass forward for the one-step errors, and for a smoother a pass back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.constrained.posterior import ConstrainedPosterior
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.every_state import EveryState
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.forgetting import Smoothed, smooth_back
from tvpdist.methods.protocol import Job, Notes
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.factors import error_variances
from tvpdist.progress import Progress
from tvpdist.store.sink import Checkpoint, MemoryArrayStore, ResultSink

ALGORITHM = "constrained"
#: The periods whose results are written together.
_STRETCH_LENGTH = 32


@dataclass(frozen=True)
class Position:
    """The periods before `done` are filtered, to the `state`, and those from `smoothed` on are smoothed."""

    done: int
    smoothed: int
    state: Saved | None

    @classmethod
    def read(cls, checkpoint: Checkpoint | None, periods: int) -> "Position":
        """The checkpoint may be from before the panel grew."""
        if checkpoint is None:
            return cls(0, periods, None)
        position = checkpoint.position
        smoothed = position["smoothed"] if position["periods"] == periods else periods
        return cls(position["done"], smoothed, Saved(position["rows"], checkpoint.bundles["final"]))

    def written(self, periods: int) -> Checkpoint:
        assert self.state is not None
        position = {
            "algorithm": ALGORITHM,
            "rows": list(self.state.rows),
            "periods": periods,
            "done": self.done,
            "smoothed": self.smoothed,
        }
        return Checkpoint(position, {"final": self.state.refs})


@dataclass(frozen=True)
class ConstrainedPasses:
    states: EveryState
    constraints: Constraints
    job: Job

    def posterior(self, state: SqrtState) -> ConstrainedPosterior:
        return ConstrainedPosterior(self.states.posterior(state), self.constraints)

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        position = Position.read(sink.latest_of(ALGORITHM), self.states.problem.periods)
        position = self._forward(position, sink, progress)
        if self.job.kind == "smooth":
            self._backward(position, sink, progress)
        return {"method": "orthogonal", "rebuilds": 0} if self.job.window else {}

    def _forward(self, position: Position, sink: ResultSink, progress: Progress) -> Position:
        problem = self.states.problem
        engine = self.states.engine
        state = engine.start() if position.state is None else engine.load(position.state)
        length = _stretch_length(sink)
        progress.stage("Rolling" if self.job.window else "Filtering", problem.periods, position.done)
        for start in range(position.done, problem.periods, length):
            stop = min(start + length, problem.periods)
            paths = problem.paths(stop - start, self.job.kind != "smooth", self.job.se)
            for t in range(start, stop):
                state = self._step(state, t, paths, t - start)
            problem.deliver(sink, slice(start, stop), paths)
            progress.advance(stop - start)
            if sink.due(stop - start) or stop == problem.periods:
                saved = engine.save(state, sink.array_store or MemoryArrayStore())
                position = replace(position, done=stop, state=saved)
                sink.commit(position.written(problem.periods))
        return position

    def _step(self, state: SqrtState, t: int, paths: Paths, row: int) -> SqrtState:
        """Take in period t, and record it in this `row`."""
        states = self.states
        window = self.job.window
        (y,), (x,) = states.problem.read(slice(t, t + 1))
        before = self.posterior(state if t == 0 else states.predicted(state))
        mean, variance = before.project(x[None])
        paths.errors[row] = y - mean[0]
        variance = variance[0] + error_variances(states.problem.model.noise.sigma_at(t))
        paths.errors_se[row] = np.where(np.isnan(y), np.nan, np.sqrt(variance))

        # By Bayes' rule, p(y | past, Rβ = q) = p(y | past) p(Rβ = q | past, y) / p(Rβ = q | past).
        state, unconstrained = states.filtered(state, range(t, t + 1), opening=t == 0)
        after = self.posterior(state)
        paths.llf_obs[row] = unconstrained.llf_obs[0] + after.log_density - before.log_density
        if window and t >= window:
            state = states.window(t, window)
            after = self.posterior(state)
        if paths.params.size:
            _record(after, x, paths, row)
        return state

    def _backward(self, position: Position, sink: ResultSink, progress: Progress) -> None:
        problem = self.states.problem
        first = self.job.first
        if position.smoothed <= first:
            return
        progress.stage("Smoothing", problem.periods - first, problem.periods - position.smoothed)
        for stretch, paths in self._smoothed(position.smoothed, _stretch_length(sink)):
            problem.deliver(sink, stretch, paths)
            progress.advance(stretch.stop - stretch.start)
            if sink.due(stretch.stop - stretch.start) or stretch.start == first:
                sink.commit(replace(position, smoothed=stretch.start).written(problem.periods))

    def _smoothed(self, stop: int, length: int) -> Iterator[tuple[slice, Paths]]:
        """The estimates of the periods before `stop`, last first. Later ones' states are found again."""
        problem = self.states.problem
        first = self.job.first
        equation = problem.model.state_equation
        # With no backward filter, `smooth_back` works from the filter's results, and needs all later ones.
        states = self.states.smoothed(first) if equation.reversible else self.states.forward_last_first(first)
        later: Smoothed | None = None
        for end in range(problem.periods, first, -length):
            stretch = slice(max(end - length, first), end)
            paths = problem.paths(end - stretch.start, True, self.job.se)
            x = problem.read(stretch)[1]
            for t, state in islice(states, len(x)):
                if stretch.start < stop or not equation.reversible:
                    _record(self.posterior(state), x[t - stretch.start], paths, t - stretch.start)
            if not equation.reversible:
                offsets = problem.arrangement.offsets
                later = smooth_back(paths.params, paths.bse, paths.fitted, x, offsets, equation, later)
            if stretch.start < stop:
                yield stretch, paths._replace(errors=np.empty(0), errors_se=np.empty(0), llf_obs=np.empty(0))


def _stretch_length(sink: ResultSink) -> int:
    return min(_STRETCH_LENGTH, sink.checkpoint_every or _STRETCH_LENGTH)


def _record(posterior: ConstrainedPosterior, x: Floats, paths: Paths, row: int) -> None:
    paths.params[row], bse = posterior.estimates()
    fitted, _ = posterior.project(x[None])
    paths.fitted[row] = fitted[0]
    if paths.bse.size:
        paths.bse[row] = bse
