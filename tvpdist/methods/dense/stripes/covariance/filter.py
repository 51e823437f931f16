"""The filter of `methods.dense.covariance.filter` on stripes of P. In a period:

1. Each stripe takes the last period's Wᵀ W off its rows, adds the drift, and forms its part of Z P Zᵀ.
2. One worker factorises that. Meanwhile each stripe collects its columns of Z P: those above the diagonal
   from the earlier stripes, and the others from its own rows.
3. Each stripe makes its columns of W from them, which the earlier stripes then fetch.

Tasks leave their arguments alone, so all three steps are ordered before the monitor has spoken. The
coordinator asks it, writes the results and orders the next period while the workers are at the third.
"""

from collections.abc import Sequence

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.blas import gemm
from tvpdist.linalg.products import add_gram, mirror
from tvpdist.linalg.triangular import solve_lower
from tvpdist.methods.dense.covariance.state import ErrorCovariance
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.stripes.chains import call
from tvpdist.methods.dense.stripes.covariance import coordinator
from tvpdist.methods.dense.stripes.covariance.design import Design, design_times, design_times_transposed
from tvpdist.methods.dense.stripes.covariance.innovations import (
    Factor,
    StripeReport,
    Update,
    factorised,
    joined,
)
from tvpdist.methods.dense.stripes.covariance.layout import StripeLayout, own_blocks
from tvpdist.methods.dense.stripes.covariance.state import (
    CovarianceStripe,
    DriftEntries,
    StripedCovariance,
    StripedGain,
)
from tvpdist.parallel.pools import Handle


class StripedFilter:
    """Takes a state on by some periods. `state` is then the new one."""

    def __init__(self, layout: StripeLayout, state: StripedCovariance) -> None:
        self.layout = layout
        self.drifts = state.drifts
        local = state.local
        self.local = local._replace(z=local.z.copy(), P=local.P.copy(), J=local.J.copy())
        self.stripes = state.stripes
        #: Of the latest period, which neither `stripes` nor `local` has taken in yet.
        self.W: Sequence[Handle] = ()
        self.u = np.empty(0)

    @property
    def state(self) -> StripedCovariance:
        return StripedCovariance(self.local, self.stripes, self.drifts)

    def run(
        self,
        y: Floats,
        x: Floats,
        opening: bool,
        errors: ErrorCovariance,
        sigma: Handle | None,
        paths: Paths,
        gains: list[StripedGain] | None = None,
    ) -> int:
        """Returns the number of periods that the monitor accepted, and adds their gains to the list.

        `sigma` stands for the Σ of `errors` in the pool, unless that moves.
        """
        layout = self.layout
        taken = 0
        for t in range(len(y)):
            layout.pool.deal()
            which = min(t, len(errors.sigma) - 1)  # there is one Σ, or one for each period
            drift_share = 0.0 if opening and t == 0 else 1.0
            current = layout.put_with_factor(errors.sigma[which]) if sigma is None else sigma
            gain = self._period(y, x, t, drift_share, current, errors.precision[which], paths)
            if gain is None:
                break
            if gains is not None:
                gains.append(gain)
            taken += 1
            del gain
        if self.W:
            self.stripes = updated(
                layout, self.stripes, self.W, -1.0, self.drifts, growth=1.0, drift_share=0.0
            )
        if self.W and taken == len(y):
            updates = [layout.submit(r, _update, self.stripes[r], self.W[r], self.u) for r in layout]
            self._take_in(joined(layout.pool.gather(updates)), x, taken - 1, paths)
        self.W = ()
        return taken

    def _period(
        self, y: Floats, x: Floats, t: int, drift_share: float, sigma: Handle, precision: Floats, paths: Paths
    ) -> StripedGain | None:
        """None if the period is rejected. The state is then that after the period before."""
        layout = self.layout
        local = self.local
        growth = local.basis.growth if drift_share else 1.0
        predicted = updated(layout, self.stripes, self.W, -1.0, self.drifts, growth, drift_share)
        design = np.empty(x.shape[1])
        coordinator.period_design(local.basis, y[t], x[t], design)
        Z = layout.pool.put(0, Design(layout.offsets, design))
        errors = y[t] - np.add.reduceat(design * local.z, layout.offsets[:-1])
        factor = self._factor(predicted, Z, sigma, errors)
        pending = layout.submit_with_factor(getattr, factor, "summary")
        W = self._whitened(predicted, Z, factor)

        # The workers are at the third step meanwhile.
        before, innovations = layout.pool.gather([pending])[0]
        if self.W:
            self._take_in(before, x, t - 1, paths)
        safe = coordinator.may_take(local, layout.within, design, y[t], precision, growth, drift_share)
        if innovations is None or not safe:
            return None
        paths.errors[t] = innovations.errors
        paths.errors_se[t] = innovations.errors_se
        paths.llf_obs[t] = innovations.llf
        self.stripes = predicted
        self.W = W
        self.u = innovations.u
        return StripedGain(W, factor, Z, design, innovations.v)

    def _factor(self, predicted: list[Handle], Z: Handle, sigma: Handle, errors: Floats) -> Handle:
        layout = self.layout
        reports = [
            layout.submit(
                r, _report, predicted[r], self.W[r] if self.W else None, self.u, Z, layout.equations[r]
            )
            for r in layout
        ]
        return layout.submit_with_factor(factorised, sigma, Z, errors, *reports)

    def _whitened(self, predicted: list[Handle], Z: Handle, factor: Handle) -> list[Handle]:
        """Each stripe's columns of W."""
        layout = self.layout
        beyond = [
            layout.submit(r, _beyond, predicted[r], Z, layout.equations[r]) for r in range(layout.count - 1)
        ]
        panels = [self._panel(r, predicted[r], beyond, Z) for r in layout]
        del beyond
        # The lowest first: all others wait for its W, and it needs none of theirs.
        lowest_first = [
            layout.submit(r, _whiten, panels.pop(), factor) for r in reversed(range(layout.count))
        ]
        return lowest_first[::-1]

    def _panel(self, r: int, stripe: Handle, beyond: list[Handle], Z: Handle) -> Handle:
        """Stripe r's columns of Z P."""
        layout = self.layout
        calls = [call(_later_rows, stripe, Z, layout.equations[r].start)]
        for q, equations in enumerate(layout.equations[:r]):
            left = int(layout.lows[r] - layout.lows[q + 1])
            size = 8 * (equations.stop - equations.start) * int(layout.lows[-1] - layout.lows[q + 1])
            calls.append(call(_take_rows, beyond[q], equations, left, size=size))
        return layout.chain(r, *calls, urgent=False)

    def _take_in(self, update: Update, x: Floats, t: int, paths: Paths) -> None:
        """Complete period t, whose results come with the next one's innovations."""
        self.local.P[:] = update.blocks
        self.local.z[:] += update.shift
        coordinator.write_filtered(self.local, self.layout.within, x, t, paths)


