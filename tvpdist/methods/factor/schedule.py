"""Cutting a job along time into steps, each of which is one round trip to the partitions.

The state is compressed after each stretch of periods. Every row of a filter's results, and of the one-step
errors, needs the coupled system of the stretch so far. A step takes as many rows as have systems that fit in
memory, and as a rule the whole stretch. A smoother then takes the stretches in reverse.

The kinds of step and the names of states are written to checkpoints, so they belong to the store's format.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from tvpdist.methods.protocol import Job

#: The name of the state in which a schedule ends.
FINAL = "final"
Kind = Literal["filter", "errors", "whole", "leap", "backward", "smooth", "fade", "merge"]


class Sharing(NamedTuple):
    """How many errors a model's regressions share."""

    #: In each period: factor scores, and common steps of the coefficients.
    factors: int
    steps: int
    #: The shared columns of the prior.
    prior: int

    @property
    def shocks(self) -> int:
        return self.factors + self.steps

    def errors_in(self, periods: int) -> int:
        """All the shared errors of the first so many periods."""
        return self.prior + periods * self.shocks


class FilterRun(NamedTuple):
    """A filter begun at period `start`, whose coupled system is wanted at each of `ends`."""

    start: int
    first: int
    stop: int

    @property
    def ends(self) -> range:
        """The systems are those of the periods start..end-1."""
        return range(self.first, self.stop + 1)

    def within(self, periods: slice) -> slice:
        """Its periods, counted from the start of these."""
        return slice(self.start - periods.start, self.stop - periods.start)


class FactorStep(NamedTuple):
    """A filter's way through the periods start..stop-1, with a coupled system for each from `first` on.

    | kind | direction | gives |
    |---|---|---|
    | filter | forward | one-step errors and filtered estimates, or a window's |
    | errors | forward | one-step errors |
    | whole | forward | those, and smoothed estimates: the step ends the sample |
    | leap, backward | forward, backward | the next state alone |
    | smooth | backward | smoothed estimates, given the forward state `opposite` |
    | fade | forward | the same where there is no backward filter, given the next period's in `opposite` |
    | merge | forward | the state after the last period, merged with the backward state `opposite` |
    """

    kind: Kind
    start: int
    first: int
    stop: int
    #: The names of the states that it starts from and merges with. None is the prior at the sample's start,
    #: and a blank state at its end.
    source: str | None = None
    opposite: str | None = None
    #: The name of the state that it leaves, if it leaves one.
    target: str | None = None
    #: The shared columns of `source` and `opposite`. A merge's common steps count among the latter.
    rank: int = 0
    opposite_rank: int = 0
    window: int | None = None

    @property
    def backward(self) -> bool:
        return self.kind in ("backward", "smooth")

    @property
    def direction(self) -> slice:
        """Puts periods in the order in which the step takes them, or back again."""
        return slice(None, None, -1 if self.backward else 1)

    @property
    def merges(self) -> bool:
        return self.kind in ("smooth", "merge")

    @property
    def predicts(self) -> bool:
        return self.kind in ("filter", "errors", "whole")

    @property
    def filters(self) -> bool:
        """Whether it computes filtered estimates."""
        return self.kind in ("filter", "fade")

    @property
    def smooths(self) -> bool:
        """Whether it runs the two-filter smoother."""
        return self.kind in ("whole", "smooth")

    @property
    def compresses(self) -> bool:
        return self.target is not None and self.kind != "fade"

    @property
    def inputs(self) -> set[str]:
        return {name for name in (self.source, self.opposite) if name is not None}

    @property
    def filter_runs(self) -> list[FilterRun]:
        """One, unless there are windows. A window's run goes one period beyond it, to predict that period."""
        window = self.window
        if window is None:
            return [FilterRun(self.start, self.first, self.stop)]
        runs = []
        if self.first <= window:  # the windows that still grow share one run
            runs.append(FilterRun(0, self.first, min(self.stop, window + 1)))
        for end in range(max(self.first, window + 1), self.stop + 1):
            runs.append(FilterRun(end - window, end, min(end + 1, self.stop)))
        return runs

    @property
    def data_periods(self) -> slice:
        """The periods whose data it reads."""
        start = max(0, self.first - self.window) if self.window else self.start
        return slice(start, self.stop)

    @property
    def length(self) -> int:
        """The periods whose results it gives."""
        return self.stop - (self.start if self.kind == "smooth" else self.first)

    def orders(self, run: FilterRun, shocks: int) -> list[int]:
        """The order of each of a run's coupled systems, counting the border that holds the data."""
        return [1 + self.rank + (end - run.start) * shocks for end in run.ends]

    def order(self, shocks: int) -> int:
        """That of its largest system."""
        longest = max(run.stop - run.start for run in self.filter_runs)
        return 1 + self.rank + longest * shocks + self.opposite_rank

    def sizes(self, shocks: int) -> list[int]:
        """The lengths of the parts of its `coupled.Moments`."""
        runs = self.filter_runs
        largest = self.order(shocks)
        of_next_state = largest if self.kind == "merge" else largest - self.opposite_rank
        return [
            *(packed_size(order) for run in runs for order in self.orders(run, shocks)),
            *(run.stop - run.first for run in runs),
            packed_size(largest) if self.merges else 0,
            packed_size(of_next_state) if self.compresses else 0,
            3 if self.compresses else 0,
        ]

    def moments_bytes(self, shocks: int) -> int:
        return 8 * sum(self.sizes(shocks))


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


