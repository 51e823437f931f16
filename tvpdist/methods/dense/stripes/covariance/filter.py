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
from tvpdist.methods.dense.stripes.covariance.layout import BlockRows, own_blocks
from tvpdist.methods.dense.stripes.covariance.state import (
    CovarianceStripe,
    DriftEntries,
    StripedCovariance,
    StripedGain,
)
from tvpdist.parallel.pools import Handle


class StripedFilter:
    """Takes a state on by some periods. `state` is then the new one."""

    def __init__(self, rows: BlockRows, state: StripedCovariance) -> None:
        self.rows = rows
        self.drifts = state.drifts
        own = state.own
        self.own, self.stripes = own._replace(z=own.z.copy(), P=own.P.copy(), J=own.J.copy()), state.stripes
        #: Of the latest period, which neither `stripes` nor `own` has taken in yet.
        self.W: Sequence[Handle] = ()
        self.u = np.empty(0)

    @property
    def state(self) -> StripedCovariance:
        return StripedCovariance(self.own, self.stripes, self.drifts)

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
        rows, taken = self.rows, 0
        for t in range(len(y)):
            rows.pool.deal()
            moved = min(t, len(errors.sigma) - 1)
            share = 0.0 if opening and t == 0 else 1.0
            current = rows.put_with_factor(errors.sigma[moved]) if sigma is None else sigma
            gain = self._period(y, x, t, share, current, errors.precision[moved], paths)
            if gain is None:
                break
            if gains is not None:
                gains.append(gain)
            taken += 1
            del gain
        if self.W:
            self.stripes = updated(rows, self.stripes, self.W, -1.0, self.drifts, 1.0, 0.0)
        if self.W and taken == len(y):
            updates = [rows.submit(r, _update, self.stripes[r], self.W[r], self.u) for r in rows]
            self._take_in(joined(rows.pool.gather(updates)), x, taken - 1, paths)
        self.W = ()
        return taken

    def _period(
        self, y: Floats, x: Floats, t: int, share: float, sigma: Handle, precision: Floats, paths: Paths
    ) -> StripedGain | None:
        rows, own = self.rows, self.own
        growth = own.basis.growth if share else 1.0
        predicted = updated(rows, self.stripes, self.W, -1.0, self.drifts, growth, share)
        design = np.empty(x.shape[1])
        coordinator.period_design(own.basis, y[t], x[t], design)
        Z = rows.pool.put(0, Design(rows.offsets, design))
        errors = y[t] - np.add.reduceat(design * own.z, rows.offsets[:-1])
        factor = self._factor(predicted, Z, sigma, errors)
        pending = rows.submit_with_factor(getattr, factor, "summary")
        W = self._whitened(predicted, Z, factor)

        before, innovations = rows.pool.gather([pending])[0]
        if self.W:
            self._take_in(before, x, t - 1, paths)
        safe = coordinator.may_take(own, rows.within, design, y[t], precision, growth, share)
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
        rows = self.rows
        reports = [
            rows.submit(r, _report, predicted[r], self.W[r] if self.W else None, self.u, Z, rows.equations[r])
            for r in rows
        ]
        return rows.submit_with_factor(factorised, sigma, Z, errors, *reports)

    def _whitened(self, predicted: list[Handle], Z: Handle, factor: Handle) -> list[Handle]:
        """Each stripe's columns of W."""
        rows = self.rows
        beyond = [rows.submit(r, _beyond, predicted[r], Z, rows.equations[r]) for r in range(rows.count - 1)]
        panels = [self._panel(r, predicted[r], beyond, Z) for r in rows]
        del beyond
        # The lowest first: all others wait for its W, and it needs none of theirs.
        lowest_first = [rows.submit(r, _whiten, panels.pop(), factor) for r in reversed(range(rows.count))]
        return lowest_first[::-1]

    def _panel(self, r: int, stripe: Handle, beyond: list[Handle], Z: Handle) -> Handle:
        """Stripe r's columns of Z P."""
        rows = self.rows
        calls = [call(_later_rows, stripe, Z, rows.equations[r].start)]
        for q, equations in enumerate(rows.equations[:r]):
            left = int(rows.lows[r] - rows.lows[q + 1])
            size = 8 * (equations.stop - equations.start) * int(rows.lows[-1] - rows.lows[q + 1])
            calls.append(call(_take_rows, beyond[q], equations, left, size=size))
        return rows.chain(r, *calls, urgent=False)

    def _take_in(self, update: Update, x: Floats, t: int, paths: Paths) -> None:
        """Complete period t, whose results come with the next one's innovations."""
        self.own.P[:] = update.blocks
        self.own.z[:] += update.shift
        coordinator.write_filtered(self.own, self.rows.within, x, t, paths)


def updated(
    rows: BlockRows,
    stripes: Sequence[Handle],
    W: Sequence[Handle],
    sign: float,
    drifts: Sequence[Handle],
    growth: float,
    share: float,
) -> list[Handle]:
    """The stripes of growth (P + sign Wᵀ W) + share Q. W may be empty."""
    count = len(rows.offsets) - 1

    def stripe(r: int) -> Handle:
        products = (
            call(_add_product, sign, W[r], W[c], int(rows.lows[c] - rows.lows[r]), size=rows.size(c, count))
            for c in range(r, len(W))
        )
        drift = call(_drifted, drifts[r], growth, share, rows.own_offsets(r), rows.regressors)
        return rows.chain(r, call(_copied, stripes[r]), *products, drift)

    return [stripe(r) for r in rows]


def _copied(stripe: CovarianceStripe) -> Floats:
    return stripe.P.copy()


def _add_product(P: Floats, sign: float, own: Floats, other: Floats, left: int) -> Floats:
    tile = P[:, left : left + other.shape[1]]
    if left:
        gemm(sign, own, True, other, False, 1.0, tile)
    else:
        add_gram(sign, own, tile)
        mirror(tile)
    return P


def _drifted(
    P: Floats, drift: DriftEntries, growth: float, share: float, offsets: Ints, regressors: int
) -> CovarianceStripe:
    blocks = own_blocks(P, offsets, regressors)
    if growth != 1.0:
        P *= growth
    if share:
        P[drift.where] += share * drift.values
    return CovarianceStripe(P, blocks)


def _update(stripe: CovarianceStripe, W: Floats | None, u: Floats) -> Update:
    shift = np.zeros(len(stripe.P)) if W is None else np.einsum("i,ij", u, W)
    return Update(stripe.blocks, shift)


def _own_rows(P: Floats, Z: Design, equations: slice) -> Floats:
    """The rows of Z P for a stripe's equations, given some columns of the stripe."""
    product = np.empty((equations.stop - equations.start, P.shape[1]))
    design_times(*Z.rows(equations.start, equations.stop), P, product)
    return product


def _report(
    stripe: CovarianceStripe, W: Floats | None, u: Floats, Z: Design, equations: slice
) -> StripeReport:
    across = _own_rows(stripe.P, Z, equations)
    variances = np.empty((len(Z.offsets) - 1 - equations.start, len(across)))
    design_times_transposed(*Z.rows(equations.start), across, variances)
    return StripeReport(_update(stripe, W, u), variances)


def _beyond(stripe: CovarianceStripe, Z: Design, equations: slice) -> Floats:
    """What the later stripes need of this one's rows of Z P."""
    return _own_rows(stripe.P[:, len(stripe.P) :], Z, equations)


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
