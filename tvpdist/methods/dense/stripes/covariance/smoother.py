"""The way back of `methods.dense.covariance.smoother` on stripes.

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
from tvpdist.methods.dense.stripes.covariance.layout import BlockRows, own_blocks
from tvpdist.methods.dense.stripes.covariance.state import CovarianceStripe, StripedCovariance, StripedGain
from tvpdist.parallel.partition import spans
from tvpdist.parallel.pools import Handle


class StripedAdjoint(NamedTuple):
    #: The coordinator's part. Its N has only each regression's own block.
    own: Adjoint
    #: Empty for means alone.
    N: list[Handle]


def smooth_stripes(
    rows: BlockRows,
    state: StripedCovariance,
    gains: list[StripedGain],
    x: Floats,
    adjoint: StripedAdjoint,
    paths: Paths,
) -> int:
    """Go back from `state`, the filter's last, using up the gains. Returns the first period smoothed."""
    (own, N), stripes, basis = adjoint, state.stripes, state.own.basis
    P_rounding, widths = np.zeros(x.shape[1]), np.diff(rows.offsets)
    for t in reversed(range(len(x))):
        if not coordinator.write_smoothed(state.own, rows.within, x, t, own, paths):
            return t + 1
        rows.pool.deal()
        gain = gains.pop()
        pulls = [
            rows.submit(r, _pull, gain.W[r], own.r[0, some].copy(), gain.factor)
            for r, some in enumerate(rows.rows)
        ]
        if N:
            N[:] = _informed(rows, N, gain)
            stripes = updated(rows, stripes, gain.W, 1.0, state.drifts, 1.0, -1.0)
            coordinator.variances_back(
                basis, rows.within, *_diagonal_blocks(rows, stripes, N), own, P_rounding
            )
        v = gain.v - sum(rows.gathered(pulls, gain.v.nbytes))
        own.r[0] += gain.design * np.repeat(v, widths)
        coordinator.means_back(basis, own)
    return 0


def _informed(rows: BlockRows, N: list[Handle], gain: StripedGain) -> list[Handle]:
    """N, once it has taken in the period."""
    count, size, W = len(rows.offsets) - 1, int(rows.lows[-1]), gain.W
    heights, sizes = np.diff(rows.lows).tolist(), [rows.size(c, count) for c in rows]
    H = [
        rows.chain(
            r,
            call(np.zeros, (count, heights[r])),
            *(call(_add_times_rows, W[c], N[r], rows.rows[c], size=sizes[c]) for c in rows),
            call(_solved, gain.factor),
        )
        for r in rows
    ]
    D = [
        rows.chain(
            r,
            call(_inverse_columns, gain.factor, own),
            *(call(_add_times_rows_of, W[c], H[c], own, size=2 * sizes[c]) for c in rows),
            call(_solved, gain.factor),
        )
        for r, own in enumerate(rows.equations)
    ]
    return [
        rows.chain(
            r,
            call(np.empty, (own.stop - own.start, size)),
            *(
                call(_take_excess, H[c], D[c], D[r], gain.Z, own, rows.equations[c], size=2 * sizes[c])
                for c in rows
            ),
            call(_less_information, N[r], H[r], gain.Z, own),
        )
        for r, own in enumerate(rows.equations)
    ]


def _diagonal_blocks(
    rows: BlockRows, stripes: list[Handle], N: list[Handle]
) -> tuple[Floats, Floats, Floats]:
    """Each regression's own block of P as it was before the drift was undone, of N, and of P N."""
    size, offsets = int(rows.lows[-1]), rows.offsets
    found = [
        rows.submit(
            r, _blocks_of, stripes[r], N[r], offsets[own.start :] - offsets[own.start], rows.regressors
        )
        for r, own in enumerate(rows.equations)
    ]
    blocks = np.zeros((3, size, rows.regressors))
    for some, parts in zip(rows.rows, rows.gathered(found, blocks[0].nbytes), strict=True):
        blocks[0, some], blocks[1, some] = parts[:2]
        blocks[2, some.start :] += parts[2]
    return blocks[0], blocks[1], blocks[2]


def _pull(W: Floats, r: Floats, factor: Factor) -> Floats:
    """A stripe's term of C⁻ᵀ W r."""
    return solve_lower(factor.C, True, np.einsum("ij,j", W, r)[:, None].copy())[:, 0]


def _add_times_rows(total: Floats, W: Floats, N: Floats, columns: slice) -> Floats:
    gemm(1.0, W, False, N[:, columns], True, 1.0, total)
    return total


def _add_times_rows_of(total: Floats, W: Floats, H: Floats, equations: slice) -> Floats:
    gemm(1.0, W, False, H[equations], True, 1.0, total)
    return total


def _inverse_columns(factor: Factor, columns: slice) -> Floats:
    inverse, first = np.eye(len(factor.C), columns.stop - columns.start, -columns.start), columns.start
    solve_lower(factor.C[first:, first:], False, inverse[first:])
    return inverse


def _solved(total: Floats, factor: Factor) -> Floats:
    return solve_lower(factor.C, True, total)


def _take_excess(
    excess: Floats, H: Floats, D: Floats, own_D: Floats, Z: Design, own: slice, other: slice
) -> Floats:
    """Fill in another stripe's columns of H - D Z, in the rows of our `own` equations.

    Both stripes have found D's block, and take the mean: any asymmetry in N could grow with the periods.
    """
    columns, mean = slice(Z.offsets[other.start], Z.offsets[other.stop]), 0.5 * (D[own].T + own_D[other])
    take_off_design(*Z.rows(other.start, other.stop), mean, H[own], excess[:, columns])
    return excess


def _less_information(excess: Floats, N: Floats, H: Floats, Z: Design, own: slice) -> Floats:
    """A stripe of N - Zᵀ (H - D Z) - Hᵀ Z."""
    informed = np.empty(N.shape)
    take_off_design(*Z, H, N, informed)
    take_off_transposed(*Z.rows(own.start, own.stop), excess, informed)
    return informed


def _blocks_of(
    stripe: CovarianceStripe, N: Floats, offsets: Ints, regressors: int
) -> tuple[Floats, Floats, Floats]:
    """The stripe's blocks of P and of N, and its terms of P N's blocks from its own regressions on."""
    P, height = stripe.P, len(N)
    N, products = N[:, -P.shape[1] :], np.zeros((P.shape[1], regressors))
    for some in spans(offsets.tolist()):
        block = products[some, : some.stop - some.start]
        if some.start < height:
            gemm(1.0, P[some], False, N[some], True, 0.0, block)
        else:
            gemm(1.0, P[:, some], True, N[:, some], False, 0.0, block)
    return stripe.blocks, own_blocks(N, offsets[offsets <= height], regressors), products
