"""The smoother (Algorithm 3.3): merge(forward_t, drift(backward_t+1)), the backward filter being the
filter on reversed time. Means alone come cheaper from the forward filter's gains.
"""

from typing import Any, cast

import numpy as np

from tvpdist.methods.dense.costs import SMOOTHING
from tvpdist.methods.dense.driver import Driver
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.fast.disturbance import Adjoint
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.schedule import Spacing, Step, steps
from tvpdist.methods.dense.whole import LocalEngine
from tvpdist.methods.forgetting import Smoothed, smooth_back

#: What the forms other than "states" carry back, and the store's names for its fields.
_CARRIED: dict[str, tuple[type, tuple[str, ...]]] = {
    "gains": (Adjoint, ("params", "multiplier", "score", "design")),
    "forgetting": (Smoothed, ("params", "variances")),
}


class Smoother:
    """`form` is "states", "forgetting", or "gains" on an engine that holds whole states."""

    def __init__(self, driver: Driver, form: str, se: bool, spaced: Spacing) -> None:
        self.driver, self.engine, self.form, self.se, self.spaced = driver, driver.engine, form, se, spaced
        # A sweep by states starts from its first period's own forward state; by gains, from the one before.
        self.lead = int(form == "states")
        self.live: dict[int, Any] = {}
        self.snapshots = {0, *driver.checkpoint.forward}
        self.end = driver.problem.periods
        self.backward: Any = None

    def run(self, first: int) -> None:
        driver = self.driver
        self._resume()
        if self.end <= first:
            return
        whole = self._work(list(steps([-self.lead], first, driver.problem.periods, self.spaced)))
        remaining = list(steps((at - self.lead for at in self.snapshots), first, self.end, self.spaced))
        work = self._work(remaining)
        driver.progress.stage("Smoothing", max(whole, work), max(whole - work, 0))
        for step in remaining:
            if step.sweep:
                self._sweep(step.start, step.stop)
            else:
                self._take_snapshot(step.start + self.lead, step.stop + self.lead)
            if step.sweep and driver.sink.due(step.stop - step.start) and self.end > first:
                self._commit()
        self.live, self.snapshots, self.backward = {}, set(), None
        self._commit()

    def _take_snapshot(self, start: int, stop: int) -> None:
        driver = self.driver
        state = self.engine.copy(self.live[start]) if start in self.live else driver.state_at(start)
        for stride in driver.strides(start, stop):
            state = driver.advance(state, stride)
            if driver.sink.due(stride.stop - stride.start):
                driver.keep(stride.stop, state)
                self._commit(stride.stop)
        self.live[stop] = state
        self.snapshots.add(stop)
        if driver.sink.array_store is None and driver.wants_restart(stop):
            driver.offer_restart(stop, state)
            driver.release(self.snapshots - self.live.keys())

    def _sweep(self, start: int, stop: int) -> None:
        driver, problem, position = self.driver, self.driver.problem, start + self.lead
        state = self.live.pop(position) if position in self.live else driver.state_at(position)
        y, x = problem.read(slice(start, stop))
        paths, sigmas = problem.paths(len(y), True, self.se), problem.sigmas(slice(start, stop))
        try:
            if self.form == "gains":
                engine = cast(LocalEngine, self.engine)
                state, self.backward, paths = engine.smooth_means(
                    state, self.backward, y, x, start == 0, paths
                )
            elif self.form == "forgetting":
                state, paths = self.engine.filter(state, y, x, start == 0, paths, sigmas)
                system = problem.system
                self.backward = smooth_back(*paths[:3], x, system.offsets, system.forgetting, self.backward)
            else:
                backward = self.engine.blank() if self.backward is None else self.backward
                state, self.backward, paths = self.engine.smooth(state, backward, y, x, paths, sigmas)
        except Contradiction as broken:
            problem.refuse(start + broken.period, broken.equation)
        nothing = np.empty(0)
        problem.deliver(driver.sink, slice(start, stop), Paths(*paths[:3], nothing, nothing, nothing))
        if stop > driver.checkpoint.filtered:
            errors = (path[self.lead :] for path in paths[3:])
            problem.deliver(driver.sink, slice(position, stop), Paths(nothing, nothing, nothing, *errors))
            driver.checkpoint.filtered = stop
        if stop == problem.periods:
            driver.offer_restart(stop, state)
        self.end = start
        self.snapshots.discard(position)
        driver.progress.advance(self._work([Step(True, start, stop)]))

    def _work(self, some: list[Step]) -> int:
        """In filtered periods."""
        sweep = int(SMOOTHING) - 1 if self.form == "states" else 1
        return sum((step.stop - step.start) * (sweep if step.sweep else 1) for step in some)

    def _resume(self) -> None:
        checkpoint = self.driver.checkpoint
        way_back, saved = checkpoint.smoother, checkpoint.backward
        if way_back is None or way_back["periods"] != self.end:
            return
        if saved is None:
            self.end = way_back["end"]
        elif way_back["form"] == self.form:
            self.end = way_back["end"]
            self.backward = (
                self.engine.load(saved) if self.form == "states" else _load_carried(self.form, saved)
            )

    def _commit(self, *passing: int) -> None:
        """Write the kept forward states to the store, to be read back by the backward pass."""
        driver, checkpoint = self.driver, self.driver.checkpoint
        for position in sorted(self.live):
            driver.keep(position, self.live[position])
            driver.offer_restart(position, self.live.pop(position))
        driver.release({*self.snapshots, *passing})
        checkpoint.smoother = {"form": self.form, "periods": driver.problem.periods, "end": self.end}
        if self.backward is None:
            checkpoint.backward = None
        elif self.form == "states":
            checkpoint.backward = self.engine.save(self.backward, driver.array_store)
        else:
            checkpoint.backward = Saved(
                [0, len(self.backward.params)],
                [driver.array_store.put(dict(zip(_CARRIED[self.form][1], self.backward, strict=True)))],
            )
        driver.commit()


def _load_carried(form: str, saved: Saved) -> Any:
    bundle, (kind, keys) = saved.refs[0].load(), _CARRIED[form]
    return kind(*(np.array(bundle[name]) for name in keys))
