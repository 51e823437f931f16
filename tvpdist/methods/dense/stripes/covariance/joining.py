"""`methods.dense.covariance.joining` on stripes: the adjoint of the later data, from an orthogonal merge."""

from collections.abc import Sequence

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.covariance.joining import rebase
from tvpdist.methods.dense.covariance.smoother import Adjoint
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.stripes.chains import Call, call
from tvpdist.methods.dense.stripes.covariance.layout import BlockRows, own_blocks
from tvpdist.methods.dense.stripes.covariance.smoother import StripedAdjoint
from tvpdist.methods.dense.stripes.covariance.triangles import (
    Step,
    over,
    over_transpose,
    sweep,
    times,
    times_transpose,
)
from tvpdist.methods.dense.stripes.engine import Striped, StripedEngine
from tvpdist.methods.dense.stripes.tasks import copied
from tvpdist.parallel.partition import spans
from tvpdist.parallel.pools import Handle


def join_stripes(
    engine: StripedEngine, rows: BlockRows, adjoint: StripedAdjoint, filtered: Striped, smoothed: Striped
) -> None:
    """Turn a final adjoint into that of the later data, which took `filtered` to `smoothed`.

    With P = L Lᵀ and V = S Sᵀ:  r = P⁻¹ (the change of z),  N = P⁻¹ - P⁻¹ V P⁻¹.
    """
    pool, (own, N), lows = engine.pool, adjoint, rows.offsets[engine.cuts]
    parts, before, S, found = spans(lows.tolist()), own.z.copy(), [], []
    for r, (some, equations) in enumerate(zip(parts, spans(engine.cuts.tolist()), strict=True)):
        offsets = rows.offsets[equations.start : equations.stop + 1] - some.start
        rebased = pool.submit(
            r, _rebased, smoothed.stripes[r], pool.put(r, own.R[some].copy()), offsets, bool(N)
        )
        stripe, moments = pool.split(r, rebased)
        S.append(stripe)
        found.append(moments)
    for some, part in zip(parts, pool.gather(found), strict=True):
        own.z[:, some] = part.z
        own.V[some] = part.V
        own.rounding[:, some] = part.rounding

    def by(stripes: Sequence[Handle], *steps: Step) -> list[Call]:
        return [one for step in steps for one in sweep(step, stripes, lows, range(engine.count))]

    over_P = by(filtered.stripes, over_transpose, over)
    own.r[:] = pool.gather([rows.chain(0, call(np.array, pool.put(0, own.z - before)), *over_P)])[0]
    for r, some in enumerate(rows.rows[: len(N)]):
        inverse = rows.chain(r, call(np.eye, some.stop - some.start, len(own.R), some.start), *over_P)
        N[r] = rows.chain(
            r, call(np.array, inverse), *by(S, times, times_transpose), *over_P, call(_from, inverse)
        )
    blocks = [
        rows.submit(r, _own_blocks, stripe, rows.rows[r].start, rows.own_offsets(r), rows.regressors)
        for r, stripe in enumerate(N)
    ]
    for some, block in zip(rows.rows, pool.gather(blocks), strict=False):
        own.N[some] = block


def _rebased(stripe: SqrtState, R: Floats, offsets: Ints, se: bool) -> tuple[SqrtState, Adjoint]:
    """The stripe in the basis R, and its z, V and rounding there."""
    stripe = copied(stripe)
    height, regressors = R.shape
    nothing = np.empty((0, 0))
    V = np.zeros((height, regressors * se))
    adjoint = Adjoint(R.copy(), np.empty((1, height)), nothing, nothing, V, np.zeros((2, height)))
    rebase(stripe, adjoint, offsets.copy())
    return stripe, adjoint


def _from(product: Floats, inverse: Floats) -> Floats:
    return np.subtract(inverse, product, out=product)


def _own_blocks(N: Floats, low: int, offsets: Ints, regressors: int) -> Floats:
    return own_blocks(N[:, low:], offsets, regressors)
