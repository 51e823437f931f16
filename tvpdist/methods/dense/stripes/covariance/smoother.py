"""The backward recursion of `methods.dense.covariance.smoother` on stripes.

N is held in whole rows, so that a stripe's columns of H = C⁻ᵀ W N need no sum over workers. Then

    D = C⁻ᵀ (C⁻¹ + W Hᵀ);    N += Zᵀ D Z - Zᵀ H - Hᵀ Z.

Each stripe thus reads all of W, then of H, then of D. The coordinator only adds up vectors.
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.blas import gemm
from tvpdist.linalg.triangular import solve_lower
from tvpdist.methods.dense.covariance.smoother import Adjoint
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.stripes.chains import call
from tvpdist.methods.dense.stripes.covariance import coordinator
from tvpdist.methods.dense.stripes.covariance.design import Design, take_off_design, take_off_transposed
from tvpdist.methods.dense.stripes.covariance.filter import updated
from tvpdist.methods.dense.stripes.covariance.innovations import Factor
from tvpdist.methods.dense.stripes.covariance.layout import StripeLayout, own_blocks
from tvpdist.methods.dense.stripes.covariance.state import CovarianceStripe, StripedCovariance, StripedGain
from tvpdist.parallel.partition import spans
from tvpdist.parallel.pools import Handle


class StripedAdjoint(NamedTuple):
    #: The coordinator's part. Its N has only each regression's own block.
    local: Adjoint
    #: Empty for means alone.
    N: list[Handle]


def smooth_stripes(
    layout: StripeLayout,
    state: StripedCovariance,
    gains: list[StripedGain],
    x: Floats,
    adjoint: StripedAdjoint,
    paths: Paths,
) -> int:
    """Go back from `state`, the filter's last, using up the gains. Returns the first period smoothed."""
    local, N = adjoint
    stripes = state.stripes
    basis = state.local.basis
    P_rounding = np.zeros(x.shape[1])
    widths = np.diff(layout.offsets)
    for t in reversed(range(len(x))):
        if not coordinator.write_smoothed(state.local, layout.within, x, t, local, paths):
            return t + 1
        layout.pool.deal()
        gain = gains.pop()
        score_terms = [
            layout.submit(r, _score_term, gain.W[r], local.r[0, some].copy(), gain.factor)
            for r, some in enumerate(layout.rows)
        ]
        if N:
            N[:] = _N_before(layout, N, gain)
            stripes = updated(layout, stripes, gain.W, 1.0, state.drifts, growth=1.0, drift_share=-1.0)
            P_blocks, N_blocks, PN_blocks = _diagonal_blocks(layout, stripes, N)
            coordinator.variances_back(basis, layout.within, P_blocks, N_blocks, PN_blocks, local, P_rounding)
        # r += Zᵀ C⁻ᵀ (u - W r)
        v = gain.v - sum(layout.gathered(score_terms, gain.v.nbytes))
        local.r[0] += gain.design * np.repeat(v, widths)
        coordinator.means_back(basis, local)
    return 0


def _N_before(layout: StripeLayout, N: list[Handle], gain: StripedGain) -> list[Handle]:
    """N, once it has taken in the period."""
    count = len(layout.offsets) - 1
    size = int(layout.lows[-1])
    W = gain.W
    heights = np.diff(layout.lows).tolist()
    sizes = [layout.size(c, count) for c in layout]
    H = [
        layout.chain(
            r,
            call(np.zeros, (count, heights[r])),
            *(call(_add_WN, W[c], N[r], layout.rows[c], size=sizes[c]) for c in layout),
            call(_solved, gain.factor),
        )
        for r in layout
    ]
    D = [
        layout.chain(
            r,
            call(_inverse_columns, gain.factor, equations),
            *(call(_add_WH, W[c], H[c], equations, size=2 * sizes[c]) for c in layout),
            call(_solved, gain.factor),
        )
        for r, equations in enumerate(layout.equations)
    ]
    return [
        layout.chain(
            r,
            call(np.empty, (equations.stop - equations.start, size)),
            *(
                call(
                    _take_excess, H[c], D[c], D[r], gain.Z, equations, layout.equations[c], size=2 * sizes[c]
                )
                for c in layout
            ),
            call(_new_N, N[r], H[r], gain.Z, equations),
        )
        for r, equations in enumerate(layout.equations)
    ]


