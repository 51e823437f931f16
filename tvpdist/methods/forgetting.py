"""Forgetting in place of drift, P[t+1|t] = P[t|t] / λ: the steps that every method shares.

It is a random walk whose steps have the covariance (1/λ - 1) P[t|t], so the smoother's gain is λ I:

    β[t|T] = (1 - λ) β[t|t] + λ β[t+1|T],      V[t] = (1 - λ) P[t|t] + λ² V[t+1].

A coefficient that the filter has not identified yet takes steps of infinite variance, and stays NaN.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine

if TYPE_CHECKING:
    from tvpdist.noise import StateEquation

# A direction that no data renew fades without end: its variance would overflow if a regressor stays
# zero, and its pivot would sink into rounding error if two stay collinear. It stops at these pivots,
# absolute and as a share of the column's norm, where it has long ceased to matter to the others.
LEAST_PIVOT = 1e-120
LEAST_SHARE = 1e-10


class Smoothed(NamedTuple):
    """One period's smoothed estimates and their variances: all that earlier periods need of later ones."""

    params: Floats
    variances: Floats


class Weights(NamedTuple):
    """What a later period's filtered state counts for in a smoothed one."""

    mean: float
    #: Multiplies the root of its covariance.
    root: float


def smoothing_weights(equation: "StateEquation", lag: int, last: bool) -> Weights:
    """The recursion unrolled: the state `lag` periods later has w λⁿ in the mean and w λ²ⁿ in the covariance.

    w is 1 - λ, or 1 for the `last` state, which stands for all that follow it.
    """
    power = equation.forgetting**lag
    share = 1.0 if last else 1.0 - equation.forgetting
    return Weights(share * power, math.sqrt(share) * power)


def mixture(equation: "StateEquation", periods: range, negligible: float) -> Iterator[tuple[int, Weights]]:
    """The periods whose filtered states make up the first one's smoothed state, with their weights.

    They end where all that is left weighs less than `negligible`.
    """
    for lag, t in enumerate(periods):
        last = t == periods[-1] or smoothing_weights(equation, lag, True).mean < negligible
        yield t, smoothing_weights(equation, lag, last)
        if last:
            return


@inlined
def fading(R: Floats, j: int, forgetting: float) -> float:
    """What multiplies row j of a regression's R β = z: √λ, or 1 once the row says next to nothing."""
    column = 0.0
    for i in range(j):
        column += R[i, j] ** 2
    return math.sqrt(forgetting) if R[j, j] > max(LEAST_PIVOT, LEAST_SHARE * math.sqrt(column)) else 1.0


@routine()
def forget(R: Floats, z: Floats, offsets: Ints, forgetting: float) -> None:
    """The time update of z = (⊕R_i) β + L v: R and z become √λ R and √λ z. L stays as it is."""
    for i in range(len(offsets) - 1):
        low = offsets[i] - offsets[0]
        high = offsets[i + 1] - offsets[0]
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
    equation: "StateEquation",
    later: Smoothed | None,
) -> Smoothed:
    """Turn a stretch of the filter's paths into the smoother's, in place. `bse` may have no columns.

    `later` is what the next stretch returned, or None at the sample's end.
    """
    count = len(params)
    if later is None:
        # The last period's filtered estimates are its smoothed ones.
        later = Smoothed(params[-1], bse[-1] ** 2)
        count -= 1
    carried = Smoothed(later.params.copy(), later.variances.copy())
    present = smoothing_weights(equation, 0, last=False)
    future = smoothing_weights(equation, 1, last=True)
    _recurse(params[:count], bse[:count], present, future, carried)
    # A coefficient that is NaN does not count where its regressor is zero.
    terms = np.where(x[:count] == 0.0, 0.0, x[:count] * params[:count])
    fitted[:count] = np.add.reduceat(terms, offsets[:-1], axis=1)
    return carried


@routine()
def _recurse(params: Floats, bse: Floats, present: Weights, future: Weights, carried: Smoothed) -> None:
    """The recursion at the top, last period first. `carried` has β[t+1|T] and the diagonal of V[t+1]."""
    means, variances = carried
    for t in range(len(params) - 1, -1, -1):
        for j in range(params.shape[1]):
            means[j] = present.mean * params[t, j] + future.mean * means[j]
            params[t, j] = means[j]
        for j in range(bse.shape[1]):
            variances[j] = (present.root * bse[t, j]) ** 2 + future.root**2 * variances[j]
            bse[t, j] = math.sqrt(variances[j])


def smoothed_variances(filtered: Floats, equation: "StateEquation") -> Floats:
    """The recursion for V, on the filtered variances (T, n) of any fixed combinations of coefficients."""
    present = smoothing_weights(equation, 0, last=False).root ** 2
    future = smoothing_weights(equation, 1, last=True).root ** 2
    smoothed = filtered.copy()
    for t in range(len(smoothed) - 2, -1, -1):
        smoothed[t] = present * filtered[t] + future * smoothed[t + 1]
    return smoothed
