"""The smoother's backward pass, in stretches of periods that each take one of three forms.

- "states" (the paper's Algorithm 3.3): merge(forward_t, drift(backward_t+1)), the backward filter being the
  filter on reversed time.
- "gains": the covariance form's recursions, for periods that the filter took in that form.
- "forgetting": the recursion on the filter's results, for all periods of such a model.

The backward filter lags, and catches up only when a stretch needs it. Any stretch can begin from it, so it is
all that a checkpoint holds of the later data. `schedule` says which forward states are kept as snapshots.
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

#: For the progress shown, a period of the backward pass counts as so many of the first pass.
_BACKWARD_WORK = 2
_NOTHING = np.empty(0)


class Spacings(NamedTuple):
    """How forward states are kept for each form of stretch."""

    #: Also for forgetting.
    by_states: Spacing
    #: None if no stretch is to be tried by gains.
    by_gains: Spacing | None = None
    #: Snapshots beyond those, for the places where the form changes.
    spare: int = 0

    @property
    def snapshots(self) -> int:
        if self.by_gains is None:
            return self.by_states.snapshots
        return self.by_states.snapshots + self.by_gains.snapshots + self.spare


class Smoother:
    """Smooths the periods from `first` on, last first, going on from the driver's checkpoint."""

    def __init__(self, driver: Driver, se: bool, schedule: Spacings, first: int) -> None:
        self.driver = driver
        self.engine = driver.engine
        self.se = se
        self.schedule = schedule
        self.first = first
        self.form = "states" if driver.problem.model.state_equation.reversible else "forgetting"
        #: The positions of all snapshots. Those that are not `in_memory` are in the driver's checkpoint.
        self.snapshots = {0, *driver.checkpoint.forward}
        self.in_memory: dict[int, Switched] = {}
        #: The periods from this one on are smoothed.
        self.end = driver.problem.periods
        #: What the periods from `behind` on say: the backward filter's state, or a `Smoothed`.
        self.backward: Any = None
        self.behind = self.end
        #: What the periods from `end` on say, if the latest stretch went by gains.
        self.adjoint: Any = None
        #: The periods to try by gains: all, until a monitor has rejected them.
        self.try_gains = np.full(self.end, schedule.by_gains is not None and self.engine.steps is not None)
        #: How many periods go by states when the smoother's own monitor rejects one.
        self.backoff = 1

    def run(self) -> None:
        driver = self.driver
        periods = self.end
        self._resume()
        if self.end <= self.first:
            return
        driver.progress.stage("Smoothing", (1 + _BACKWARD_WORK) * (periods - self.first), self._work())
        while self.end > self.first:
            end = self.end
            self._step()
            driver.progress.advance(self._work() - driver.progress.done)
            self._drop_snapshots()
            if self.end < end and driver.sink.due(end - self.end) and self.end > self.first:
                self._commit()
        self.in_memory = {}
        self.snapshots = set()
        self.backward = None
        self._commit()

    def _step(self) -> None:
        """Take the schedule's next step, among the last periods left that are all to go the same way."""
        try_gains = self.try_gains[: self.end]
        by_gains = bool(try_gains[-1])
        changes = np.flatnonzero(try_gains[1:] != try_gains[:-1]) + 1
        last_change = int(changes[-1]) if len(changes) else 0
        spaced = self.schedule.by_gains if by_gains else self.schedule.by_states
        assert spaced is not None
        lead = self._lead()
        first_periods = [position - lead for position in self.snapshots]
        step = next(steps(first_periods, max(self.first, last_change), self.end, spaced))
        if not step.smooths:
            # Stopping halfway through the changes of form saves filtering from here again for each of them.
            passed = changes[(changes > step.start + lead) & (changes < step.stop) & (changes > self.first)]
            stop = int(passed[len(passed) // 2]) if len(passed) > 2 else step.stop + lead
            self._take_snapshot(step.start + lead, stop)
        elif by_gains:
            self._smooth_by_gains(step.start)
        else:
            self._smooth_by_states(step.start)

    def _lead(self) -> int:
        """How many of the next stretch's periods the snapshot that it starts from has already seen.

        By states it starts from its first period's own forward state, and otherwise from the one before.
        """
        return 1 if self.form == "states" and not self.try_gains[self.end - 1] else 0

    def _take_snapshot(self, start: int, stop: int) -> None:
        """Filter on from the snapshot at `start`, and set one at `stop`."""
        driver = self.driver
        state = self._copy_at(start)
        for stretch in driver.stretches(start, stop):
            state = driver.advance(state, stretch)
            self.try_gains[stretch] &= state.taken
            driver.progress.advance(self._work() - driver.progress.done)
            if driver.sink.due(stretch.stop - stretch.start):
                driver.keep(stretch.stop, state)
                self._commit(stretch.stop)
        self._hold(stop, state)

    def _smooth_by_states(self, start: int) -> None:
        """Smooth the periods start:end by merging states, or under forgetting by mixing their results."""
        driver = self.driver
        problem = driver.problem
        lead = self._lead()
        position = start + lead
        self.adjoint = None
        if self.form == "states":
            self._catch_up()
        state = self.in_memory.pop(position) if position in self.in_memory else driver.state_at(position)
        if position:
            self.snapshots.discard(position)
        y, x, paths, sigmas = self._periods_from(start)
        try:
            if self.form == "forgetting":
                state, paths = self.engine.filter(state, y, x, start == 0, paths, sigmas)
                offsets = problem.system.offsets
                equation = problem.model.state_equation
                self.backward = smooth_back(
                    paths.params, paths.bse, paths.fitted, x, offsets, equation, self.backward
                )
                driver.covariance[start : self.end] = state.taken
            else:
                state, self.backward, paths = self.engine.smooth(state, self.backward, y, x, paths, sigmas)
                driver.covariance[start : self.end] = False
        except Contradiction as broken:
            problem.refuse(start + broken.period, broken.equation)
        driver.deliver_errors(position, part_of(paths, slice(lead, None)))
        self._deliver(start, paths, state)
        self.behind = start

    def _smooth_by_gains(self, start: int) -> None:
        """Smooth as many of the periods start:end as the monitors allow, and mark what they reject."""
        driver = self.driver
        engine = self.engine
        gains = cast(GainSteps, self.engine.steps)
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
        smoothed = gains.smooth(state.held, later, y, x, start == 0, paths, sigmas)
        state.held = smoothed.state
        self.adjoint = smoothed.adjoint
        low = start + smoothed.first
        driver.deliver_errors(start, part_of(smoothed.paths, slice(smoothed.taken)))
        if smoothed.taken < len(y):
            engine.note_covariance_periods(state, smoothed.taken, rejected=True)
            self._give_up(start + smoothed.taken, state)
            return
        if smoothed.first:
            # While the monitor keeps rejecting early, ever more periods are left to the states.
            self.backoff = 1 if 2 * smoothed.first < len(y) else 2 * self.backoff
            self.try_gains[max(low - self.backoff, 0) : low] = False
        if low < self.end:
            driver.covariance[low : self.end] = True
            self._deliver(low, part_of(smoothed.paths, slice(smoothed.first, None)), state)

    def _give_up(self, position: int, state: Switched) -> None:
        """Leave to the orthogonal steps the periods for which the filter's state at `position` must wait."""
        self.try_gains[position : position + state.wait] = False
        if position:
            self._hold(position, state)

    def _catch_up(self) -> None:
        """Take the backward filter back to `end`."""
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
        """The y, x, room for results and moving Σ of the periods start:end."""
        problem = self.driver.problem
        periods = slice(start, self.end)
        y, x = problem.read(periods)
        paths = problem.paths(self.end - start, estimates=True, se=self.se)
        return y, x, paths, problem.sigmas(periods)

    def _deliver(self, start: int, paths: Paths, last: Switched) -> None:
        """Write the smoothed periods start:end. `last` is read only at the sample's end."""
        driver = self.driver
        estimates = paths._replace(errors=_NOTHING, errors_se=_NOTHING, llf_obs=_NOTHING)
        driver.problem.deliver(driver.sink, slice(start, self.end), estimates)
        if self.end == driver.problem.periods:
            driver.offer_restart(self.end, last)
        self.end = start

    def _copy_at(self, position: int) -> Switched:
        if position in self.in_memory:
            return self.engine.copy(self.in_memory[position])
        return self.driver.state_at(position)

    def _hold(self, position: int, state: Switched) -> None:
        """Keep this state as a snapshot in memory."""
        driver = self.driver
        self.in_memory[position] = state
        self.snapshots.add(position)
        if driver.sink.array_store is None and driver.wants_restart(position):
            driver.offer_restart(position, state)
            driver.release(self.snapshots - self.in_memory.keys())

    def _drop_snapshots(self) -> None:
        """Drop the snapshots that no period left can use, and those in memory beyond the plan."""
        last_useful = max(self.end - 1 + self._lead(), 0)
        self.snapshots = {at for at in self.snapshots if at <= last_useful}
        kept = thinned(sorted(self.snapshots & self.in_memory.keys()), max(self.schedule.snapshots, 1))
        self.snapshots -= self.in_memory.keys() - set(kept)
        self.in_memory = {at: self.in_memory[at] for at in kept}

    def _work(self) -> int:
        """How much is done, in the units of the progress shown."""
        filtered = max(self.driver.checkpoint.filtered - self.first, 0)
        return filtered + _BACKWARD_WORK * (self.driver.problem.periods - self.end)

    def _resume(self) -> None:
        """Go on from the checkpoint's backward pass, if that was over the same sample."""
        checkpoint = self.driver.checkpoint
        recorded = checkpoint.smoother
        saved = checkpoint.backward
        if recorded is None or recorded["periods"] != self.end:
            return
        self.end = recorded["end"]
        # Version 1 also had the form "gains". Its bundle is passed over, and the backward filter catches up.
        if saved is not None and recorded["form"] == "states":
            self.backward = self.engine.load(saved)
            self.behind = recorded.get("behind", self.end)
        elif saved is not None and recorded["form"] == "forgetting":
            bundle = saved.refs[0].load()
            self.backward = Smoothed(np.array(bundle["params"]), np.array(bundle["variances"]))

    def _commit(self, *passing: int) -> None:
        """Take a checkpoint, with all snapshots and the forward states at the positions `passing`."""
        driver = self.driver
        checkpoint = self.driver.checkpoint
        for position in sorted(self.in_memory):
            driver.keep(position, self.in_memory[position])
            driver.offer_restart(position, self.in_memory.pop(position))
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