def _diagonal_blocks(
    layout: StripeLayout, stripes: list[Handle], N: list[Handle]
) -> tuple[Floats, Floats, Floats]:
    """Each regression's own block of P as it was before the drift was undone, of N, and of P N."""
    size = int(layout.lows[-1])
    offsets = layout.offsets
    found = [
        layout.submit(
            r,
            _blocks_of,
            stripes[r],
            N[r],
            offsets[equations.start :] - offsets[equations.start],
            layout.regressors,
        )
        for r, equations in enumerate(layout.equations)
    ]
    P_blocks, N_blocks, PN_blocks = np.zeros((3, size, layout.regressors))
    for some, parts in zip(layout.rows, layout.gathered(found, P_blocks.nbytes), strict=True):
        P_blocks[some], N_blocks[some], PN_terms = parts
        PN_blocks[some.start :] += PN_terms
    return P_blocks, N_blocks, PN_blocks


def _score_term(W: Floats, r: Floats, factor: Factor) -> Floats:
    """A stripe's term of C⁻ᵀ W r."""
    return solve_lower(factor.C, True, np.einsum("ij,j", W, r)[:, None].copy())[:, 0]


def _add_WN(total: Floats, W: Floats, N: Floats, columns: slice) -> Floats:
    """One stripe of W's term in a stripe's columns of W N."""
    gemm(1.0, W, False, N[:, columns], True, 1.0, total)
    return total


def _add_WH(total: Floats, W: Floats, H: Floats, equations: slice) -> Floats:
    """One stripe of W's term in some equations' columns of W Hᵀ."""
    gemm(1.0, W, False, H[equations], True, 1.0, total)
    return total


def _inverse_columns(factor: Factor, columns: slice) -> Floats:
    """Of C⁻¹."""
    inverse = np.eye(len(factor.C), columns.stop - columns.start, -columns.start)
    first = columns.start
    solve_lower(factor.C[first:, first:], False, inverse[first:])
    return inverse


def _solved(total: Floats, factor: Factor) -> Floats:
    """C⁻ᵀ total"""
    return solve_lower(factor.C, True, total)


def _take_excess(
    excess: Floats, H: Floats, D: Floats, own_D: Floats, Z: Design, equations: slice, other: slice
) -> Floats:
    """Fill in another stripe's columns of H - D Z, in the rows of this stripe's `equations`.

    Both stripes have found D's block, and take the mean: any asymmetry in N could grow with the periods.
    """
    columns = slice(Z.offsets[other.start], Z.offsets[other.stop])
    mean = 0.5 * (D[equations].T + own_D[other])
    take_off_design(*Z.rows(other.start, other.stop), mean, H[equations], excess[:, columns])
    return excess


def _new_N(excess: Floats, N: Floats, H: Floats, Z: Design, equations: slice) -> Floats:
    """A stripe of N - Zᵀ (H - D Z) - Hᵀ Z."""
    new_N = np.empty(N.shape)
    take_off_design(*Z, H, N, new_N)
    take_off_transposed(*Z.rows(equations.start, equations.stop), excess, new_N)
    return new_N


def _blocks_of(
    stripe: CovarianceStripe, N: Floats, offsets: Ints, regressors: int
) -> tuple[Floats, Floats, Floats]:
    """The stripe's blocks of P and of N, and its terms of P N's blocks from its own regressions on."""
    P = stripe.P
    height = len(N)
    N = N[:, -P.shape[1] :]
    products = np.zeros((P.shape[1], regressors))
    for some in spans(offsets.tolist()):
        block = products[some, : some.stop - some.start]
        if some.start < height:
            gemm(1.0, P[some], False, N[some], True, 0.0, block)
        else:
            gemm(1.0, P[:, some], True, N[:, some], False, 0.0, block)
    return stripe.blocks, own_blocks(N, offsets[offsets <= height], regressors), products