def split_to_fit(step: FactorStep, shocks: int, memory: int) -> Iterator[FactorStep]:
    """Share the step's rows among steps whose moments fit in `memory`, if those of one row do."""
    first = step.first
    used = 0
    for t in range(step.first, step.stop):
        periods = min(t - step.start, step.window or t)
        before = 8 * packed_size(1 + step.rank + periods * shocks)
        after = 8 * packed_size(1 + step.rank + (periods + 1) * shocks)
        # A step's first row needs two systems. So does each row of a full window, and any other row one.
        full_window = step.window is not None and t >= step.window
        more = before + after if full_window else after
        if t > first and used + more > memory:
            yield step._replace(first=first, stop=t, target=None)
            first = t
        used = before + after if t == first else used + more
    yield step._replace(first=first)


class Cursor(NamedTuple):
    """The rows before `done` are filtered, and those from `smoothed` on are smoothed."""

    done: int
    smoothed: int

    def after(self, step: FactorStep | None, first: int) -> "Cursor":
        """`first` is the first row that the job wants."""
        if step is None:
            return self
        done = step.stop if step.predicts else self.done
        smoothed_by_kind = {"whole": first, "smooth": max(step.start, first), "fade": step.first}
        return Cursor(done, smoothed_by_kind.get(step.kind, self.smoothed))


class Schedule(Protocol):
    @property
    def goes_back(self) -> bool:
        """Whether it gives results on a backward pass."""

    def tolerance(self, step: FactorStep) -> float:
        """That of the step's compression."""

    def following(self, cursor: Cursor, ranks: Mapping[str, int]) -> FactorStep | None:
        """The next step, given the states that there are and their shared columns. None at the end."""

    def keeps(self, name: str, cursor: Cursor) -> bool:
        """Whether to keep a state that the next step does not need."""


def forward(period: int) -> str:
    """The name of the state that the periods before this one give."""
    return f"forward-{period}"


def backward(period: int) -> str:
    """The name of the state that the periods from this one on give."""
    return f"backward-{period}"


def _periods_of_states(ranks: Mapping[str, int], side: str) -> list[int]:
    return [int(name.removeprefix(f"{side}-")) for name in ranks if name.startswith(side)]


def _step(
    kind: Kind,
    start: int,
    stop: int,
    ranks: Mapping[str, int],
    sharing: Sharing,
    source: str,
    opposite: str = "",
    target: str | None = None,
) -> FactorStep:
    """A step with one coupled system. States that are not in `ranks` are those at the sample's ends."""

    def rank_of(name: str) -> int:
        return ranks.get(name, sharing.prior if name.startswith("forward") else 0)

    step = FactorStep(
        kind,
        start,
        first=stop,
        stop=stop,
        source=source if source in ranks else None,
        opposite=opposite if opposite in ranks else None,
        target=target,
        rank=rank_of(source),
    )
    common_steps = sharing.steps if step.merges else 0
    return step._replace(opposite_rank=rank_of(opposite) + common_steps)


