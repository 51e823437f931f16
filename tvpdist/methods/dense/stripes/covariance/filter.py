"""The filter of `methods.dense.covariance.filter` on stripes of P. A period is one round trip:

1. Each stripe takes the last period's Wᵀ W off its rows, adds the drift, and forms its own rows of Z P.
2. The coordinator gathers Z P Zᵀ, asks the monitor, and factorises. Meanwhile each stripe collects its
   columns of Z P: those above the diagonal from the earlier stripes, and the others from its own rows.
3. Each stripe makes its columns of W from them, which the earlier stripes then fetch.

Tasks leave their arguments alone, so the first step can be taken before the monitor has spoken.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.blas import gemm
from tvpdist.linalg.cholesky import lower_root
from tvpdist.linalg.products import add_gram, mirror
from tvpdist.linalg.triangular import solve_lower
from tvpdist.methods.dense.covariance.filter import LOG_2PI
from tvpdist.methods.dense.covariance.state import ErrorCovariance
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.stripes.chains import call
from tvpdist.methods.dense.stripes.covariance import coordinator
from tvpdist.methods.dense.stripes.covariance.design import Design, design_times, design_times_transposed
from tvpdist.methods.dense.stripes.covariance.layout import BlockRows, own_blocks
from tvpdist.methods.dense.stripes.covariance.state import (
    CovarianceStripe,
    DriftEntries,
    StripedCovariance,
    StripedGain,
)
from tvpdist.parallel.pools import Handle


class StripeReport(NamedTuple):
    """What the coordinator learns from a stripe."""

    blocks: Floats
    #: The last period's Wᵀ u.
    shift: Floats | float
    #: The stripe's columns of the coming period's Z P Zᵀ, from the diagonal down.
    variances: Floats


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
        paths: Paths,
        gains: list[StripedGain] | None = None,
    ) -> int:
        """Returns the number of periods that the monitor accepted, and adds their gains to the list."""
        rows, taken = self.rows, 0
        for t in range(len(y)):
            rows.pool.deal()
            moved = min(t, len(errors.sigma) - 1)
            share = 0.0 if opening and t == 0 else 1.0
            gain = self._period(y, x, t, share, errors.sigma[moved], errors.precision[moved], paths)
            if gain is None:
                break
            if gains is not None:
                gains.append(gain)
            taken += 1
            del gain
        if self.W:
            self.stripes = updated(rows, self.stripes, self.W, -1.0, self.drifts, 1.0, 0.0)
        if self.W and taken == len(y):
            reports = [rows.submit(r, _report, self.stripes[r], self.W[r], self.u) for r in rows]
            self._take_in(rows.pool.gather(reports), x, taken - 1, paths)
        self.W = ()
        return taken

    def _period(
        self, y: Floats, x: Floats, t: int, share: float, sigma: Floats, precision: Floats, paths: Paths
    ) -> StripedGain | None:
        rows, own = self.rows, self.own
        growth = own.basis.growth if share else 1.0
        predicted = updated(rows, self.stripes, self.W, -1.0, self.drifts, growth, share)
        design = np.empty(x.shape[1])
        coordinator.period_design(own.basis, y[t], x[t], design)
        sent = rows.pool.put(0, Design(rows.offsets, design))
        across = [rows.submit(r, _own_rows, predicted[r], sent, rows.equations[r]) for r in rows]
        reports = [
            rows.submit(
                r, _report, predicted[r], self.W[r] if self.W else None, self.u, across[r], sent, first.start
            )
            for r, first in enumerate(rows.equations)
        ]
        panels = [self._panel(r, predicted[r], across, sent) for r in rows]
        del across

        C = np.array(sigma.T, order="C")
        found = rows.pool.gather(reports)
        for report, columns in zip(found, rows.equations, strict=True):
            C[columns.start :, columns] += report.variances
        if self.W:
            self._take_in(found, x, t - 1, paths)
        del found, reports
        if not coordinator.may_take(own, rows.within, design, y[t], precision, growth, share):
            return None
        u = _factorise(C, y[t] - np.add.reduceat(design * own.z, rows.offsets[:-1]), t, paths)
        if u is None:
            return None
        self.stripes, self.u, root = predicted, u, rows.pool.put(0, C)
        # The lowest first: all others wait for its W, and it needs none of theirs.
        self.W = W = [rows.submit(r, _whitened, panels[r], root) for r in reversed(range(rows.count))][::-1]
        return StripedGain(W, root, sent, design, solve_lower(C, True, u[:, None].copy())[:, 0])

    def _panel(self, r: int, stripe: Handle, across: list[Handle], Z: Handle) -> Handle:
        rows = self.rows
        earlier = (
            call(
                _take_rows,
                across[q],
                rows.equations[q],
                int(rows.lows[r] - rows.lows[q]),
                size=8
                * (rows.equations[q].stop - rows.equations[q].start)
                * int(rows.lows[-1] - rows.lows[q]),
            )
            for q in range(r + 1)
        )
        return rows.chain(r, call(_later_rows, stripe, Z, rows.equations[r].stop), *earlier, urgent=False)

    def _take_in(self, reports: list[StripeReport], x: Floats, t: int, paths: Paths) -> None:
        """Complete period t, whose results come with the next one's variances."""
        for report, some in zip(reports, self.rows.rows, strict=True):
            self.own.P[some] = report.blocks
            self.own.z[some] += report.shift
        coordinator.write_filtered(self.own, self.rows.within, x, t, paths)


