"""The smoother's way back through the sample, in sweeps of some periods that each take one of three forms.

- "states" (Algorithm 3.3): merge(forward_t, drift(backward_t+1)), the backward filter being the filter on
  reversed time.
- "gains": the covariance form's recursions, for periods that the filter took in that form.
- "forgetting": the recursion on the filter's results, for all periods of such a model.

The backward filter lags, and catches up only when a sweep needs it. Any sweep can begin from it, so it is all
that a checkpoint holds of the later data.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.dense.driver import Driver, thinned
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.records import Paths, part_of
from tvpdist.methods.dense.schedule import Spacing, steps
from tvpdist.methods.dense.switching import GainSteps, Switched
from tvpdist.methods.forgetting import Smoothed, smooth_back

#: For the progress shown, a period on the way back counts as so many of the first pass.
_SWEEP_WORK = 2
_NOTHING = np.empty(0)


class Spacings(NamedTuple):
    """How forward states are kept: for sweeps by states or forgetting, and for any by gains."""

    spaced: Spacing
    by_gains: Spacing | None = None
    #: Snapshots beyond those, for the places where the form changes.
    spare: int = 0

    @property
    def snapshots(self) -> int:
        return self.spaced.snapshots + (self.by_gains.snapshots + self.spare if self.by_gains else 0)


class Smoother:
    def __init__(self, driver: Driver, se: bool, schedule: Spacings, first: int) -> None:
        self.driver, self.engine, self.se, self.schedule, self.first = (
            driver,
            driver.engine,
            se,
            schedule,
            first,
        )
        self.form = "states" if driver.problem.model.state_equation.reversible else "forgetting"
        self.live: dict[int, Switched] = {}
        self.snapshots = {0, *driver.checkpoint.forward}
        #: The periods from `end` on are smoothed, and `backward` has seen those from `behind` on.
        self.end = self.behind = driver.problem.periods
        self.backward: Any = None
        self.adjoint: Any = None
        #: The periods to try by gains: all, until a monitor has rejected them.
        self.hopeful = np.full(self.end, schedule.by_gains is not None and self.engine.steps is not None)
        #: How many periods go by states when the smoother's own monitor rejects one.
        self.caution = 1

    def run(self) -> None:
        driver, periods = self.driver, self.end
        self._resume()
        if self.end <= self.first:
            return
        driver.progress.stage("Smoothing", (1 + _SWEEP_WORK) * (periods - self.first), self._work())
        while self.end > self.first:
            end = self.end
            self._step()
            driver.progress.advance(self._work() - driver.progress.done)
            self._let_go()
            if self.end < end and driver.sink.due(end - self.end) and self.end > self.first:
                self._commit()
        self.live, self.snapshots, self.backward = {}, set(), None
        self._commit()

    def _step(self) -> None:
        """The schedule's next step for the last run of periods that go the same way."""
        hopeful = self.hopeful[: self.end]
        changes = np.flatnonzero(hopeful[1:] != hopeful[:-1]) + 1
        low = max(self.first, int(changes[-1]) if len(changes) else 0)
        spaced = (self.schedule.by_gains if hopeful[-1] else None) or self.schedule.spaced
        # A sweep by states starts from its first period's own forward state; the others, from the one before.
        lead = int(self.form == "states" and not hopeful[-1])
        sweep, start, stop = next(steps((at - lead for at in self.snapshots), low, self.end, spaced))
        if not sweep:
            # Stopping halfway through the changes of form saves filtering from here again for each of them.
            passed = changes[(changes > start + lead) & (changes < stop) & (changes > self.first)]
            self._take_snapshot(
                start + lead, int(passed[len(passed) // 2]) if len(passed) > 2 else stop + lead
            )
        elif hopeful[-1]:
            self._sweep_by_gains(start)
        else:
            self._sweep(start, lead)

    def _take_snapshot(self, start: int, stop: int) -> None:
        driver, state = self.driver, self._copy_at(start)
        for stretch in driver.stretches(start, stop):
            state = driver.advance(state, stretch)
            self.hopeful[stretch] &= state.taken
            driver.progress.advance(self._work() - driver.progress.done)
            if driver.sink.due(stretch.stop - stretch.start):
                driver.keep(stretch.stop, state)
                self._commit(stretch.stop)
        self._hold(stop, state)

    def _sweep(self, start: int, lead: int) -> None:
        """By states, or by forgetting."""
        driver, problem, position = self.driver, self.driver.problem, start + lead
        self.adjoint = None
        if self.form == "states":
            self._catch_up()
        state = self.live.pop(position) if position in self.live else driver.state_at(position)
        self.snapshots -= {position} - {0}
        y, x, paths, sigmas = self._periods_from(start)
        try:
            if self.form == "forgetting":
                state, paths = self.engine.filter(state, y, x, start == 0, paths, sigmas)
                equation = problem.model.state_equation
                self.backward = smooth_back(*paths[:3], x, problem.system.offsets, equation, self.backward)
            else:
                state, self.backward, paths = self.engine.smooth(state, self.backward, y, x, paths, sigmas)
        except Contradiction as broken:
            problem.refuse(start + broken.period, broken.equation)
        driver.covariance[start : self.end] = state.taken if self.form == "forgetting" else False
        driver.deliver_errors(position, part_of(paths, slice(lead, None)))
        self._deliver(start, paths, state)
        self.behind = start

    def _sweep_by_gains(self, start: int) -> None:
        """This may smooth fewer periods than it was given, or none; it then says which to give up on."""
        driver, engine, gains = self.driver, self.engine, cast(GainSteps, self.engine.steps)
        later = self.adjoint
        if later is None and self.end < driver.problem.periods:
            self._catch_up()
            later = engine.as_root(self.backward)
        state = self._copy_at(start)
        engine.try_entering(state)
        if not state.covariance:
            self._give_up(start, state)
            return
        if self.adjoint is not None and not gains.continues(self.adjoint, state.held):
            self.adjoint = None
            return
        y, x, paths, sigmas = self._periods_from(start)
        swept = gains.smooth(state.held, later, y, x, start == 0, paths, sigmas)
        state.held, self.adjoint, low = swept.state, swept.adjoint, start + swept.first
        driver.deliver_errors(start, part_of(swept.paths, slice(swept.taken)))
        if swept.taken < len(y):
            engine.went_on(state, swept.taken, rejected=True)
            self._give_up(start + swept.taken, state)
            return
        if swept.first:
            self.caution = 1 if 2 * swept.first < len(y) else 2 * self.caution
            self.hopeful[max(low - self.caution, 0) : low] = False
        if low < self.end:
            driver.covariance[low : self.end] = True
            self._deliver(low, part_of(swept.paths, slice(swept.first, None)), state)

    def _give_up(self, position: int, state: Switched) -> None:
        """Leave to the orthogonal steps the periods for which the filter's state at `position` must wait."""
        self.hopeful[position : position + state.wait] = False
        if position:
            self._hold(position, state)

    def _catch_up(self) -> None:
        driver = self.driver
        if self.backward is None:
            self.backward = self.engine.blank()
        while self.behind > self.end:
            periods = range(self.behind - 1, self.end - 1, -1)[: driver.stretch_length]
            self.backward = driver.problem.filtered(self.engine, self.backward, periods, opening=False)
            self.behind -= len(periods)
            if driver.sink.due(len(periods)):
                self._commit()

    def _periods_from(self, start: int) -> tuple[Floats, Floats, Paths, Floats | None]:
        problem, periods = self.driver.problem, slice(start, self.end)
        return *problem.read(periods), problem.paths(self.end - start, True, self.se), problem.sigmas(periods)

    def _deliver(self, start: int, paths: Paths, last: Switched) -> None:
        """The smoothed periods from `start` on. `last` is read only at the sample's end."""
        driver = self.driver
        driver.problem.deliver(
            driver.sink, slice(start, self.end), Paths(*paths[:3], _NOTHING, _NOTHING, _NOTHING)
        )
        if self.end == driver.problem.periods:
            driver.offer_restart(self.end, last)
        self.end = start

    def _copy_at(self, position: int) -> Switched:
        return (
            self.engine.copy(self.live[position]) if position in self.live else self.driver.state_at(position)
        )

    def _hold(self, position: int, state: Switched) -> None:
        driver = self.driver
        self.live[position] = state
        self.snapshots.add(position)
        if driver.sink.array_store is None and driver.wants_restart(position):
            driver.offer_restart(position, state)
            driver.release(self.snapshots - self.live.keys())

    def _let_go(self) -> None:
        """Of the snapshots that are behind us, and of those beyond the plan."""
        useful = self.end - (self.form == "forgetting" or bool(self.hopeful[self.end - 1]))
        self.snapshots = {at for at in self.snapshots if at <= max(useful, 0)}
        kept = thinned(sorted(self.snapshots & self.live.keys()), max(self.schedule.snapshots, 1))
        self.snapshots -= self.live.keys() - set(kept)
        self.live = {at: self.live[at] for at in kept}

    def _work(self) -> int:
        filtered = max(self.driver.checkpoint.filtered - self.first, 0)
        return filtered + _SWEEP_WORK * (self.driver.problem.periods - self.end)

    def _resume(self) -> None:
        checkpoint = self.driver.checkpoint
        way_back, saved = checkpoint.smoother, checkpoint.backward
        if way_back is None or way_back["periods"] != self.end:
            return
        self.end = way_back["end"]
        # Version 1 also had the form "gains". Its bundle is passed over, and the backward filter catches up.
        if saved is not None and way_back["form"] == "states":
            self.backward, self.behind = self.engine.load(saved), way_back.get("behind", self.end)
        elif saved is not None and way_back["form"] == "forgetting":
            bundle = saved.refs[0].load()
            self.backward = Smoothed(np.array(bundle["params"]), np.array(bundle["variances"]))

    def _commit(self, *passing: int) -> None:
        """Write the kept forward states to the store, to be read back by the backward pass."""
        driver, checkpoint = self.driver, self.driver.checkpoint
        for position in sorted(self.live):
            driver.keep(position, self.live[position])
            driver.offer_restart(position, self.live.pop(position))
        driver.release({*self.snapshots, *passing})
        periods = driver.problem.periods
        checkpoint.smoother = {"form": self.form, "periods": periods, "end": self.end, "behind": self.behind}
        if self.backward is None:
            checkpoint.backward = None
        elif self.form == "states":
            checkpoint.backward = self.engine.save(self.backward, driver.array_store)
        else:
            bundle = {"params": self.backward.params, "variances": self.backward.variances}
            checkpoint.backward = Saved([0, len(self.backward.params)], [driver.array_store.put(bundle)])
        driver.commit()
