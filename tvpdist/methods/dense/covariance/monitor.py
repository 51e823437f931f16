"""When the covariance form is safe.

A step rounds P_jl by about ε √(P_jj P_ll). As a share of the new P, in the direction where that is
smallest, this is about ε κ, with

    κ = max_j P_jj (P⁻¹)_jj,      P_jj before the period's data and (P⁻¹)_jj after them.

Neither drift nor data enlarge an error that is measured so, since the Riccati map is a contraction in
Thompson's metric. So a bound on each period's κ bounds the error of every variance, and that of every
estimate in standard errors. Leverage, collinearity, growth, long gaps and a tiny Σ all show as a large κ.

Data add z_j² (Σ⁻¹)_ii to (P⁻¹)_jj, and drift can only lower it. The sum J is thus a bound that costs O(K) and
is known before the step: a rejected period leaves P as it was, fit to be factorised.
"""

import math

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.givens import solve
from tvpdist.methods.dense.covariance.state import Basis, CovarianceState
from tvpdist.methods.forgetting import LEAST_PIVOT, LEAST_SHARE

#: The largest κ of a step, and the largest Σ_ii (Σ⁻¹)_ii.
LIMIT = 1e4
#: The largest κ at a hand-over, which should leave room for some periods.
LIMIT_AT_ENTRY = LIMIT / 4
#: A forecast error of more standard deviations than this lowers the limit in proportion.
SURPRISE = 30.0
#: Larger variances and precisions are left to roots, which have twice the range.
RANGE = 1e60
#: The rounding that a smoothed result may gather, in units of ε.
GATHERED = 1e6
#: Under forgetting, an estimate below this share of its standard error is left to roots.
ASLEEP = 1e-6


@inlined
def admits(variance: float, precision: float, limit: float, ceiling: float) -> bool:
    """False also for NaN."""
    return (variance * precision <= limit) & (variance <= ceiling) & (precision <= RANGE)


@inlined
def limit_for(
    state: CovarianceState, columns: Ints, design: Floats, y: Floats, precision: Floats, limit: float
) -> float:
    """On a period's κ. An estimate's error grows with its move, so data far from their forecast lower it."""
    offsets, surprise = state.basis.offsets, 1.0
    for i in range(len(y)):
        error, variance = y[i], 0.0
        for j in range(offsets[i], offsets[i + 1]):
            error -= design[j] * state.z[j]
        if error * error * precision[i] > SURPRISE**2:
            for j in range(offsets[i], offsets[i + 1]):
                variance += design[j] ** 2 * (state.P[j, columns[j]] + state.basis.steps[j])
            surprise = max(surprise, abs(error) / SURPRISE / math.sqrt(variance + 1.0 / precision[i]))
    return limit / surprise


def has_faded(R: Floats, offsets: Ints) -> bool:
    """Under forgetting, whether a direction that no data renew is near the pivots at which it stops fading.

    The orthogonal steps judge that from R, which the covariance form leaves alone. So a variance may grow
    only by `LIMIT` before the way back, which puts that growth into R.
    """
    widths = np.diff(offsets)
    within = np.arange(len(R)) - np.repeat(offsets[:-1], widths)
    norms = np.sqrt(np.add.reduceat(R**2, offsets[:-1]))[np.repeat(np.arange(len(widths)), widths), within]
    return bool((R[np.arange(len(R)), within] <= LIMIT * np.maximum(LEAST_PIVOT, LEAST_SHARE * norms)).any())


@routine()
def sleeps(R: Floats, z: Floats, variances: Floats, offsets: Ints, params: Floats) -> bool:
    """Under forgetting, whether some estimate is dwarfed by its standard error, as that of an idle dummy is.

    The covariance form would round it by ε standard errors, which grow without end. The orthogonal steps
    shrink its row of R and z together, and so keep its value. `variances` are of z; `params` is room.
    """
    for i in range(len(offsets) - 1):
        low = offsets[i]
        high = offsets[i + 1]
        solve(R[low:high, : high - low], z[low:high], params[low:high])
        for j in range(low, high):
            if 0.0 < abs(params[j]) * R[j, j - low] < ASLEEP * math.sqrt(variances[j]):
                return True
    return False


@inlined
def means_hold(z: Floats, J: Floats, steps: Floats, rounding: Floats) -> bool:
    """Smoothed means are sums from the last period back, so a later outlier leaves its rounding in them.

    `rounding` gathers the squares of those sums. It must stay small beside a standard error or the mean.
    """
    holds = True
    for j in range(len(z)):
        rounding[j] += z[j] ** 2
        holds &= rounding[j] <= GATHERED**2 * (1.0 / J[j] + 0.01 * steps[j]) + 1e4 * z[j] ** 2
    return holds


@inlined
def variances_hold(basis: Basis, rounding: Floats, bse: Floats) -> bool:
    """`rounding` has the squared error of each variance of θ, in units of ε; `bse` is of β."""
    holds = True
    for i in range(len(basis.offsets) - 1):
        low, high = basis.offsets[i], basis.offsets[i + 1]
        for j in range(low, high):
            error = 0.0
            for later in range(j, j + 1 if basis.diagonal else high):
                error += (basis.inverse[j, later - low] ** 2 / bse[j] ** 2) ** 2 * rounding[later]
            holds &= error <= GATHERED**2
    return holds
