"""From stripes of a root to stripes of its covariance, and the way back.

The two forms are cut differently. The products and the factorisation, K³/3 flops each, are done in the root's
stripes, which are cut for the sake of such work.
"""

from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.blas import gemm
from tvpdist.linalg.cholesky import upper_root
from tvpdist.linalg.products import mirror
from tvpdist.methods.dense.covariance.handover import entered, no_factor, rescaled, square_blocks, too_faded
from tvpdist.methods.dense.covariance.monitor import LIMIT_AT_ENTRY
from tvpdist.methods.dense.covariance.renewal import error_deviations, renew, reweigh
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.stripes.chains import Call, call
from tvpdist.methods.dense.stripes.covariance.coordinator import may_enter
from tvpdist.methods.dense.stripes.covariance.layout import StripeLayout, own_blocks
from tvpdist.methods.dense.stripes.covariance.state import CovarianceStripe, StripedCovariance, drift_entries
from tvpdist.methods.dense.stripes.covariance.triangles import (
    Step,
    stripe_calls,
    times_inverse,
    times_inverse_transpose,
    times_transpose,
)
from tvpdist.methods.dense.stripes.engine import Striped, StripedEngine
from tvpdist.methods.dense.stripes.tasks import copied
from tvpdist.parallel.partition import spans
from tvpdist.parallel.pools import Handle


class Outline(NamedTuple):
    """What the coordinator can hold of a root state, or of a stripe of one."""

    R: Floats
    z: Floats
    variances: Floats
    #: Each regression's own block of L, left-aligned.
    blocks: Floats
    #: Whether L has nothing outside those, as at most priors.
    block_diagonal: bool


def gathered_R(engine: StripedEngine, state: Striped) -> Floats:
    pool = engine.pool
    return np.concatenate(
        pool.gather([pool.submit(r, getattr, one, "R") for r, one in enumerate(state.stripes)])
    )


def outline(engine: StripedEngine, state: Striped) -> Outline:
    handles = [
        engine.pool.submit(
            r, _outline, state.stripes[r], state.offsets[first : last + 1] - state.offsets[first]
        )
        for r, (first, last) in enumerate(pairwise(engine.cuts))
    ]
    R, z, variances, blocks, block_diagonal = zip(*engine.pool.gather(handles), strict=True)
    return Outline(
        np.concatenate(R),
        np.concatenate(z),
        np.concatenate(variances),
        np.concatenate(blocks),
        all(block_diagonal),
    )


def stripes_handed_over(
    engine: StripedEngine, layout: StripeLayout, state: Striped
) -> StripedCovariance | None:
    """As `handed_over`."""
    known = outline(engine, state)
    if too_faded(known.R, known.z, known.variances, engine.system):
        return None
    if known.block_diagonal:
        squared = _squared_blocks(layout, known)
    else:
        squared = _squared(engine, layout, state, known)
    if squared is None:
        return None
    local = entered(known.R, known.z, squared.blocks, squared.J, engine.system, layout.within)
    drifts = [drift_entries(local.basis, layout.offsets_of(r), some) for r, some in enumerate(layout.rows)]
    return StripedCovariance(
        local, squared.stripes, [layout.pool.put(layout.seat(r), drifts[r]) for r in layout]
    )


class _Squared(NamedTuple):
    stripes: list[Handle]
    #: Each regression's own block of P.
    blocks: Floats
    #: The diagonal of P⁻¹.
    J: Floats


def _squared_blocks(layout: StripeLayout, known: Outline) -> _Squared | None:
    """P is block diagonal too. So the coordinator finds it, and no stripe travels."""
    blocks = np.zeros(known.blocks.shape)
    J = np.empty(len(blocks))
    if not square_blocks(known.blocks, layout.offsets, LIMIT_AT_ENTRY, blocks, J):
        return None
    stripes = [
        layout.submit(r, _block_diagonal, blocks[some].copy(), layout.offsets_of(r), len(blocks) - some.start)
        for r, some in enumerate(layout.rows)
    ]
    return _Squared(stripes, blocks, J)


def _squared(engine: StripedEngine, layout: StripeLayout, state: Striped, known: Outline) -> _Squared | None:
    """P = L Lᵀ, unless the monitor refuses it."""
    L = state.stripes
    lows = state.offsets[engine.cuts]

    def product(r: int, first: Call, step: Step, *last: Call) -> Handle:
        return engine.chain(r, first, *stripe_calls(step, L, lows, range(r, len(L))), *last)

    # P⁻¹ = L⁻ᵀ L⁻¹, so J has the columns' sums of squares of L⁻¹.
    shapes = enumerate(zip(np.diff(lows).tolist(), (lows[-1] - lows).tolist(), strict=False))
    sums = [product(r, call(np.eye, *shape), times_inverse, call(_column_squares)) for r, shape in shapes]
    J = np.zeros(lows[-1])
    for low, terms in zip(lows, layout.gathered(sums, J.nbytes), strict=False):
        J[low : low + len(terms)] += terms
    if not may_enter(known.variances, J):
        return None
    squares = [product(r, call(_root_rows, one), times_transpose) for r, one in enumerate(L)]
    stripes = [
        layout.chain(
            r, *_recut(squares, lows, some), call(_as_stripe, layout.offsets_of(r), layout.regressors)
        )
        for r, some in enumerate(layout.rows)
    ]
    del squares
    blocks = layout.pool.gather([layout.submit(r, getattr, stripes[r], "blocks") for r in layout])
    return _Squared(stripes, np.concatenate(blocks), J)


