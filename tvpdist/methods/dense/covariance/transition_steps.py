"""The covariance form's steps for a model with a transition. See `switching.CovarianceSteps`."""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.dense.covariance.smoother import Adjoint, scratch_size
from tvpdist.methods.dense.covariance.state import CovarianceState, Gains
from tvpdist.methods.dense.covariance.transition import (
    Kept,
    TransitionState,
    filter_through,
    find_transition,
    smooth_through,
)
from tvpdist.methods.dense.covariance.whole import LocalSteps
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.records import Paths, errors_only
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.switching import SmoothedStretch
from tvpdist.noise.state_equation import block_diagonal
from tvpdist.store.sink import ArrayStore

#: The most by which the terms of θ = R β may exceed its standard deviation.
_CANCELLATION = 1e5


class TransitionSteps:
    """The hand-over and the way back are those of `plain`. The drift must not couple equations."""

    def __init__(self, plain: LocalSteps) -> None:
        self.plain = plain
        self.arrangement = plain.arrangement
        self.errors = plain.errors

    def lacking(self, state: SqrtState) -> int:
        return self.plain.lacking(state)

    def enter(self, state: SqrtState) -> TransitionState | None:
        entered = self.plain.enter(state)
        if entered is None or self._cancels(entered):
            return None
        arrangement = self.arrangement
        R = entered.basis.R
        identity = np.eye(R.shape[1])[arrangement.within]
        M = np.zeros_like(R)
        find_transition(R, self.plain.system.step.transition, arrangement.offsets, M, np.empty(R.shape[1]))
        differs = (identity != M).any(axis=1)
        moved = np.maximum.reduceat(differs * (arrangement.within + 1), arrangement.offsets[:-1])
        # A k × k block of P⁻¹ is at most k times its diagonal.
        S = identity / (np.repeat(arrangement.widths, arrangement.widths) * entered.J)[:, None]
        return TransitionState(entered, M, moved, S)

    def leave(self, state: TransitionState) -> SqrtState:
        return self.plain.leave(state.plain)

    def copy(self, state: TransitionState) -> TransitionState:
        return state._replace(plain=self.plain.copy(state.plain), S=state.S.copy())

    def save(self, state: TransitionState, array_store: ArrayStore) -> Saved:
        return self.plain.save(state.plain, array_store)

    def filter(
        self,
        state: TransitionState,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> tuple[TransitionState, Paths, int]:
        taken, _, _ = self._forward(state, y, x, opening, paths, sigmas, room=1)
        return state, paths, taken

    def continues(self, adjoint: Adjoint, state: TransitionState) -> bool:
        return self.plain.continues(adjoint, state.plain)

    def smooth(
        self,
        state: TransitionState,
        later: Adjoint | SqrtState | None,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> SmoothedStretch:
        taken, gains, kept = self._forward(state, y, x, opening, errors_only(paths), sigmas, room=len(y))
        if taken < len(y):
            return SmoothedStretch(state, taken, None, len(y), paths)
        last = self.copy(state) if later is None else None
        adjoint = self.plain.adjoint_of(later, state.plain, y, x, sigmas, se=bool(paths.bse.shape[1]))
        width = self.arrangement.shape[2]
        scratch = np.empty(width * (width + 1) + scratch_size(gains, state.plain.basis))
        first = smooth_through(state, self.arrangement.within, x, gains, kept, adjoint, paths, scratch)
        return SmoothedStretch(last, taken, None if first else adjoint, first, paths)

    def _cancels(self, state: CovarianceState) -> bool:
        """Whether M would be lost in rounding, as where a coefficient has no room to leave its mean."""
        basis = state.basis
        deviations = np.sqrt(state.P[np.arange(len(state.z)), self.arrangement.diagonal])
        sizes = block_diagonal(abs(basis.inverse), basis.offsets) @ (deviations + 0.01 * abs(state.z))
        terms = block_diagonal(abs(basis.R), basis.offsets) @ sizes
        return bool((terms > _CANCELLATION * deviations).any())

    def _forward(
        self,
        state: TransitionState,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None,
        room: int,
    ) -> tuple[int, Gains, Kept]:
        """The periods taken, and what the last `room` of them leave for the way back."""
        gains = self.plain.room(room)
        kept = Kept(
            np.empty((room, len(state.plain.z))), np.empty((room, *state.plain.P.shape)), np.empty(room)
        )
        errors = self.plain.errors_with(sigmas)
        scratch = np.empty(self.arrangement.shape[1] ** 2)
        taken = filter_through(
            state, self.arrangement.diagonal, errors, y, x, opening, paths, gains, kept, scratch
        )
        return taken, gains, kept
