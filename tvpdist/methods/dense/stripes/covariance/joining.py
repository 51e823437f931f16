"""`methods.dense.covariance.joining` on stripes: the adjoint of the later data, from an orthogonal merge."""

from collections.abc import Sequence

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.covariance.joining import rebase
from tvpdist.methods.dense.covariance.smoother import Adjoint
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.stripes.chains import Call, call
from tvpdist.methods.dense.stripes.covariance.layout import StripeLayout, own_blocks
from tvpdist.methods.dense.stripes.covariance.smoother import StripedAdjoint
from tvpdist.methods.dense.stripes.covariance.triangles import (
    Step,
    stripe_calls,
    times,
    times_inverse,
    times_inverse_transpose,
    times_transpose,
)
from tvpdist.methods.dense.stripes.engine import Striped, StripedEngine
from tvpdist.methods.dense.stripes.tasks import copied
from tvpdist.parallel.partition import spans
from tvpdist.parallel.pools import Handle


def join_stripes(
    engine: StripedEngine, layout: StripeLayout, adjoint: StripedAdjoint, filtered: Striped, smoothed: Striped
) -> None:
    """Turn a final adjoint into that of the later data, which took `filtered` to `smoothed`.

    With P = L Lᵀ and V = S Sᵀ:  r = P⁻¹ (the change of z),  N = P⁻¹ - P⁻¹ V P⁻¹.
    """
    pool = engine.pool
    local, N = adjoint
    lows = layout.offsets[engine.cuts]
    parts = spans(lows.tolist())
    before = local.z.copy()
    S = []
    found = []
    for r, (some, equations) in enumerate(zip(parts, spans(engine.cuts.tolist()), strict=True)):
        offsets = layout.offsets[equations.start : equations.stop + 1] - some.start
        rebased = pool.submit(
            r, _rebased, smoothed.stripes[r], pool.put(r, local.R[some].copy()), offsets, bool(N)
        )
        stripe, moments = pool.split(r, rebased)
        S.append(stripe)
        found.append(moments)
    for some, part in zip(parts, pool.gather(found), strict=True):
        local.z[:, some] = part.z
        local.V[some] = part.V
        local.rounding[:, some] = part.rounding

    def by(stripes: Sequence[Handle], *steps: Step) -> list[Call]:
        return [one for step in steps for one in stripe_calls(step, stripes, lows, range(engine.count))]

    times_P_inverse = by(filtered.stripes, times_inverse_transpose, times_inverse)
    change = pool.put(0, local.z - before)
    score = layout.chain(0, call(np.array, change), *times_P_inverse)
    local.r[:] = pool.gather([score])[0]
    del change, score
    times_V = by(S, times, times_transpose)
    for r, some in enumerate(layout.rows[: len(N)]):
        inverse = layout.chain(
            r, call(np.eye, some.stop - some.start, len(local.R), some.start), *times_P_inverse
        )
        N[r] = layout.chain(
            r, call(np.array, inverse), *times_V, *times_P_inverse, call(_taken_from, inverse)
        )
    blocks = [
        layout.submit(r, _own_blocks, stripe, layout.rows[r].start, layout.offsets_of(r), layout.regressors)
        for r, stripe in enumerate(N)
    ]
    for some, block in zip(layout.rows, pool.gather(blocks), strict=False):
        local.N[some] = block


def _rebased(stripe: SqrtState, R: Floats, offsets: Ints, se: bool) -> tuple[SqrtState, Adjoint]:
    """The stripe in the basis R, and its z, V and rounding there."""
    stripe = copied(stripe)
    height, regressors = R.shape
    nothing = np.empty((0, 0))
    V = np.zeros((height, regressors if se else 0))
    adjoint = Adjoint(R.copy(), np.empty((1, height)), nothing, nothing, V, np.zeros((2, height)))
    rebase(stripe, adjoint, offsets.copy())
    return stripe, adjoint


def _taken_from(product: Floats, inverse: Floats) -> Floats:
    return np.subtract(inverse, product, out=product)


def _own_blocks(N: Floats, low: int, offsets: Ints, regressors: int) -> Floats:
    return own_blocks(N[:, low:], offsets, regressors)
