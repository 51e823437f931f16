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
from tvpdist.methods.dense.stripes.covariance.layout import StripeLayout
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
        self.orthogonal = orthogonal
        self.system = orthogonal.system
        self.arrangement = arrangement
        self.layout = StripeLayout(orthogonal.pool, striping, arrangement)
        # Fresh workers then start their compiler while the coordinator starts its own.
        self._loading = [orthogonal.pool.submit(seat, _load_kernels) for seat in range(striping.workers)]

    def lacking(self, state: Striped) -> int:
        return lacking_periods(gathered_R(self.orthogonal, state), self.arrangement)

    def enter(self, state: Striped) -> StripedCovariance | None:
        entered = stripes_handed_over(self.orthogonal, self.layout, state)
        if entered is not None and not worth_renewing(entered.local, self.layout.within):
            return entered
        renewed = stripes_renewed(self.orthogonal, state)
        if renewed is None:
            return entered
        del entered
        return stripes_handed_over(self.orthogonal, self.layout, renewed)

    def leave(self, state: StripedCovariance) -> Striped:
        root = stripes_taken_back(self.orthogonal, self.layout, state)
        if state.local.basis.growth > 1.0:
            return root
        return stripes_reweighed(self.orthogonal, root, state.local.J)

    def copy(self, state: StripedCovariance) -> StripedCovariance:
        return state

    def save(self, state: StripedCovariance, array_store: ArrayStore) -> Saved:
        """A state is kept in memory only if the coordinator has room for it whole."""
        if not isinstance(array_store, MemoryArrayStore):
            return self.orthogonal.save(stripes_taken_back(self.orthogonal, self.layout, state), array_store)
        stripes = self.layout.pool.gather(state.stripes)
        return deferred(self.arrangement, partial(_whole_root, state.local, stripes))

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
        running = StripedFilter(self.layout, state)
        del state
        taken = running.run(y, x, opening, errors, self._sigma if sigmas is None else None, paths, gains)
        return running.state, paths, taken

    def continues(self, adjoint: StripedAdjoint, state: StripedCovariance) -> bool:
        return np.array_equal(adjoint.local.R, state.local.basis.R)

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
            self._join(adjoint, state, later)
        first = smooth_stripes(self.layout, state, gains, x, adjoint, paths)
        return SmoothedStretch(
            state=state if later is None else None,
            taken=taken,
            adjoint=adjoint if first == 0 else None,
            first=first,
            paths=paths,
        )

    @cached_property
    def errors(self) -> ErrorCovariance:
        """Of a Σ that does not move."""
        return error_covariance(self.system)

    @cached_property
    def _sigma(self) -> Handle:
        return self.layout.put_with_factor(self.errors.sigma[0])

    def _join(self, adjoint: StripedAdjoint, state: StripedCovariance, backward: Striped) -> None:
        """Make a final adjoint that of the later data, which are given as the backward filter's state."""
        engine = self.orthogonal
        filtered = stripes_taken_back(engine, self.layout, state)
        smoothed = engine.merge(filtered, engine.drift_back(backward))
        join_stripes(engine, self.layout, adjoint, filtered, smoothed)

    def _final(self, state: StripedCovariance, se: bool) -> StripedAdjoint:
        """The adjoint where no data come later: r = 0 and N = 0."""
        layout = self.layout
        size = len(state.local.z)
        shapes = [(some.stop - some.start, size) for some in layout.rows] if se else []
        N = [layout.submit(r, np.zeros, shape) for r, shape in enumerate(shapes)]
        return StripedAdjoint(final_adjoint(state.local, np.zeros(size, np.int64), se), N)


def _load_kernels() -> None:
    solve_lower(np.ones((1, 1)), False, np.ones((1, 1)))


def _whole_root(local: CovarianceState, stripes: list[CovarianceStripe]) -> SqrtState:
    P = np.zeros((len(local.z), len(local.z)))
    for stripe in stripes:
        low = len(P) - stripe.P.shape[1]
        P[low : low + len(stripe.P), low:] = stripe.P
    return taken_back(local._replace(P=P), len(P))