def _factorise(F: Floats, errors: Floats, t: int, paths: Paths) -> Floats | None:
    """Turn F's lower triangle into C, and write period t's errors and likelihood. Returns u, if C exists."""
    missing = np.isnan(errors)
    paths.errors[t], paths.errors_se[t] = errors, np.where(missing, math.nan, np.sqrt(F.diagonal()))
    F[missing], F[:, missing] = 0.0, 0.0
    F[missing, missing] = 1.0
    if not lower_root(F):
        return None
    u = solve_lower(F, False, np.where(missing, 0.0, errors)[:, None].copy())[:, 0]
    paths.llf_obs[t] = -0.5 * (LOG_2PI * (~missing).sum() + (u * u).sum()) - np.log(F.diagonal()).sum()
    return u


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


def _own_rows(stripe: CovarianceStripe, Z: Design, equations: slice) -> Floats:
    """The stripe's equations' rows of Z P, from its own columns on."""
    across = np.empty((equations.stop - equations.start, stripe.P.shape[1]))
    design_times(*Z.rows(equations.start, equations.stop), stripe.P, across)
    return across


def _report(
    stripe: CovarianceStripe,
    W: Floats | None,
    u: Floats,
    across: Floats | None = None,
    Z: Design | None = None,
    first: int = 0,
) -> StripeReport:
    shift, variances = 0.0 if W is None else np.einsum("i,ij", u, W), np.empty((0, 0))
    if across is not None and Z is not None:
        variances = np.empty((len(Z.offsets) - 1 - first, len(across)))
        design_times_transposed(*Z.rows(first), across, variances)
    return StripeReport(stripe.blocks, shift, variances)


def _later_rows(stripe: CovarianceStripe, Z: Design, first: int) -> Floats:
    """The stripe's columns of Z P, filled in for the equations from `first` on, which come after its own."""
    panel = np.empty((len(Z.offsets) - 1, len(stripe.P)))
    design_times_transposed(*Z.rows(first), stripe.P[:, len(stripe.P) :], panel[first:])
    return panel


def _take_rows(panel: Floats, across: Floats, equations: slice, left: int) -> Floats:
    panel[equations] = across[:, left : left + panel.shape[1]]
    return panel


def _whitened(panel: Floats, C: Floats) -> Floats:
    return solve_lower(C, False, panel.copy())
