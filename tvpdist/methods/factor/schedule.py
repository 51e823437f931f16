"""Cutting a job along time into steps, each of which is one round trip to the partitions.

The state is compressed after each *stretch* of periods. Every row of a filter's results, and of the one-step
errors, needs the coupled system of the stretch so far; a *round* is as many rows as have systems that fit in
memory, and as a rule the whole stretch. A smoother then takes the stretches in reverse.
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


class Leg(NamedTuple):
    """A filter begun at period `start`, whose coupled system is wanted at each of `ends`."""

    start: int
    first: int
    stop: int

    @property
    def ends(self) -> range:
        """The systems are those of the periods start..end-1."""
        return range(self.first, self.stop + 1)

    def within(self, span: slice) -> slice:
        """The leg's periods, counted from the start of `span`."""
        return slice(self.start - span.start, self.stop - span.start)


class FactorStep(NamedTuple):
    """A filter's way through the periods start..stop-1, with a coupled system for each from `first` on.

    | kind | direction | gives |
    |---|---|---|
    | filter | forward | one-step errors and filtered estimates, or a window's |
    | errors | forward | one-step errors |
    | whole | forward | those, and smoothed estimates: the step ends the sample |
    | leap, backward | forward, backward | the next state alone |
    | smooth | backward | smoothed estimates, given the forward state `opposite` |
    | fade | forward | smoothed estimates under forgetting, given those of the next period in `opposite` |
    | merge | forward | the state after the last period, merged with the backward state `opposite` |
    """

    kind: Kind
    start: int
    first: int
    stop: int
    #: The names of states. None is the prior before the sample, nothing after it, and no state as `target`.
    source: str | None = None
    opposite: str | None = None
    target: str | None = None
    #: The shared columns of `source` and `opposite`. A merge's common steps count among the latter.
    rank: int = 0
    opposite_rank: int = 0
    window: int | None = None

    @property
    def backward(self) -> bool:
        return self.kind in ("backward", "smooth")

    @property
    def merges(self) -> bool:
        return self.kind in ("smooth", "merge")

    @property
    def predicts(self) -> bool:
        return self.kind in ("filter", "errors", "whole")

    @property
    def compresses(self) -> bool:
        return self.target is not None and self.kind != "fade"

    @property
    def inputs(self) -> set[str]:
        return {name for name in (self.source, self.opposite) if name is not None}

    @property
    def legs(self) -> list[Leg]:
        """A window's leg goes one period beyond the window, to predict it."""
        window, first, stop = self.window, self.first, self.stop
        if window is None:
            return [Leg(self.start, first, stop)]
        growing = [Leg(0, first, min(stop, window + 1))] if first <= window else []
        ends = range(max(first, window + 1), stop + 1)
        return growing + [Leg(end - window, end, min(end + 1, stop)) for end in ends]

    @property
    def span(self) -> slice:
        """The periods whose data it reads."""
        return slice(max(0, self.first - self.window) if self.window else self.start, self.stop)

    @property
    def length(self) -> int:
        """The periods whose results it gives."""
        return self.stop - (self.start if self.kind == "smooth" else self.first)

    def orders(self, leg: Leg, shocks: int) -> list[int]:
        """The order of each of a leg's coupled systems, counting the border that holds the data."""
        return [1 + self.rank + (end - leg.start) * shocks for end in leg.ends]

    def order(self, shocks: int) -> int:
        """That of its largest system."""
        longest = max(leg.stop - leg.start for leg in self.legs)
        return 1 + self.rank + longest * shocks + self.opposite_rank

    def sizes(self, shocks: int) -> list[int]:
        """The lengths of the parts of its `coupled.Moments`."""
        legs, whole = self.legs, self.order(shocks)
        carried = whole if self.kind == "merge" else whole - self.opposite_rank
        return [
            *(packed_size(order) for leg in legs for order in self.orders(leg, shocks)),
            *(leg.stop - leg.first for leg in legs),
            packed_size(whole) * self.merges,
            packed_size(carried) * self.compresses,
            3 * self.compresses,
        ]


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


def rounds(step: FactorStep, shocks: int, memory: int) -> Iterator[FactorStep]:
    """Cut the step's rows into rounds whose moments fit in `memory`, if those of one row do."""
    first, used, window = step.first, 0, step.window
    for t in range(step.first, step.stop):
        # A round's first row needs two systems. So does each later row of a window, and others one.
        periods = min(t - step.start, window or t)
        before, after = (8 * packed_size(1 + step.rank + n * shocks) for n in (periods, periods + 1))
        more = before + after if window is not None and t >= window else after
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
        if step is None:
            return self
        back = {"whole": first, "smooth": max(step.start, first), "fade": step.first}
        return Cursor(step.stop if step.predicts else self.done, back.get(step.kind, self.smoothed))


class Itinerary(Protocol):
    @property
    def goes_back(self) -> bool:
        """Whether it gives results on a way back through the sample."""

    def tolerance(self, step: FactorStep) -> float:
        """That of the step's compression."""

    def following(self, cursor: Cursor, ranks: Mapping[str, int]) -> FactorStep | None:
        """The next step, given the states that there are and their shared columns. None at the end."""

    def keeps(self, name: str, cursor: Cursor) -> bool:
        """Whether to keep a state that the next step does not need."""