def stripes_taken_back(engine: StripedEngine, layout: StripeLayout, state: StripedCovariance) -> Striped:
    """As `taken_back`. From the bottom up, a stripe is divided by those below, and factorises the rest."""
    lows = layout.offsets[engine.cuts]
    L = [None] * engine.count
    for r in reversed(range(engine.count)):
        some = slice(int(lows[r]), int(lows[r + 1]))
        first = _recut(state.stripes, layout.lows, some)
        R_and_z = engine.pool.put(r, (state.local.basis.R[some].copy(), state.local.z[some].copy()))
        for group in engine.striping.groups_below(r, lows):
            last = [call(_factorised, R_and_z)] if group.start == r + 1 else []
            L[r] = engine.chain(r, *first, *stripe_calls(times_inverse_transpose, L, lows, group), *last)
            first = [call(deepcopy, L[r])]
    if state.local.basis.growth > 1.0:
        ceilings = np.split(state.local.ceiling, lows[1:-1])
        L = [engine.chain(r, call(copied, L[r]), call(rescaled, ceilings[r])) for r in range(engine.count)]
    return Striped(L, layout.offsets)


def stripes_renewed(engine: StripedEngine, state: Striped) -> Striped | None:
    """The state after `renew`; None if that changes nothing."""
    pool = engine.pool
    deviations = error_deviations(engine.system)
    pairs = []
    for r, (first, last) in enumerate(pairwise(engine.cuts)):
        offsets = state.offsets[first : last + 1]
        renewed = pool.submit(r, _renewed, state.stripes[r], offsets, deviations[first:last])
        pairs.append(pool.split(r, renewed))
    stripes, changed = zip(*pairs, strict=True)
    return Striped(stripes, state.offsets) if any(pool.gather(changed)) else None


def stripes_reweighed(engine: StripedEngine, state: Striped, J: Floats) -> Striped:
    """The state after `reweigh`."""
    deviations = error_deviations(engine.system).repeat(np.diff(state.offsets))
    stripes = [
        engine.chain(r, call(copied, state.stripes[r]), call(reweigh, J[low:high], deviations[low:high]))
        for r, (low, high) in enumerate(pairwise(state.offsets[engine.cuts]))
    ]
    return Striped(stripes, state.offsets)


def _renewed(stripe: SqrtState, offsets: Ints, deviations: Floats) -> tuple[SqrtState, bool]:
    rows = copied(stripe)
    return rows, renew(rows, offsets, deviations)


def _recut(stripes: Sequence[Handle], lows: Ints, wanted: slice) -> list[Call]:
    """The calls that make some rows of an upper triangle from its stripes, which begin in the rows `lows`."""
    size = int(lows[-1])
    met = range(np.searchsorted(lows, wanted.start, "right") - 1, np.searchsorted(lows, wanted.stop))
    calls = [call(np.zeros, (wanted.stop - wanted.start, size - wanted.start))]
    for c in met:
        stripe_bytes = 8 * int(lows[c + 1] - lows[c]) * int(size - lows[c])
        calls.append(call(_take_overlap, stripes[c], size=stripe_bytes))
    return calls


def _take_overlap(rows: Floats, stripe: Floats | CovarianceStripe) -> Floats:
    source = stripe.P if isinstance(stripe, CovarianceStripe) else stripe
    width = min(rows.shape[1], source.shape[1])
    # Both begin on the diagonal, so the wider one has as many more rows above as columns to the left.
    destination = rows[rows.shape[1] - width :, -width:]
    source = source[source.shape[1] - width :, -width:]
    destination[: len(source)] = source[: len(destination)]
    return rows


def _outline(stripe: SqrtState, offsets: Ints) -> Outline:
    R, z, L = stripe
    blocks = own_blocks(L, offsets, R.shape[1])
    widths = np.diff(offsets)
    blocks[np.arange(R.shape[1]) >= np.repeat(widths, widths)[:, None]] = 0.0
    block_diagonal = np.count_nonzero(L) == np.count_nonzero(blocks)
    return Outline(R, z, np.einsum("ij,ij->i", L, L), blocks, bool(block_diagonal))


def _block_diagonal(blocks: Floats, offsets: Ints, width: int) -> CovarianceStripe:
    P = np.zeros((len(blocks), width))
    for rows in spans(offsets.tolist()):
        P[rows, rows] = blocks[rows, : rows.stop - rows.start]
    return _as_stripe(P, offsets, blocks.shape[1])


def _column_squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", rows, rows))


def _root_rows(stripe: SqrtState) -> Floats:
    return stripe.L.copy()


def _as_stripe(P: Floats, offsets: Ints, regressors: int) -> CovarianceStripe:
    mirror(P[:, : len(P)])
    return CovarianceStripe(P, own_blocks(P, offsets, regressors))


def _factorised(rows: Floats, R_and_z: tuple[Floats, Floats]) -> SqrtState:
    """`rows` has P's diagonal block, and L to the right of it."""
    diagonal = rows[:, : len(rows)]
    beyond = rows[:, len(rows) :]
    rest = diagonal.copy()
    if beyond.size:
        gemm(-1.0, beyond, False, beyond, True, 1.0, rest)
    if not upper_root(rest, diagonal):
        no_factor()
    return SqrtState(*R_and_z, rows)