@dataclass(frozen=True)
class JobSchedule:
    """The steps of a filter, a smoother or a rolling window."""

    job: Job
    periods: int
    stretch_length: int
    sharing: Sharing
    #: Bytes for a step's moments.
    memory: int
    #: See `StateEquation.reversible`.
    reversible: bool
    #: Whether to end with the state after the last period.
    final: bool
    #: A smoother keeps the forward state of one in so many stretches, and computes the others again.
    spacing: int = 1

    @property
    def goes_back(self) -> bool:
        if self.job.kind != "smooth":
            return False
        return not self.reversible or self._stretch_start(self.periods - 1) > self.job.first

    def tolerance(self, step: FactorStep) -> float:
        return self.job.tolerance

    def following(self, cursor: Cursor, ranks: Mapping[str, int]) -> FactorStep | None:
        job = self.job
        if cursor.done < self.periods and job.window:
            rest = FactorStep(
                "filter", 0, cursor.done, self.periods, rank=self.sharing.prior, window=job.window
            )
            return next(self._split(rest))
        if cursor.done < self.periods:
            return self._forward(cursor.done, ranks)
        if job.kind == "smooth" and cursor.smoothed > job.first:
            return self._back(cursor.smoothed, ranks)
        return None

    def keeps(self, name: str, cursor: Cursor) -> bool:
        if self.job.kind != "smooth" or not name.startswith("forward"):
            return name in (FINAL, backward(cursor.smoothed))
        period = int(name.removeprefix("forward-"))
        length = self.stretch_length
        still_to_smooth = self.job.first - length < period < cursor.smoothed
        if period % length or not still_to_smooth:
            return False
        needed_soon = cursor.smoothed - period <= self.spacing * length
        return needed_soon or period // length % self.spacing == 0

    def _stretch_start(self, period: int) -> int:
        return period - period % self.stretch_length

    def _split(self, step: FactorStep) -> Iterator[FactorStep]:
        return split_to_fit(step, self.sharing.shocks, self.memory)

    def _towards(self, period: int, ranks: Mapping[str, int]) -> FactorStep:
        """The step that takes the latest forward state not after `period` to the end of its stretch."""
        start = max((at for at in _periods_of_states(ranks, "forward") if at <= period), default=0)
        stop = min(self._stretch_start(start) + self.stretch_length, self.periods)
        return _step("leap", start, stop, ranks, self.sharing, forward(start), target=forward(stop))

    def _forward(self, done: int, ranks: Mapping[str, int]) -> FactorStep:
        """The next step of the forward pass, which has the rows before `done`."""
        step = self._towards(done, ranks)
        if step.stop <= done:
            return step
        smooths = self.job.kind == "smooth"
        step = step._replace(kind="errors" if smooths else "filter", first=done)
        if step.stop == self.periods:
            step = step._replace(target=FINAL if self.final else None)
        step = next(self._split(step))
        has_all_rows = step.start <= self.job.first and step.stop == self.periods
        if smooths and has_all_rows and self.reversible:
            return step._replace(kind="whole")
        return step

    def _back(self, stop: int, ranks: Mapping[str, int]) -> FactorStep:
        """The next step of the backward pass, which has the rows from `stop` on."""
        assert stop == self.periods or backward(stop) in ranks
        start = self._stretch_start(stop - 1)
        first = self.job.first
        if start and forward(start) not in ranks:
            return self._towards(start, ranks)
        if self.reversible:
            target = backward(start) if start > first else None
            return _step("smooth", start, stop, ranks, self.sharing, backward(stop), forward(start), target)
        step = _step("fade", start, stop, ranks, self.sharing, forward(start), backward(stop))
        *_, last = self._split(step._replace(first=max(start, first)))
        return last._replace(target=backward(last.first) if last.first > first else None)


@dataclass(frozen=True)
class StateSchedule:
    """The steps to the state of period `at`, given the periods start..stop-1."""

    start: int
    at: int
    stop: int
    stretch_length: int
    job_tolerance: float
    sharing: Sharing
    #: Whether to end with no shared columns. That is exact for each regression alone.
    marginal: bool = False
    goes_back = False

    def tolerance(self, step: FactorStep) -> float:
        return math.inf if self.marginal and step.target == FINAL else self.job_tolerance

    def following(self, cursor: Cursor, ranks: Mapping[str, int]) -> FactorStep | None:
        """The backward filter comes down to period `at`, and then the forward filter goes up to it."""
        if FINAL in ranks:
            return None
        after = self.at + 1
        stop = min(_periods_of_states(ranks, "backward"), default=self.stop)
        if stop > after:
            start = max(stop - self.stretch_length, after)
            return _step("backward", start, stop, ranks, self.sharing, backward(stop), target=backward(start))
        start = max(_periods_of_states(ranks, "forward"), default=self.start)
        stop = start + self.stretch_length
        if stop < after:
            return _step("leap", start, stop, ranks, self.sharing, forward(start), target=forward(stop))
        kind: Kind = "merge" if after < self.stop else "leap"
        return _step(kind, start, after, ranks, self.sharing, forward(start), backward(after), target=FINAL)

    def keeps(self, name: str, cursor: Cursor) -> bool:
        return name in (FINAL, backward(self.at + 1))
