"""The covariance form's steps on stripes. See `switching.CovarianceSteps` and `switching.GainSteps`."""

from functools import cached_property, partial

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg.triangular import solve_lower
from tvpdist.methods.dense.covariance.handover import error_covariance, lacking_periods, taken_back
from tvpdist.methods.dense.covariance.joining import final_adjoint
from tvpdist.methods.dense.covariance.renewal import worth_renewing
from tvpdist.methods.dense.covariance.state import CovarianceState, ErrorCovariance
from tvpdist.methods.dense.covariance.whole import deferred
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.records import Paths, errors_only
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.stripes.covariance.filter import StripedFilter
from tvpdist.methods.dense.stripes.covariance.handover import (
    gathered_R,
    stripes_handed_over,
    stripes_renewed,
    stripes_reweighed,
    stripes_taken_back,
)
from tvpdist.methods.dense.stripes.covariance.joining import join_stripes
from tvpdist.methods.dense.stripes.covariance.layout import BlockRows
from tvpdist.methods.dense.stripes.covariance.smoother import StripedAdjoint, smooth_stripes
from tvpdist.methods.dense.stripes.covariance.state import CovarianceStripe, StripedCovariance, StripedGain
from tvpdist.methods.dense.stripes.engine import Striped, StripedEngine
from tvpdist.methods.dense.stripes.striping import Striping
from tvpdist.methods.dense.switching import SmoothedStretch
from tvpdist.methods.dense.system import Arrangement, with_sigmas
from tvpdist.parallel.pools import Handle
from tvpdist.store.sink import ArrayStore, MemoryArrayStore


class StripedSteps:
    """With a coupled drift, `smooth` can find means alone."""

    def __init__(self, orthogonal: StripedEngine, arrangement: Arrangement, striping: Striping) -> None:
        self.orthogonal, self.system, self.arrangement = orthogonal, orthogonal.system, arrangement
        self.rows = BlockRows(orthogonal.pool, striping, arrangement)
        # Fresh workers then start their compiler while the coordinator starts its own.
        self._loading = [orthogonal.pool.submit(seat, _load_kernels) for seat in range(striping.workers)]

    def lacking(self, state: Striped) -> int:
        return lacking_periods(gathered_R(self.orthogonal, state), self.arrangement)

    def enter(self, state: Striped) -> StripedCovariance | None:
        entered = stripes_handed_over(self.orthogonal, self.rows, state)
        if entered is not None and not worth_renewing(entered.own, self.rows.within):
            return entered
        renewed = stripes_renewed(self.orthogonal, state)
        if renewed is None:
            return entered
        del entered
        return stripes_handed_over(self.orthogonal, self.rows, renewed)

    def leave(self, state: StripedCovariance) -> Striped:
        root = stripes_taken_back(self.orthogonal, self.rows, state)
        return root if state.own.basis.growth > 1.0 else stripes_reweighed(self.orthogonal, root, state.own.J)

    def copy(self, state: StripedCovariance) -> StripedCovariance:
        return state

    def save(self, state: StripedCovariance, array_store: ArrayStore) -> Saved:
        """A state is kept in memory only if the coordinator has room for it whole."""
        if not isinstance(array_store, MemoryArrayStore):
            return self.orthogonal.save(stripes_taken_back(self.orthogonal, self.rows, state), array_store)
        stripes = self.rows.pool.gather(state.stripes)
        return deferred(self.arrangement, partial(_whole_root, state.own, stripes))

    def filter(
        self,
        state: StripedCovariance,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
        gains: list[StripedGain] | None = None,
    ) -> tuple[StripedCovariance, Paths, int]:
        errors = self.errors if sigmas is None else error_covariance(with_sigmas(self.system, sigmas))
        running = StripedFilter(self.rows, state)
        del state
        taken = running.run(y, x, opening, errors, self._sigma if sigmas is None else None, paths, gains)
        return running.state, paths, taken

    def continues(self, adjoint: StripedAdjoint, state: StripedCovariance) -> bool:
        return np.array_equal(adjoint.own.R, state.own.basis.R)

    def smooth(
        self,
        state: StripedCovariance,
        later: StripedAdjoint | Striped | None,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> SmoothedStretch:
        gains: list[StripedGain] = []
        state, _, taken = self.filter(state, y, x, opening, errors_only(paths), sigmas, gains)
        if taken < len(y):
            return SmoothedStretch(state, taken, None, len(y), paths)
        adjoint = later if isinstance(later, StripedAdjoint) else self._final(state, bool(paths.bse.shape[1]))
        if isinstance(later, Striped):
            engine, filtered = self.orthogonal, stripes_taken_back(self.orthogonal, self.rows, state)
            join_stripes(
                engine, self.rows, adjoint, filtered, engine.merge(filtered, engine.drift_back(later))
            )
            del filtered
        first = smooth_stripes(self.rows, state, gains, x, adjoint, paths)
        return SmoothedStretch(
            state if later is None else None, taken, None if first else adjoint, first, paths
        )

    @cached_property
    def errors(self) -> ErrorCovariance:
        """Of a Σ that does not move."""
        return error_covariance(self.system)

    @cached_property
    def _sigma(self) -> Handle:
        return self.rows.put_with_factor(self.errors.sigma[0])

    def _final(self, state: StripedCovariance, se: bool) -> StripedAdjoint:
        rows, size = self.rows, len(state.own.z)
        shapes = [(some.stop - some.start, size) for some in rows.rows] if se else []
        N = [rows.submit(r, np.zeros, shape) for r, shape in enumerate(shapes)]
        return StripedAdjoint(final_adjoint(state.own, np.zeros(size, np.int64), se), N)


def _load_kernels() -> None:
    solve_lower(np.ones((1, 1)), False, np.ones((1, 1)))


def _whole_root(own: CovarianceState, stripes: list[CovarianceStripe]) -> SqrtState:
    P = np.zeros((len(own.z), len(own.z)))
    for stripe in stripes:
        low = len(P) - stripe.P.shape[1]
        P[low : low + len(stripe.P), low:] = stripe.P
    return taken_back(own._replace(P=P), len(P))
