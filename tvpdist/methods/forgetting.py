"""Forgetting in place of drift, P[t+1|t] = P[t|t] / λ: the steps that every method shares.

It is a random walk whose steps have the covariance (1/λ - 1) P[t|t], so the smoother's gain is λ I:

    β[t|T] = (1 - λ) β[t|t] + λ β[t+1|T],      V[t] = (1 - λ) P[t|t] + λ² V[t+1].

A coefficient that the filter has not identified yet takes steps of infinite variance, and stays NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine

# A direction that no data renew fades without end: its variance would overflow if a regressor stays
# zero, and its pivot would sink into rounding error if two stay collinear. It stops at these pivots,
# absolute and as a share of the column's norm, where it has long ceased to matter to the others.
LEAST_PIVOT, LEAST_SHARE = 1e-120, 1e-10


class Smoothed(NamedTuple):
    """One period's smoothed estimates and their variances: all that earlier periods need of later ones."""

    params: Floats
    variances: Floats


@inlined
def fading(R: Floats, j: int, forgetting: float) -> float:
    """What multiplies row j of a regression's R β = z: √λ, or 1 once the row says next to nothing."""
    column = 0.0
    for i in range(j):
        column += R[i, j] ** 2
    return math.sqrt(forgetting) if R[j, j] > max(LEAST_PIVOT, LEAST_SHARE * math.sqrt(column)) else 1.0


@routine()
def forget(R: Floats, z: Floats, offsets: Ints, forgetting: float) -> None:
    """The time update of z = (⊕R_i) β + noise. Shrinking R and z leaves the noise, and any stripe, alone."""
    for i in range(len(offsets) - 1):
        low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
        for j in range(high - low - 1, -1, -1):
            weight = fading(R[low:high, :], j, forgetting)
            z[low + j] *= weight
            for later in range(j, high - low):
                R[low + j, later] *= weight


def smooth_back(
    params: Floats,
    bse: Floats,
    fitted: Floats,
    x: Floats,
    offsets: Ints,
    forgetting: float,
    later: Smoothed | None,
) -> Smoothed:
    """Turn a stretch of the filter's paths into the smoother's, in place. `bse` may have no columns.

    `later` is what the next stretch returned, or None at the sample's end.
    """
    count = len(params)
    if later is None:
        later, count = Smoothed(params[-1], bse[-1] ** 2), count - 1
    carried = Smoothed(later.params.copy(), later.variances.copy())
    _recurse(params[:count], bse[:count], forgetting, carried)
    terms = np.where(x[:count] == 0.0, 0.0, x[:count] * params[:count])
    fitted[:count] = np.add.reduceat(terms, offsets[:-1], axis=1)
    return carried


@routine()
def _recurse(params: Floats, bse: Floats, forgetting: float, carried: Smoothed) -> None:
    means, variances = carried
    for t in range(len(params) - 1, -1, -1):
        for j in range(params.shape[1]):
            params[t, j] = means[j] = (1.0 - forgetting) * params[t, j] + forgetting * means[j]
        for j in range(bse.shape[1]):
            variances[j] = (1.0 - forgetting) * bse[t, j] ** 2 + forgetting**2 * variances[j]
            bse[t, j] = math.sqrt(variances[j])