def updated(
    layout: StripeLayout,
    stripes: Sequence[Handle],
    W: Sequence[Handle],
    sign: float,
    drifts: Sequence[Handle],
    growth: float,
    drift_share: float,
) -> list[Handle]:
    """The stripes of growth (P + sign Wᵀ W) + drift_share Q. W may be empty."""
    count = len(layout.offsets) - 1

    def stripe(r: int) -> Handle:
        products = (
            call(
                _add_product,
                sign,
                W[r],
                W[c],
                int(layout.lows[c] - layout.lows[r]),
                size=layout.size(c, count),
            )
            for c in range(r, len(W))
        )
        drift = call(_drifted, drifts[r], growth, drift_share, layout.offsets_of(r), layout.regressors)
        return layout.chain(r, call(_copied, stripes[r]), *products, drift)

    return [stripe(r) for r in layout]


def _copied(stripe: CovarianceStripe) -> Floats:
    return stripe.P.copy()


def _add_product(P: Floats, sign: float, W: Floats, other_W: Floats, left: int) -> Floats:
    """Add sign Wᵀ other_W to the columns of a stripe from `left` on."""
    tile = P[:, left : left + other_W.shape[1]]
    if left:
        gemm(sign, W, True, other_W, False, 1.0, tile)
    else:
        add_gram(sign, W, tile)
        mirror(tile)
    return P


def _drifted(
    P: Floats, drift: DriftEntries, growth: float, drift_share: float, offsets: Ints, regressors: int
) -> CovarianceStripe:
    blocks = own_blocks(P, offsets, regressors)
    if growth != 1.0:
        P *= growth
    if drift_share:
        P[drift.where] += drift_share * drift.values
    return CovarianceStripe(P, blocks)


def _update(stripe: CovarianceStripe, W: Floats | None, u: Floats) -> Update:
    shift = np.zeros(len(stripe.P)) if W is None else np.einsum("i,ij", u, W)
    return Update(stripe.blocks, shift)


def _rows_of_ZP(P: Floats, Z: Design, equations: slice) -> Floats:
    """The rows of Z P for a stripe's equations, given some columns of the stripe."""
    product = np.empty((equations.stop - equations.start, P.shape[1]))
    design_times(*Z.rows(equations.start, equations.stop), P, product)
    return product


def _report(
    stripe: CovarianceStripe, W: Floats | None, u: Floats, Z: Design, equations: slice
) -> StripeReport:
    across = _rows_of_ZP(stripe.P, Z, equations)
    variances = np.empty((len(Z.offsets) - 1 - equations.start, len(across)))
    design_times_transposed(*Z.rows(equations.start), across, variances)
    return StripeReport(_update(stripe, W, u), variances)


def _beyond(stripe: CovarianceStripe, Z: Design, equations: slice) -> Floats:
    """What the later stripes need of this one's rows of Z P."""
    return _rows_of_ZP(stripe.P[:, len(stripe.P) :], Z, equations)


def _later_rows(stripe: CovarianceStripe, Z: Design, first: int) -> Floats:
    """The stripe's columns of Z P, filled in for the equations from its own `first` on."""
    panel = np.empty((len(Z.offsets) - 1, len(stripe.P)))
    design_times_transposed(*Z.rows(first), stripe.P, panel[first:])
    return panel


def _take_rows(panel: Floats, beyond: Floats, equations: slice, left: int) -> Floats:
    panel[equations] = beyond[:, left : left + panel.shape[1]]
    return panel


def _whiten(panel: Floats, factor: Factor) -> Floats:
    return solve_lower(factor.C, False, panel.copy())