def forward(position: int) -> str:
    """The name of the state that the periods before `position` give."""
    return f"forward-{position}"


def backward(position: int) -> str:
    """The name of the state that the periods from `position` on give."""
    return f"backward-{position}"


def _positions(ranks: Mapping[str, int], side: str) -> list[int]:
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
    own, other = (name if name in ranks else None for name in (source, opposite))
    rank, opposite_rank = (
        ranks.get(name, sharing.prior if name.startswith("forward") else 0) for name in (source, opposite)
    )
    step = FactorStep(kind, start, stop, stop, own, other, target, rank)
    return step._replace(opposite_rank=opposite_rank + sharing.steps * step.merges)


@dataclass(frozen=True)
class JobSchedule:
    """The steps of a filter, a smoother or a rolling window."""

    job: Job
    periods: int
    stretch: int
    sharing: Sharing
    #: Bytes for a round's moments.
    memory: int
    forgets: bool
    #: Whether to end with the state after the last period.
    final: bool
    #: A smoother keeps the forward state of one in so many stretches, and computes the others again.
    spacing: int = 1

    @property
    def goes_back(self) -> bool:
        last = (self.periods - 1) // self.stretch * self.stretch
        return self.job.kind == "smooth" and (self.forgets or last > self.job.first)

    def tolerance(self, step: FactorStep) -> float:
        return self.job.tolerance

    def following(self, cursor: Cursor, ranks: Mapping[str, int]) -> FactorStep | None:
        job, periods = self.job, self.periods
        if cursor.done < periods and job.window:
            windows = FactorStep(
                "filter", 0, cursor.done, periods, rank=self.sharing.prior, window=job.window
            )
            return next(rounds(windows, self.sharing.shocks, self.memory))
        if cursor.done < periods:
            return self._forward(cursor.done, ranks)
        return (
            self._back(cursor.smoothed, ranks)
            if job.kind == "smooth" and cursor.smoothed > job.first
            else None
        )

    def keeps(self, name: str, cursor: Cursor) -> bool:
        if self.job.kind != "smooth" or not name.startswith("forward"):
            return name in (FINAL, backward(cursor.smoothed))
        position, n = int(name.removeprefix("forward-")), self.stretch
        if position % n or not self.job.first - n < position < cursor.smoothed:
            return False
        return position // n % self.spacing == 0 or cursor.smoothed - position <= self.spacing * n

    def _leap(self, position: int, ranks: Mapping[str, int]) -> FactorStep:
        """The stretch from the latest forward state that is not after `position`."""
        start = max((at for at in _positions(ranks, "forward") if at <= position), default=0)
        stop = min(start - start % self.stretch + self.stretch, self.periods)
        return _step("leap", start, stop, ranks, self.sharing, forward(start), target=forward(stop))

    def _forward(self, done: int, ranks: Mapping[str, int]) -> FactorStep:
        leap, smooths = self._leap(done, ranks), self.job.kind == "smooth"
        if leap.stop <= done:
            return leap
        step = leap._replace(kind="errors" if smooths else "filter", first=done)
        if step.stop == self.periods:
            step = step._replace(target=FINAL if self.final else None)
        step = next(rounds(step, self.sharing.shocks, self.memory))
        whole = smooths and step.stop == self.periods and step.start <= self.job.first and not self.forgets
        return step._replace(kind="whole") if whole else step

    def _back(self, stop: int, ranks: Mapping[str, int]) -> FactorStep:
        start, first = (stop - 1) // self.stretch * self.stretch, self.job.first
        assert stop == self.periods or backward(stop) in ranks
        if start and forward(start) not in ranks:
            return self._leap(start, ranks)
        if self.forgets:
            step = _step("fade", start, stop, ranks, self.sharing, forward(start), backward(stop))
            *_, step = rounds(step._replace(first=max(start, first)), self.sharing.shocks, self.memory)
            return step._replace(target=backward(step.first) if step.first > first else None)
        target = backward(start) if start > first else None
        return _step(
            "smooth", start, stop, ranks, self.sharing, backward(stop), forward(start), target=target
        )


@dataclass(frozen=True)
class StateSchedule:
    """The steps to the state of period `at`, given the periods start..stop-1."""

    start: int
    at: int
    stop: int
    stretch: int
    allowed: float
    sharing: Sharing
    #: Whether to end with no shared columns. That is exact for each regression alone.
    marginal: bool = False
    goes_back = False

    def tolerance(self, step: FactorStep) -> float:
        return math.inf if self.marginal and step.target == FINAL else self.allowed

    def following(self, cursor: Cursor, ranks: Mapping[str, int]) -> FactorStep | None:
        if FINAL in ranks:
            return None
        after, stop = self.at + 1, min(_positions(ranks, "backward"), default=self.stop)
        if stop > after:
            start = max(stop - self.stretch, after)
            return _step("backward", start, stop, ranks, self.sharing, backward(stop), target=backward(start))
        start = max(_positions(ranks, "forward"), default=self.start)
        if (stop := start + self.stretch) < after:
            return _step("leap", start, stop, ranks, self.sharing, forward(start), target=forward(stop))
        kind: Kind = "merge" if after < self.stop else "leap"
        return _step(kind, start, after, ranks, self.sharing, forward(start), backward(after), target=FINAL)

    def keeps(self, name: str, cursor: Cursor) -> bool:
        return name in (FINAL, backward(self.at + 1))
