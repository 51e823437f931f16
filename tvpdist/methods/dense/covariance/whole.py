"""The covariance form's steps on whole states in this process. See `switching.CovarianceSteps`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.dense.costs import periods_between_copies
from tvpdist.methods.dense.covariance.filter import filter_periods
from tvpdist.methods.dense.covariance.handover import (
    error_covariance,
    handed_over,
    lacking_periods,
    taken_back,
)
from tvpdist.methods.dense.covariance.joining import final_adjoint, joined_adjoint
from tvpdist.methods.dense.covariance.monitor import LIMIT
from tvpdist.methods.dense.covariance.renewal import error_deviations, renew, reweigh, worth_renewing
from tvpdist.methods.dense.covariance.smoother import Adjoint, scratch_size, smooth_periods
from tvpdist.methods.dense.covariance.state import CovarianceState, ErrorCovariance, Gains, gains_for
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.records import Paths, errors_only, part_of, paths_for
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.switching import SmoothedStretch
from tvpdist.methods.dense.system import Arrangement, with_sigmas
from tvpdist.methods.dense.whole import LocalEngine, bundle_cuts, save_whole
from tvpdist.store.sink import ArrayStore, Bundle, MemoryArrayStore


class LocalSteps:
    def __init__(self, orthogonal: LocalEngine) -> None:
        self.orthogonal = orthogonal
        self.system = orthogonal.system
        self.arrangement = orthogonal.arrangement
        self._root_of = partial(taken_back, width=self.arrangement.shape[2])

    def lacking(self, state: SqrtState) -> int:
        return lacking_periods(state.R, self.arrangement)

    def enter(self, state: SqrtState) -> CovarianceState | None:
        """Hand the state over, in a new basis if its own is ill conditioned."""
        system = self.system
        columns = self.arrangement.diagonal
        entered = handed_over(state, system, columns)
        if entered is not None and not worth_renewing(entered, columns):
            return entered
        renewed = self.orthogonal.copy(state)
        if not renew(renewed, system.offsets, error_deviations(self.system)):
            return entered
        del entered  # so that only one P is held
        return handed_over(renewed, system, columns)

    def leave(self, state: CovarianceState) -> SqrtState:
        root = self._root_of(state)
        if state.basis.growth == 1.0:
            reweigh(root, state.J, error_deviations(self.system).repeat(self.arrangement.widths))
        return root

    def copy(self, state: CovarianceState) -> CovarianceState:
        return CovarianceState(state.basis, state.z.copy(), state.P.copy(), state.J.copy(), state.ceiling)

    def save(self, state: CovarianceState, array_store: ArrayStore) -> Saved:
        """R is kept as it is, so that a smoother's adjoint holds for the state that is read back."""
        if not isinstance(array_store, MemoryArrayStore):
            return save_whole(self._root_of(state), self.arrangement, array_store)
        return deferred(self.arrangement, partial(self._root_of, self.copy(state)))

    def filter(
        self,
        state: CovarianceState,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> tuple[CovarianceState, Paths, int]:
        return state, paths, self._forward(state, y, x, opening, paths, sigmas, self._gain)

    def continues(self, adjoint: Adjoint, state: CovarianceState) -> bool:
        return adjoint.R is state.basis.R or np.array_equal(adjoint.R, state.basis.R)

    def smooth(
        self,
        state: CovarianceState,
        later: Adjoint | SqrtState | None,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> SmoothedStretch:
        arrangement = self.arrangement
        se = bool(paths.bse.shape[1])
        gains = self.room(len(y))
        # Going back, P gathers rounding. So it is kept now and then on the way forward, to be put back.
        length = periods_between_copies(arrangement) if se else len(y)
        parts = [slice(low, min(low + length, len(y))) for low in range(0, len(y), length)]
        copies = []
        for part in parts:
            if part.start:
                copies.append(state.P.copy())
            taken = part.start + self._forward(
                state,
                y[part],
                x[part],
                opening=opening and part.start == 0,
                paths=errors_only(part_of(paths, part)),
                sigmas=None if sigmas is None else sigmas[part],
                gains=_gains_of(gains, part),
            )
            if taken < part.stop:
                return SmoothedStretch(state, taken, adjoint=None, first=len(y), paths=paths)

        last = None
        if later is None:
            last = self.copy(state) if se else state  # only the variances' recursion uses P up
        adjoint = self.adjoint_of(later, state, y, x, sigmas, se)
        scratch = np.empty(scratch_size(gains, state.basis))
        for part in reversed(parts):
            P_rounding = np.zeros(x.shape[1])
            first = part.start + smooth_periods(
                state,
                arrangement.diagonal,
                arrangement.within,
                x[part],
                _gains_of(gains, part),
                adjoint,
                part_of(paths, part),
                P_rounding,
                scratch,
            )
            if first > part.start:
                break
            if copies:
                state.P[:] = copies.pop()
        return SmoothedStretch(last, taken, None if first else adjoint, first, paths)

    def adjoint_of(
        self,
        later: Adjoint | SqrtState | None,
        state: CovarianceState,
        y: Floats,
        x: Floats,
        sigmas: Floats | None,
        se: bool,
    ) -> Adjoint:
        """The later data as an adjoint. `state` is the filter's after the periods of y."""
        if isinstance(later, Adjoint):
            return later
        adjoint = final_adjoint(state, self.arrangement.diagonal - self.arrangement.within, se)
        if later is not None:
            self._join(adjoint, state, later, y[-1:], x[-1:], None if sigmas is None else sigmas[-1:])
        return adjoint

    def _join(
        self,
        adjoint: Adjoint,
        state: CovarianceState,
        backward: SqrtState,
        y: Floats,
        x: Floats,
        sigmas: Floats | None,
    ) -> None:
        """Begin the adjoint from an orthogonal merge of the later data into the last period's state."""
        engine = self.orthogonal
        filtered = self._root_of(state)
        paths = paths_for(1, y.shape[1], x.shape[1], estimates=True, se=False, errors=True)
        smoothed = engine.smooth(engine.copy(filtered), engine.copy(backward), y, x, paths, sigmas)[0]
        joined_adjoint(adjoint, self.system.offsets, self.system.blocks, filtered, smoothed)

    def _forward(
        self,
        state: CovarianceState,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None,
        gains: Gains,
    ) -> int:
        errors = self.errors_with(sigmas)
        return filter_periods(state, self.arrangement.diagonal, errors, y, x, opening, LIMIT, paths, gains)

    def errors_with(self, sigmas: Floats | None) -> ErrorCovariance:
        return self.errors if sigmas is None else error_covariance(with_sigmas(self.system, sigmas))

    @cached_property
    def errors(self) -> ErrorCovariance:
        """Of a Σ that does not move."""
        return error_covariance(self.system)

    @cached_property
    def _gain(self) -> Gains:
        return self.room(1)

    def room(self, periods: int) -> Gains:
        """For the gains of so many periods."""
        arrangement = self.arrangement
        (size, _, width) = self.arrangement.shape
        return gains_for(periods, len(arrangement.widths), size, arrangement.block_equations, width)


def _gains_of(gains: Gains, periods: slice) -> Gains:
    return Gains(*(array[periods] for array in gains))


def deferred(arrangement: Arrangement, find: Callable[[], SqrtState]) -> Saved:
    """A state saved in memory. Few are ever read, so its L is found only then."""
    cuts = bundle_cuts(arrangement)
    whole = _Deferred(arrangement, find)
    return Saved(cuts, [_DeferredRef(whole, n) for n in range(len(cuts) - 1)])


@dataclass
class _Deferred:
    arrangement: Arrangement
    held: Callable[[], SqrtState] | Saved

    def saved(self) -> Saved:
        held = self.held
        if not isinstance(held, Saved):
            held = save_whole(held(), self.arrangement, MemoryArrayStore())
            self.held = held
        return held


class _DeferredRef(NamedTuple):
    whole: _Deferred
    number: int

    def load(self) -> Bundle:
        return self.whole.saved().refs[self.number].load()
