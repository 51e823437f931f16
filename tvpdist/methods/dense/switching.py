"""The engine that takes covariance-form steps while the monitor allows, and orthogonal ones otherwise.

It decides only when to try the hand-over again. How a state is held is for the two engines that it joins.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.methods.dense.engine import Contradiction, Engine, Saved
from tvpdist.methods.dense.records import Paths, part_of
from tvpdist.store.sink import ArrayStore

#: After a refusal, the orthogonal steps go on for this share of what they have lately cost.
_WAIT_SHARE = 1 / 8


class CovarianceSteps(Protocol):
    """The covariance form. Only `filter` uses up the state that it is given."""

    def lacking(self, state: Any) -> int:
        """The fewest periods in which an orthogonal state's R can reach full rank; 0 if it has."""

    def enter(self, state: Any) -> Any | None:
        """An orthogonal state of full rank in covariance form; None if it is ill conditioned."""

    def leave(self, state: Any) -> Any:
        """The orthogonal form."""

    def copy(self, state: Any) -> Any: ...

    def save(self, state: Any, array_store: ArrayStore) -> Saved:
        """What is read back is the orthogonal form."""

    def filter(
        self, state: Any, y: Floats, x: Floats, opening: bool, paths: Paths, sigmas: Floats | None = None
    ) -> tuple[Any, Paths, int]:
        """As `Engine.filter`, until the monitor rejects a period. Also returns the periods taken."""


class SmoothedStretch(NamedTuple):
    """What came of `GainSteps.smooth`. Periods count from the first one given."""

    #: The filter's state after the periods taken. Needed only if it stopped early, or if no data come later.
    state: Any
    #: The periods that the filter took. Unless these are all, none was smoothed.
    taken: int
    #: For the periods before; None unless all were smoothed.
    adjoint: Any
    #: The smoother's own monitor accepted the periods from this one on.
    first: int
    paths: Paths


@runtime_checkable
class GainSteps(Protocol):
    """What some `CovarianceSteps` add: the smoother from the filter's gains."""

    def continues(self, adjoint: Any, state: Any) -> bool:
        """Whether the adjoint is in the state's basis, so that the smoother can go on from it."""

    def smooth(
        self,
        state: Any,
        later: Any,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> SmoothedStretch:
        """Filter the periods from `state`, and smooth them.

        `later` stands for the later data: an adjoint, which is used up; the orthogonal state of the backward
        filter, which is not; or None if there are none.
        """


@dataclass
class Switched:
    """A state in either form."""

    #: The state itself, as the engine of its form holds it.
    held: Any
    #: Whether it is in covariance form.
    covariance: bool = False
    #: The orthogonal periods that are left before the hand-over is tried.
    wait: int = 0
    #: What orthogonal steps and vain hand-overs have lately cost, in orthogonal periods.
    spent: float = 0.0
    #: Which periods of the latest `filter` went in covariance form.
    taken: Flags = field(default_factory=lambda: np.zeros(0, bool))


class SwitchingEngine:
    """Without `steps` every period is orthogonal. `penalty` is what a switch costs, in orthogonal periods."""

    def __init__(
        self, orthogonal: Engine, steps: CovarianceSteps | None = None, penalty: float = 6.0
    ) -> None:
        self.orthogonal = orthogonal
        self.steps = steps
        self.penalty = penalty
        self.stretch_length = orthogonal.stretch_length

    @property
    def reversed(self) -> "SwitchingEngine":
        """For the filter on reversed time. Through a transition it goes back in orthogonal steps alone."""
        orthogonal = self.orthogonal.reversed()
        return self if orthogonal is self.orthogonal else SwitchingEngine(orthogonal)

    def start(self) -> Switched:
        return Switched(self.orthogonal.start())

    def blank(self) -> Switched:
        return Switched(self.orthogonal.blank())

    def copy(self, state: Switched) -> Switched:
        return replace(state, held=self._form_of(state).copy(state.held))

    def save(self, state: Switched, array_store: ArrayStore) -> Saved:
        return self._form_of(state).save(state.held, array_store)

    def load(self, saved: Saved) -> Switched:
        return Switched(self.orthogonal.load(saved))

    def filter(
        self, state: Switched, y: Floats, x: Floats, opening: bool, paths: Paths, sigmas: Floats | None = None
    ) -> tuple[Switched, Paths]:
        """As `Engine.filter`. Notes in `state.taken` which periods went in covariance form."""
        state.taken = np.zeros(len(y), bool)
        start = 0
        while start < len(y):
            if not state.wait:
                self.try_entering(state)
            stop = min(start + state.wait, len(y)) if state.wait else len(y)
            stretch = slice(start, stop)
            room = paths if stop - start == len(y) else part_of(paths, stretch)
            stretch_sigmas = None if sigmas is None else sigmas[stretch]
            arguments = (y[stretch], x[stretch], opening and start == 0, room, stretch_sigmas)
            if self.steps is not None and state.covariance:
                state.held, found, count = self.steps.filter(state.held, *arguments)
                state.taken[start : start + count] = True
                self.note_covariance_periods(state, count, rejected=start + count < len(y))
            else:
                try:
                    state.held, found = self.orthogonal.filter(state.held, *arguments)
                except Contradiction as broken:
                    raise Contradiction(start + broken.period, broken.equation) from None
                count = stop - start
                state.wait = max(state.wait - count, 0)
                state.spent += count
            if found is not room:  # the results come from a worker
                for path, values in zip(room, found, strict=True):
                    path[:] = values
            start += count
        return state, paths

    def smooth(
        self,
        state: Switched,
        backward: Switched,
        y: Floats,
        x: Floats,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> tuple[Switched, Switched, Paths]:
        """As `Engine.smooth`, which is always in orthogonal form."""
        state.held, backward.held, paths = self.orthogonal.smooth(
            self.as_root(state), self.as_root(backward), y, x, paths, sigmas
        )
        return state, backward, paths

    def as_root(self, state: Switched) -> Any:
        """Put the state in orthogonal form, and return that."""
        if self.steps is not None and state.covariance:
            state.held = self.steps.leave(state.held)
            state.covariance = False
        return state.held

    def try_entering(self, state: Switched) -> None:
        """Put the state in covariance form, or say how long it is to wait."""
        if self.steps is None or state.covariance:
            return
        lacking = self.steps.lacking(state.held)
        entered = None if lacking else self.steps.enter(state.held)
        if entered is not None:
            state.held = entered
            state.covariance = True
            state.wait = 0
            return
        state.wait = max(lacking, 1, int(_WAIT_SHARE * state.spent))
        if not lacking:
            state.spent += self.penalty

    def note_covariance_periods(self, state: Switched, periods: int, rejected: bool) -> None:
        """Note some periods in covariance form, and take the way back if the next was rejected."""
        state.spent = max(state.spent - periods, 0.0)
        if rejected:
            self.as_root(state)
            state.wait = max(1, int(_WAIT_SHARE * state.spent))
            state.spent += self.penalty

    def _form_of(self, state: Switched) -> Engine | CovarianceSteps:
        return self.steps if self.steps is not None and state.covariance else self.orthogonal
