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
from tvpdist.methods.dense.stripes.covariance.layout import BlockRows, own_blocks
from tvpdist.methods.dense.stripes.covariance.state import CovarianceStripe, StripedCovariance, drift_entries
from tvpdist.methods.dense.stripes.covariance.triangles import (
    Step,
    over,
    over_transpose,
    sweep,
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
    apart: bool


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
    R, z, variances, blocks, apart = zip(*engine.pool.gather(handles), strict=True)
    return Outline(
        np.concatenate(R), np.concatenate(z), np.concatenate(variances), np.concatenate(blocks), all(apart)
    )


def stripes_handed_over(engine: StripedEngine, rows: BlockRows, state: Striped) -> StripedCovariance | None:
    """As `handed_over`."""
    known = outline(engine, state)
    if too_faded(known.R, known.z, known.variances, engine.system):
        return None
    squared = _squared_apart(rows, known) if known.apart else _squared(engine, rows, state, known)
    if squared is None:
        return None
    own = entered(known.R, known.z, squared.blocks, squared.J, engine.system, rows.within)
    drifts = [drift_entries(own.basis, rows.own_offsets(r), some) for r, some in enumerate(rows.rows)]
    return StripedCovariance(own, squared.stripes, [rows.pool.put(rows.seat(r), drifts[r]) for r in rows])


class _Squared(NamedTuple):
    stripes: list[Handle]
    #: Each regression's own block of P.
    blocks: Floats
    #: The diagonal of P⁻¹.
    J: Floats


def _squared_apart(rows: BlockRows, known: Outline) -> _Squared | None:
    """P is block diagonal too. So the coordinator finds it, and no stripe travels."""
    blocks = np.zeros(known.blocks.shape)
    J = np.empty(len(blocks))
    if not square_blocks(known.blocks, rows.offsets, LIMIT_AT_ENTRY, blocks, J):
        return None
    stripes = [
        rows.submit(r, _block_diagonal, blocks[some].copy(), rows.own_offsets(r), len(blocks) - some.start)
        for r, some in enumerate(rows.rows)
    ]
    return _Squared(stripes, blocks, J)


def _squared(engine: StripedEngine, rows: BlockRows, state: Striped, known: Outline) -> _Squared | None:
    """P = L Lᵀ, unless the monitor refuses it."""
    L = state.stripes
    lows = state.offsets[engine.cuts]

    def product(r: int, first: Call, step: Step, *last: Call) -> Handle:
        return engine.chain(r, first, *sweep(step, L, lows, range(r, len(L))), *last)

    shapes = enumerate(zip(np.diff(lows).tolist(), (lows[-1] - lows).tolist(), strict=False))
    sums = [product(r, call(np.eye, *shape), over, call(_column_squares)) for r, shape in shapes]
    J = np.zeros(lows[-1])
    for low, terms in zip(lows, rows.gathered(sums, J.nbytes), strict=False):
        J[low : low + len(terms)] += terms
    if not may_enter(known.variances, J):
        return None
    squares = [product(r, call(_root_rows, one), times_transpose) for r, one in enumerate(L)]
    stripes = [
        rows.chain(r, *_recut(squares, lows, some), call(_as_stripe, rows.own_offsets(r), rows.regressors))
        for r, some in enumerate(rows.rows)
    ]
    del squares
    blocks = rows.pool.gather([rows.submit(r, getattr, stripes[r], "blocks") for r in rows])
    return _Squared(stripes, np.concatenate(blocks), J)


def stripes_taken_back(engine: StripedEngine, rows: BlockRows, state: StripedCovariance) -> Striped:
    """As `taken_back`. From the bottom up, a stripe is divided by those below, and factorises the rest."""
    lows, L = rows.offsets[engine.cuts], [None] * engine.count
    for r in reversed(range(engine.count)):
        some = slice(int(lows[r]), int(lows[r + 1]))
        first = _recut(state.stripes, rows.lows, some)
        own = engine.pool.put(r, (state.own.basis.R[some].copy(), state.own.z[some].copy()))
        for group in engine.striping.groups_below(r, lows):
            last = [call(_factorised, own)] if group.start == r + 1 else []
            L[r] = engine.chain(r, *first, *sweep(over_transpose, L, lows, group), *last)
            first = [call(deepcopy, L[r])]
    if state.own.basis.growth > 1.0:
        ceilings = np.split(state.own.ceiling, lows[1:-1])
        L = [engine.chain(r, call(copied, L[r]), call(rescaled, ceilings[r])) for r in range(engine.count)]
    return Striped(L, rows.offsets)


def stripes_renewed(engine: StripedEngine, state: Striped) -> Striped | None:
    """The state after `renew`; None if that changes nothing."""
    pool, deviations, pairs = engine.pool, error_deviations(engine.system), []
    for r, (first, last) in enumerate(pairwise(engine.cuts)):
        own = state.stripes[r], state.offsets[first : last + 1], deviations[first:last]
        pairs.append(pool.split(r, pool.submit(r, _renewed, *own)))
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
    return [call(np.zeros, (wanted.stop - wanted.start, size - wanted.start))] + [
        call(_take_overlap, stripes[c], size=8 * int(lows[c + 1] - lows[c]) * int(size - lows[c]))
        for c in met
    ]


def _take_overlap(rows: Floats, stripe: Floats | CovarianceStripe) -> Floats:
    source = stripe.P if isinstance(stripe, CovarianceStripe) else stripe
    width = min(rows.shape[1], source.shape[1])
    target, source = (a[a.shape[1] - width :, -width:] for a in (rows, source))
    target[: len(source)] = source[: len(target)]
    return rows


def _outline(stripe: SqrtState, offsets: Ints) -> Outline:
    R, z, L = stripe
    blocks = own_blocks(L, offsets, R.shape[1])
    widths = np.diff(offsets)
    blocks[np.arange(R.shape[1]) >= np.repeat(widths, widths)[:, None]] = 0.0
    apart = np.count_nonzero(L) == np.count_nonzero(blocks)
    return Outline(R, z, np.einsum("ij,ij->i", L, L), blocks, bool(apart))


def _block_diagonal(blocks: Floats, offsets: Ints, width: int) -> CovarianceStripe:
    P = np.zeros((len(blocks), width))
    for own in spans(offsets.tolist()):
        P[own, own] = blocks[own, : own.stop - own.start]
    return _as_stripe(P, offsets, blocks.shape[1])


def _column_squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", rows, rows))


def _root_rows(stripe: SqrtState) -> Floats:
    return stripe.L.copy()


def _as_stripe(P: Floats, offsets: Ints, regressors: int) -> CovarianceStripe:
    mirror(P[:, : len(P)])
    return CovarianceStripe(P, own_blocks(P, offsets, regressors))


def _factorised(rows: Floats, own: tuple[Floats, Floats]) -> SqrtState:
    """`rows` has P's diagonal block, and L to the right of it."""
    diagonal, beyond = rows[:, : len(rows)], rows[:, len(rows) :]
    rest = diagonal.copy()
    if beyond.size:
        gemm(-1.0, beyond, False, beyond, True, 1.0, rest)
    if not upper_root(rest, diagonal):
        no_factor()
    return SqrtState(*own, rows)
