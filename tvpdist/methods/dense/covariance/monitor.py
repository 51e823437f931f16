"""When the covariance form is safe.

A step rounds P_jl by about ε √(P_jj P_ll). As a share of the new P, in the direction where that is
smallest, this is about ε κ, with

    κ = max_j P_jj (P⁻¹)_jj,      P_jj before the period's data and (P⁻¹)_jj after them.

Neither drift nor data enlarge an error that is measured so, since the Riccati map is a contraction in
Thompson's metric. So a bound on each period's κ bounds the error of every variance, and that of every
estimate in standard errors. Leverage, collinearity, growth, long gaps and a tiny Σ all show as a large κ.

Data add Z_ij² (Σ⁻¹)_ii to (P⁻¹)_jj, and drift can only lower it. The sum J is thus a bound that costs O(K)
and is known before the step: a rejected period leaves P as it was, fit to be factorised.
"""

import math

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.methods.dense.covariance.state import Basis, CovarianceState

#: The largest κ of a step, and the largest Σ_ii (Σ⁻¹)_ii.
LIMIT = 1e4
#: The largest κ at a hand-over, which should leave room for some periods.
LIMIT_AT_ENTRY = LIMIT / 4
#: A forecast error of more standard deviations than this lowers the limit in proportion.
SURPRISE = 30.0
#: Larger variances and precisions are left to the orthogonal steps, whose roots have twice the range.
RANGE = 1e60
#: The rounding that a smoothed result may gather, in units of ε.
GATHERED = 1e6


@inlined
def admits(variance: float, precision: float, limit: float, ceiling: float) -> bool:
    """Whether a coefficient's κ is within `limit`, and its two factors in range. False also for NaN."""
    return (variance * precision <= limit) & (variance <= ceiling) & (precision <= RANGE)


@inlined
def limit_for(
    state: CovarianceState, columns: Ints, design: Floats, y: Floats, precision: Floats, limit: float
) -> float:
    """The limit on one period's κ: `limit`, divided by the largest forecast error in units of `SURPRISE`.

    An estimate's rounding grows with its move, so data far from their forecast must lower the limit.
    """
    offsets = state.basis.offsets
    surprise = 1.0
    for i in range(len(y)):
        error = y[i]
        variance = 0.0
        for j in range(offsets[i], offsets[i + 1]):
            error -= design[j] * state.z[j]
        if error * error * precision[i] > SURPRISE**2:
            for j in range(offsets[i], offsets[i + 1]):
                variance += design[j] ** 2 * (state.P[j, columns[j]] + state.basis.steps[j])
            surprise = max(surprise, abs(error) / SURPRISE / math.sqrt(variance + 1.0 / precision[i]))
    return limit / surprise


@inlined
def means_hold(z: Floats, J: Floats, steps: Floats, rounding: Floats) -> bool:
    """Whether the smoothed means z are still accurate.

    They are sums from the last period back, so a later outlier leaves its rounding in them. `rounding`
    gathers the squares of those sums. It must stay small beside a standard error or the mean.
    """
    holds = True
    for j in range(len(z)):
        rounding[j] += z[j] ** 2
        holds &= rounding[j] <= GATHERED**2 * (1.0 / J[j] + 0.01 * steps[j]) + 1e4 * z[j] ** 2
    return holds


@inlined
def variances_hold(basis: Basis, rounding: Floats, bse: Floats) -> bool:
    """Whether the smoothed standard errors `bse`, of β, are still accurate.

    `rounding` has the squared error of each variance of θ, in units of ε. R⁻¹ carries it over to β.
    """
    holds = True
    for i in range(len(basis.offsets) - 1):
        low = basis.offsets[i]
        high = basis.offsets[i + 1]
        for j in range(low, high):
            error = 0.0
            stop = j + 1 if basis.diagonal else high
            for later in range(j, stop):
                error += (basis.inverse[j, later - low] ** 2 / bse[j] ** 2) ** 2 * rounding[later]
            holds &= error <= GATHERED**2
    return holds
